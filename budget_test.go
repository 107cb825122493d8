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

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: the COMMIT may never come.
func TestDataThatNoCommitAsksForIsFlushedByAge(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: 10 * time.Second}, func(t *testing.T, r *rig) {
		for range 2 {
			r.write(r.a, 0, "old", unstable)
			time.Sleep(9 * time.Second)
			written := r.write(r.a, 3, "young", unstable)
			assert.Equal(t, 9*time.Second, r.vol.Stats().OldestUncommitted)
			assert.NotEmpty(t, r.a.Uncommitted())

			time.Sleep(2 * time.Second)
			assert.Empty(t, r.a.Uncommitted())
			assert.Equal(t, "oldyoung", r.durableData("a"))
			assert.Equal(t, written.WCC.After, r.attr(r.a), "a flush changes no attribute")
		}
		assert.Len(t, r.seen(opSync), 2)
	})
}

func TestAWriteAtTheLimitWaitsForAFlushOrItsContext(t *testing.T) {
	for name, opts := range map[string]nfswrite.Options{"bytes": {MaxUncommittedBytes: 40}, "extents": {MaxExtents: 4}} {
		t.Run(name, func(t *testing.T) {
			withRig(t, opts, func(t *testing.T, r *rig) {
				release := r.hold(opSync, "a", succeed)
				for i := range uint64(3) {
					r.write(r.a, 20*i, filler(10), unstable)
				}
				patient := startWrite(r.a, 60, filler(10), unstable)
				limited, cancel := context.WithTimeout(ctx, time.Second)
				defer cancel()
				res, err := r.a.Write(limited, 80, []byte(filler(10)), unstable)
				require.ErrorIs(t, err, context.DeadlineExceeded)
				assert.EqualValues(t, 50, res.WCC.After.Size)
				assert.Equal(t, 1, r.vol.Stats().Waiting)

				release()
				require.NoError(t, patient.wait())
				assert.EqualValues(t, 10, patient.result.Count)
				assert.Equal(t, 2*time.Second, r.vol.Stats().BackPressureTime)
			})
		})
	}
}

func TestAWriteLargerThanTheBudgetIsShort(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 100}, func(t *testing.T, r *rig) {
		assert.Equal(t, r.vol.Options().MaxWrite, r.write(r.a, 0, filler(1000), unstable).Count)
	})
}

func TestTheSmallestLimitsStillMakeProgress(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 1, MaxExtents: 1, MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		began := time.Now()
		for i := range uint64(5) {
			r.write(r.a, i, "a", unstable)
			r.write(r.b, i, "b", unstable)
		}
		assert.Equal(t, "aaaaabbbbb", r.read(r.a)+r.read(r.b))
		assert.Zero(t, time.Since(began), "a write waited for a timer")
	})
}

func TestAFileWhoseSyncHangsLeavesBudgetForOthers(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 1000}, func(t *testing.T, r *rig) {
		release := r.hold(opSync, "a", succeed)
		defer release()
		for i := range uint64(20) {
			startWrite(r.a, 100*i, filler(100), unstable)
		}
		assert.EqualValues(t, 700, r.vol.Stats().UncommittedBytes)
		began := time.Now()
		for i := range uint64(50) {
			r.write(r.b, 100*i, filler(100), unstable)
		}
		assert.Zero(t, time.Since(began))
	})
}

func TestIdleFilesAreFlushedToMakeRoom(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 1000}, func(t *testing.T, r *rig) {
		began := time.Now()
		for i := range 100 {
			r.write(r.newFile(i), 0, filler(100), unstable)
			require.LessOrEqual(t, r.vol.Stats().UncommittedBytes, uint64(1000))
		}
		assert.Zero(t, time.Since(began))
	})
}

func TestRangedCommitsCannotSplitExtentsPastTheLimit(t *testing.T) {
	withRig(t, nfswrite.Options{MaxExtents: 8}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, filler(1000), unstable)
		for i := range uint64(100) {
			r.commit(r.a, 2*i+1, 1)
			require.LessOrEqual(t, len(r.a.Uncommitted()), 8)
		}
	})
}

