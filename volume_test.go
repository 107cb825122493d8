package nfswrite_test

import (
	"context"
	"math"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
)

func TestInvalidOptionsAreNamed(t *testing.T) {
	for field, opts := range map[string]nfswrite.Options{
		"MinStable":           {MinStable: 3},
		"MaxFileSize":         {MaxFileSize: 1 << 63},
		"MaxUncommittedBytes": {MaxUncommittedBytes: math.MaxUint64},
		"MaxExtents":          {MaxExtents: -1},
		"MaxOpenFiles":        {MaxOpenFiles: -1},
		"MaxAge":              {MaxAge: -1},
	} {
		_, err := nfswrite.New(newDisk(t), opts)
		require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
		require.ErrorContains(t, err, field)
	}
	_, err := nfswrite.New(nil, nfswrite.Options{})
	require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
}

func TestTheLargestOptionsWork(t *testing.T) {
	opts := nfswrite.Options{
		MaxWrite: math.MaxUint32, MaxUncommittedBytes: 1 << 60,
		MaxExtents: math.MaxInt, MaxOpenFiles: math.MaxInt, MaxAge: math.MaxInt64,
	}
	withRig(t, opts, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "a", unstable)
		r.write(r.a, 2, "b", unstable)
		time.Sleep(time.Hour)
		assert.Len(t, r.a.Uncommitted(), 2)
	})
}

func TestCloseFlushesAndLaterCallsFail(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		r.next(opSync, "a", fail(errPassing))
		release := r.hold(opWrite, "b", succeed)
		underWay := startWrite(r.b, 0, "late", unstable)
		closing := startCall(func() error { return r.vol.Close(ctx) })
		release()
		require.NoError(t, underWay.wait())
		require.NoError(t, closing.wait())
		assert.Equal(t, "datalate", r.durableData("a")+r.durableData("b"))

		_, writeErr := r.a.Write(ctx, 0, nil, unstable)
		_, commitErr := r.a.Commit(ctx, 0, 0)
		_, readErr := r.a.Read(ctx, 0, nil)
		_, attrErr := r.a.Attr(ctx)
		for _, err := range []error{
			writeErr, commitErr, readErr, attrErr, r.a.Create(ctx), r.a.Remove(ctx), r.vol.DeclareLoss(ctx, "", nil), r.vol.Close(ctx),
		} {
			require.ErrorIs(t, err, nfswrite.ErrClosed)
		}
	})
}

func TestCloseReportsWhatItCouldNotFlush(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: time.Second}, func(t *testing.T, r *rig) {
		r.write(r.b, 0, "lost earlier", unstable)
		r.next(opSync, "b", lose)
		time.Sleep(time.Minute)
		r.write(r.a, 0, "data", unstable)
		r.write(r.newFile(0), 0, "fine", unstable)
		r.failSyncs("a", fail(backend.Held(syscall.ENOSPC)))

		err := r.vol.Close(ctx)
		require.ErrorIs(t, err, nfswrite.ErrNoSpace)
		require.ErrorContains(t, err, `file "a" has 4 bytes not flushed`)
		require.ErrorIs(t, err, nfswrite.ErrLost)
		require.ErrorContains(t, err, `file "b"`)
		assert.Equal(t, "fine", r.durableData("f0"))
	})
}

func TestCloseEndsWaitingWritesAndHeedsItsContext(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 100}, func(t *testing.T, r *rig) {
		release := r.hold(opSync, "a", succeed)
		r.write(r.a, 0, filler(50), unstable)
		waiting := startWrite(r.a, 50, filler(50), unstable)
		limited, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		err := r.vol.Close(limited)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, `file "a" has 50 bytes not flushed`)
		require.ErrorIs(t, waiting.wait(), nfswrite.ErrClosed)
		release()
	})
}

func TestStats(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.next(opSync, "b", func(c call) error {
			time.Sleep(time.Millisecond)
			return c.run()
		})
		r.write(r.a, 0, "ab", unstable)
		r.write(r.a, 4, "c", unstable)
		r.write(r.b, 0, "d", dataSync)
		r.write(r.b, 0, "e", fileSync)
		r.commit(r.b, 0, 0)
		want := nfswrite.Stats{
			UncommittedBytes: 3, UncommittedExtents: 2, OldestUncommitted: time.Millisecond, OpenFiles: 2, Opens: 2,
			UnstableWrites: 2, DataSyncWrites: 1, FileSyncWrites: 1, BytesWritten: 5, Commits: 1,
			Syncs: 3, SyncCallers: 3, SyncTime: time.Millisecond,
		}
		want.SyncLatency[0], want.SyncLatency[10] = 2, 1
		assert.Equal(t, want, r.vol.Stats())
	})
}
