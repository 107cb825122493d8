package nfswrite_test

import (
	"math"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
)

func TestReadShowsUncommittedDataAndReportsTheEnd(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "abcdef", unstable)
		for _, c := range []struct {
			offset uint64
			size   int
			want   string
			eof    bool
		}{{0, 4, "abcd", false}, {2, 4, "cdef", true}, {4, 4, "ef", true}, {0, 0, "", false}, {math.MaxUint64, 4, "", true}} {
			p := make([]byte, c.size)
			res, err := r.a.Read(ctx, c.offset, p)
			require.NoError(t, err)
			assert.Equal(t, c.want, string(p[:res.Count]))
			assert.Equal(t, c.eof, res.EOF)
			assert.EqualValues(t, 6, res.Attr.Size)
		}
	})
}

func TestTruncateIsDurableAndNoFlushUndoesIt(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "abcdefgh", unstable)
		wcc, err := r.a.Truncate(ctx, 2)
		require.NoError(t, err)
		assert.EqualValues(t, 8, wcc.Before.Size)
		assert.EqualValues(t, 2, wcc.After.Size)
		assert.Len(t, r.durableData("a"), 2)
		assert.Equal(t, []nfswrite.Range{{End: 2}}, r.a.Uncommitted())

		_, err = r.a.Truncate(ctx, 4)
		require.NoError(t, err)
		assert.Len(t, r.durableData("a"), 4)
		r.commit(r.a, 0, 0)
		r.restart()
		assert.Equal(t, "ab\x00\x00", r.read(r.a))
	})
}

func TestTruncateWaitsForASyncWithoutHoldingUpWrites(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		release := r.hold(opSync, "a", succeed)
		commit := startCommit(r.a)
		truncate := start(func() (nfswrite.WCC, error) { return r.a.Truncate(ctx, 0) })
		r.write(r.a, 4, "more", unstable)
		assert.False(t, truncate.returned())
		release()
		require.NoError(t, commit.wait())
		require.NoError(t, truncate.wait())
		assert.Empty(t, r.durableData("a"))
	})
}

func TestATimeThatTheCallerSetsStays(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		mtime := time.Date(2020, 1, 15, 0, 0, 0, 0, time.UTC)
		written := r.write(r.a, 0, "data", unstable)
		wcc, err := r.a.SetTimes(ctx, time.Time{}, mtime)
		require.NoError(t, err)
		assert.Equal(t, written.WCC.After.Atime, wcc.After.Atime)
		_, durable := r.durable("a")
		assert.True(t, mtime.Equal(durable.Mtime))

		time.Sleep(time.Hour)
		assert.True(t, mtime.Equal(r.commit(r.a, 0, 0).WCC.After.Mtime))
		r.restart()
		assert.True(t, mtime.Equal(r.attr(r.a).Mtime))
	})
}

func TestMetadataThatTheCallerChangedIsSyncedByTheNextCommit(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		before := r.commit(r.a, 0, 0).WCC.After
		require.NoError(t, r.a.MetadataChanged(ctx))
		assert.Greater(t, r.commit(r.a, 0, 0).WCC.After.Change, before.Change)
		require.Len(t, r.seen(opSync), 2)
		assert.Equal(t, fileSync, r.seen(opSync)[1].level)
	})
}

func TestACreatedFileSurvivesACrashAndCreateKeepsItsData(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.newFile(0), 0, "lost", unstable)
		r.restart()
		f := r.vol.File("f0")
		r.write(f, 0, "resent", unstable)
		require.NoError(t, f.Create(ctx))
		r.commit(f, 0, 0)
		assert.Equal(t, "resent", r.durableData("f0"))
	})
}

func TestARemovedFileIsStaleAndNeverComesBack(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		verifier := r.write(r.a, 0, "data", unstable).Verifier
		release := r.hold(opWrite, "a", succeed)
		earlier := startWrite(r.a, 4, "more", unstable)
		remove := startCall(func() error { return r.a.Remove(ctx) })
		later := startWrite(r.a, 8, "late", unstable)
		release()
		require.NoError(t, earlier.wait())
		require.NoError(t, remove.wait())
		require.ErrorIs(t, later.wait(), nfswrite.ErrStale)
		require.ErrorIs(t, r.a.Create(ctx), nfswrite.ErrStale)
		require.NoError(t, r.a.Remove(ctx))
		assert.Zero(t, r.vol.Stats().UncommittedBytes)
		assert.Equal(t, verifier, r.vol.Verifier())

		time.Sleep(time.Hour)
		assert.Empty(t, r.seen(opSync))
		r.restart()
		_, err := r.a.Commit(ctx, 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrStale)
	})
}

func TestARefusedRemoveKeepsTheData(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		verifier := r.write(r.a, 0, "data", unstable).Verifier
		r.next(opRemove, "a", fail(backend.Held(syscall.EPERM)))
		require.ErrorIs(t, r.a.Remove(ctx), syscall.EPERM)
		time.Sleep(time.Hour)
		assert.Equal(t, "data", r.durableData("a"))
		assert.Equal(t, verifier, r.vol.Verifier())
	})
}

func TestAReadOnlyVolumeRefusesEveryChange(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.traits.ReadOnly = true }, func(t *testing.T, r *rig) {
		_, writeErr := r.a.Write(ctx, 0, nil, unstable)
		_, truncateErr := r.a.Truncate(ctx, 1)
		_, timesErr := r.a.SetTimes(ctx, time.Now(), time.Now())
		for _, err := range []error{writeErr, truncateErr, timesErr, r.a.MetadataChanged(ctx), r.a.Create(ctx), r.a.Remove(ctx)} {
			require.ErrorIs(t, err, nfswrite.ErrReadOnly)
		}
		r.commit(r.a, 0, 0)
		assert.Empty(t, r.read(r.a))
	})
}

func TestTruncatePastTheMaximumIsRefused(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.traits.MaxFileSize = 10 }, func(t *testing.T, r *rig) {
		wcc, err := r.a.Truncate(ctx, 11)
		require.ErrorIs(t, err, nfswrite.ErrTooBig)
		assert.True(t, wcc.HasAfter)
		assert.Zero(t, r.attr(r.a).Size)
	})
}

func TestCreateOfAFileInUseHoldsUpNoWrite(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		release := r.hold(opSync, "a", succeed)
		startCommit(r.a)
		create := startCall(func() error { return r.a.Create(ctx) })
		r.write(r.a, 0, "data", unstable)
		assert.False(t, create.returned())
		release()
		require.NoError(t, create.wait())
	})
}