// The disk does 10 MiB/s for all files together, scaled down by 1024.
func TestASlowBackendBoundsMemoryAndStarvesNobody(t *testing.T) {
	const budget, large, small = 64 << 10, 1 << 10, 4
	for _, files := range []int{1, 128} {
		t.Run(fmt.Sprint(files, " files"), func(t *testing.T) {
			withRig(t, nfswrite.Options{MaxUncommittedBytes: budget}, func(t *testing.T, r *rig) {
				device := make(chan struct{}, 1)
				r.every(func(c call) error {
					if c.op == opSync {
						assert.LessOrEqual(t, r.vol.Stats().UncommittedBytes, uint64(budget))
					}
					if c.op == opSync && c.id != "b" {
						var size uint64
						for _, extent := range r.vol.File(c.id).Uncommitted() {
							size += extent.Len()
						}
						device <- struct{}{}
						time.Sleep(time.Duration(size) * time.Second / (10 << 10))
						<-device
					}
					return c.run()
				})
				var writers sync.WaitGroup
				for w := range 128 {
					f := r.newFile(w % files)
					writers.Go(func() {
						for i := range 8 {
							res, err := f.Write(ctx, uint64((i*128+w)/files*large), []byte(filler(large)), unstable)
							assert.EqualValues(t, large, res.Count)
							assert.NoError(t, err)
						}
					})
				}
				var slowest time.Duration
				for i := range uint64(100) {
					time.Sleep(500 * time.Millisecond)
					began := time.Now()
					r.write(r.b, i*small, filler(small), unstable)
					slowest = max(slowest, time.Since(began))
				}
				writers.Wait()
				assert.Less(t, slowest, time.Second, "in fake time; the queue of large writes is 12 s long")
				r.commit(r.newFile(0), 0, 0)
				assert.Equal(t, filler(1024*large/files), r.durableData("f0"))
			})
		})
	}
}

func TestSmallWritesDoNotStarveALargeOne(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 1000}, func(t *testing.T, r *rig) {
		r.every(func(c call) error {
			if c.op == opSync {
				time.Sleep(time.Second)
			}
			return c.run()
		})
		running, stop := context.WithTimeout(ctx, time.Minute)
		var writers sync.WaitGroup
		for w := range 20 {
			f := r.newFile(w)
			writers.Go(func() {
				time.Sleep(time.Duration(w) * 50 * time.Millisecond)
				for offset := uint64(0); running.Err() == nil; offset += 10 {
					_, _ = f.Write(running, offset, []byte(filler(10)), unstable)
				}
			})
		}
		time.Sleep(5 * time.Second)
		r.write(r.a, 0, filler(500), unstable)
		require.NoError(t, running.Err(), "it waited until the small writers stopped")
		stop()
		writers.Wait()
	})
}

func TestWritesThatWaitOnAFlushGetItsLastingError(t *testing.T) {
	for name, c := range map[string]struct {
		outcome hook
		want    error
	}{
		"no space":      {fail(backend.Held(syscall.ENOSPC)), nfswrite.ErrNoSpace},
		"no quota":      {fail(backend.Held(syscall.EDQUOT)), nfswrite.ErrQuota},
		"fenced":        {fail(backend.ErrFenced), nfswrite.ErrFenced},
		"a dead device": {lose, syscall.EIO},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, nfswrite.Options{MaxUncommittedBytes: 100}, func(t *testing.T, r *rig) {
				r.failSyncs("a", c.outcome)
				r.write(r.a, 0, filler(50), unstable)
				require.ErrorIs(t, startWrite(r.a, 50, filler(50), unstable).wait(), c.want)
				require.ErrorIs(t, startWrite(r.b, 0, filler(50), unstable).wait(), c.want, "only a's flush could make room")
				for i := range uint64(10) {
					r.write(r.b, 20*i, filler(20), unstable)
				}
				r.every(nil)
				r.write(r.a, 50, filler(50), unstable)
			})
		})
	}
}

func TestWritesWaitOutAPassingFailureOfTheFlush(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 100}, func(t *testing.T, r *rig) {
		r.failSyncs("a", fail(errPassing))
		first := r.write(r.a, 0, filler(50), unstable)
		waiting := startWrite(r.a, 50, filler(50), unstable)
		time.Sleep(time.Hour)
		require.False(t, waiting.returned())
		r.every(nil)
		time.Sleep(time.Second)
		require.True(t, waiting.returned())
		require.NoError(t, waiting.wait())
		assert.Equal(t, first.Verifier, waiting.result.Verifier)
	})
}

func TestBackToBackRangedSyncsDoNotPutOffTheFlush(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: time.Second, MaxUncommittedBytes: 1000}, func(t *testing.T, r *rig) {
		r.failSyncs("a", func(c call) error {
			time.Sleep(10 * time.Millisecond)
			return c.run()
		})
		running, stop := context.WithTimeout(ctx, time.Minute)
		var writers sync.WaitGroup
		for w := range uint64(2) {
			writers.Go(func() {
				for running.Err() == nil {
					_, _ = r.a.Write(running, 10_000+w, []byte{1}, dataSync)
				}
			})
			time.Sleep(5 * time.Millisecond)
		}
		r.write(r.a, 0, "aged", unstable)
		time.Sleep(2 * time.Second)
		assert.Equal(t, "aged", r.durableData("a")[:4])

		began := time.Now()
		for i := range uint64(20) {
			r.write(r.a, 100*i, filler(100), unstable)
		}
		assert.Less(t, time.Since(began), time.Second, "in fake time: the budget waited for the age flush")
		stop()
		writers.Wait()
	})
}
