package nfswrite_test

import (
	"context"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
)

func TestOpenFilesAreBoundedAndSyncedBeforeTheyAreClosed(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 4}, func(t *testing.T, r *rig) {
		r.every(func(c call) error {
			switch c.op {
			case opOpen:
				assert.Less(t, r.openFiles(), 4)
			case opClose:
				assert.Equal(t, "data", r.durableData(c.id))
			}
			return c.run()
		})
		var writers sync.WaitGroup
		for i := range 100 {
			f := r.newFile(i)
			writers.Go(func() {
				_, err := f.Write(ctx, 0, []byte("data"), unstable)
				assert.NoError(t, err)
			})
		}
		writers.Wait()
		assert.Len(t, r.seen(opClose), 96)
	})
}

func TestTheChangeAttributeRisesWithinOneTickAndAcrossEviction(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		last := r.attr(r.a).Change
		for range 10 {
			r.write(r.a, 0, "same size", unstable)
			change := r.attr(r.a).Change
			require.Greater(t, change, last)
			r.attr(r.b)
			last = r.attr(r.a).Change
			require.Equal(t, change, last)
		}
	})
}

func TestTheChangeAttributeDoesNotFallWhenAReopenedFileHasAnEarlierCtime(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		time.Sleep(time.Until(time.Unix(0, int64(r.attr(r.a).Change))) + time.Hour)
		change := r.write(r.a, 0, "data", unstable).WCC.After.Change
		r.next(opSync, "a", fail(nil))
		r.attr(r.b)
		require.NoError(t, r.crash()) // takes the ctime back
		assert.Equal(t, change, r.attr(r.a).Change)
	})
}

func TestASlowOpenHoldsUpNoOtherFileAndIsShared(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		release := r.hold(opOpen, "a", succeed)
		first, second := startWrite(r.a, 0, "a", unstable), startWrite(r.a, 1, "b", unstable)
		r.write(r.b, 0, "data", fileSync)
		release()
		require.NoError(t, first.wait())
		require.NoError(t, second.wait())
		assert.Len(t, r.seen(opOpen), 2)
	})
}

func TestASlowFileDoesNotBlockEviction(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 2}, func(t *testing.T, r *rig) {
		defer r.hold(opSync, "a", succeed)()
		r.write(r.a, 0, "data", unstable)
		began := time.Now()
		for i := range 10 {
			r.write(r.newFile(i), 0, "data", unstable)
		}
		assert.Zero(t, time.Since(began))
	})
}

func TestAFileThatIsNeverIdleGivesUpItsSlotThoughAnOlderOneHangs(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 2}, func(t *testing.T, r *rig) {
		defer r.hold(opSync, "f0", succeed)()
		r.write(r.newFile(0), 0, "data", unstable)
		r.every(func(c call) error {
			if c.op == opWrite && c.id == "a" {
				time.Sleep(100 * time.Millisecond)
			}
			return c.run()
		})
		running, stop := context.WithTimeout(ctx, time.Minute)
		var writers sync.WaitGroup
		for range 2 {
			writers.Go(func() {
				for running.Err() == nil {
					_, _ = r.a.Write(running, 0, []byte("data"), unstable)
				}
			})
			time.Sleep(50 * time.Millisecond)
		}
		r.write(r.b, 0, "data", unstable)
		require.NoError(t, running.Err(), "it waited until the writers stopped")
		stop()
		writers.Wait()
	})
}

func TestATableOfFilesThatCannotBeFlushedIsAnErrorNotAHang(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		r.failSyncs("a", fail(backend.Held(syscall.ENOSPC)))
		written := r.write(r.a, 0, "data", unstable)
		require.ErrorIs(t, startWrite(r.b, 0, "data", unstable).wait(), nfswrite.ErrNoSpace)
		r.every(nil)
		assert.Equal(t, written.Verifier, r.write(r.b, 0, "data", unstable).Verifier)
		assert.Equal(t, "data", r.durableData("a"))
	})
}

func TestRemoveFreesSpaceWhenTheTableIsFullOfFilesThatCannotBeFlushed(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 2}, func(t *testing.T, r *rig) {
		for i := range 2 {
			r.write(r.newFile(i), 0, fmt.Sprint(i), unstable)
		}
		r.every(func(c call) error {
			if c.op == opSync {
				return backend.Held(syscall.ENOSPC)
			}
			return c.run()
		})
		require.NoError(t, r.a.Remove(ctx))
		require.NoError(t, r.vol.File("f0").Remove(ctx))
		assert.EqualValues(t, 1, r.vol.Stats().UncommittedBytes)
	})
}
