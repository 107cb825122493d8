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

// RFC 7530 §16.3.4 and §16.3.5, RFC 1813 §3.3.21: offset 0 and count 0.
func TestCommitOfTheWholeFileMakesUnstableWritesDurable(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		written := r.write(r.a, 0, "data", unstable)
		assert.Empty(t, r.durableData("a"))
		res := r.commit(r.a, 0, 0)
		assert.Equal(t, "data", r.durableData("a"))
		assert.Equal(t, written.Verifier, res.Verifier)
		assert.Equal(t, nfswrite.WCC{Before: written.WCC.After, HasBefore: true, After: written.WCC.After, HasAfter: true}, res.WCC)
	})
}

// RFC 7530 §16.3.4 and §16.3.5: a range.
func TestCommitOfARangeLeavesTheRestUncommitted(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "abcdef", unstable)
		r.commit(r.a, 2, 2)
		assert.Equal(t, "\x00\x00cd\x00\x00", r.durableData("a"))
		assert.Equal(t, []nfswrite.Range{{End: 2}, {Start: 4, End: 6}}, r.a.Uncommitted())
	})
}

// RFC 7530 §16.3.4: a count of zero.
func TestCommitWithCountZeroReachesTheEndOfTheFile(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "abcdef", unstable)
		r.write(r.a, 1<<50, "far", unstable)
		r.commit(r.a, 4, 0)
		assert.Equal(t, []nfswrite.Range{{End: 4}}, r.a.Uncommitted())
	})
}

// RFC 7530 §16.3.5: metadata is flushed whatever the range.
func TestCommitOfAnyRangeFlushesMetadata(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.commit(r.a, 0, 0)
		time.Sleep(time.Second)
		written := r.write(r.a, 0, "data", unstable)
		r.commit(r.a, 1000, 1)
		_, attr := r.durable("a")
		assert.Equal(t, written.WCC.After.Mtime, attr.Mtime)
		assert.EqualValues(t, 4, attr.Size)
	})
}

// RFC 7530 §16.3.5: nothing to flush is not an error.
func TestCommitWithNothingToFlushSucceedsWithNoSync(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		verifier := r.write(r.a, 0, "data", unstable).Verifier
		assert.Equal(t, verifier, r.commit(r.a, 0, 0).Verifier)
		assert.Equal(t, verifier, r.commit(r.a, 0, 0).Verifier)
		assert.Len(t, r.seen(opSync), 1)
		assert.Equal(t, verifier, r.commit(r.b, 0, 0).Verifier)
	})
}

func TestCommitClampsRangesThatAreTooLarge(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		r.commit(r.a, math.MaxUint64, 4096)
		r.commit(r.a, math.MaxInt64-9, 4096)
		assert.NotEmpty(t, r.a.Uncommitted(), "a range wrapped")
		r.commit(r.a, 0, math.MaxUint32)
		assert.Equal(t, "data", r.durableData("a"))
		for _, c := range r.seen(opSync) {
			for _, synced := range c.ranges {
				assert.LessOrEqual(t, synced.End, backend.MaxSize)
			}
		}
	})
}

func TestABackendThatSyncsWholeFilesCleansThemWhole(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.traits.SyncsWholeFile = true }, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "abcdef", unstable)
		r.commit(r.a, 2, 2)
		assert.Empty(t, r.a.Uncommitted())
		assert.Equal(t, "abcdef", r.durableData("a"))
	})
}

func TestAFileThatWasJustOpenedCountsAsDirty(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		earlier, err := r.storage("a").Open(ctx, "a")
		require.NoError(t, err)
		_, err = earlier.WriteAt(ctx, []byte("data"), 0)
		require.NoError(t, err)
		r.commit(r.a, 0, 2)
		r.commit(r.a, 2, 2)
		assert.Equal(t, "data", r.durableData("a"))
	})
}

func TestCallersShareTheNextSyncAtTheirHighestLevel(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		release := r.hold(opSync, "a", succeed)
		first := startWrite(r.a, 0, "a", dataSync)
		others := []*pending[nfswrite.WriteResult]{
			startWrite(r.a, 1, "b", dataSync), startWrite(r.a, 2, "c", fileSync), startWrite(r.a, 3, "d", dataSync),
		}
		release()
		require.NoError(t, first.wait())
		assert.Equal(t, dataSync, first.result.Committed)
		for _, other := range others {
			require.NoError(t, other.wait())
			assert.Equal(t, fileSync, other.result.Committed)
		}
		assert.Equal(t, "abcd", r.durableData("a"))
		stats := r.vol.Stats()
		assert.EqualValues(t, 2, stats.Syncs)
		assert.EqualValues(t, 4, stats.SyncCallers)
	})
}

func TestCommitWaitsForTheSyncThatHasItsBytes(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		release := r.hold(opSync, "a", succeed)
		first, second := startCommit(r.a), startCommit(r.a)
		assert.False(t, second.returned())
		assert.Equal(t, []nfswrite.Range{{End: 4}}, r.a.Uncommitted())
		release()
		require.NoError(t, first.wait())
		require.NoError(t, second.wait())
		assert.Len(t, r.seen(opSync), 1)
	})
}

func TestAWriteDuringASyncGoesOnAndStaysUncommitted(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "old!", unstable)
		release := r.hold(opSync, "a", succeed)
		commit := startCommit(r.a)
		r.write(r.a, 0, "new", unstable)
		release()
		require.NoError(t, commit.wait())
		assert.False(t, commit.result.WCC.HasBefore)
		assert.Equal(t, []nfswrite.Range{{End: 3}}, r.a.Uncommitted())
		r.commit(r.a, 0, 0)
		assert.Equal(t, "new!", r.durableData("a"))
	})
}

func TestASlowSyncHoldsUpNoOtherFile(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		release := r.hold(opSync, "a", succeed)
		commit := startCommit(r.a)
		r.write(r.b, 0, "other", fileSync)
		assert.EqualValues(t, 5, r.attr(r.b).Size)
		assert.Equal(t, "data", r.read(r.a))
		assert.False(t, commit.returned())
		release()
	})
}

func TestACallerWhoGivesUpCancelsNoSharedSync(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		release := r.hold(opSync, "a", succeed)
		impatient, cancel := context.WithCancel(ctx)
		first := start(func() (nfswrite.CommitResult, error) { return r.a.Commit(impatient, 0, 0) })
		second := startCommit(r.a)
		cancel()
		require.ErrorIs(t, first.wait(), context.Canceled)
		release()
		require.NoError(t, second.wait())
		assert.Len(t, r.seen(opSync), 1)
	})
}

func TestAFailedSyncThatHoldsItsDataKeepsTheVerifierAndTheExtents(t *testing.T) {
	for name, cause := range map[string]error{"passing": errPassing, "lasting": backend.Held(syscall.ENOSPC)} {
		t.Run(name, func(t *testing.T) {
			withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
				written := r.write(r.a, 0, "abcdefgh", unstable)
				r.next(opSync, "a", fail(cause))
				res, err := r.a.Commit(ctx, 0, 0)
				require.ErrorIs(t, err, cause)
				require.NotErrorIs(t, err, nfswrite.ErrLost)
				assert.Equal(t, written.WCC.After, res.WCC.After)
				assert.Equal(t, []nfswrite.Range{{End: 8}}, r.a.Uncommitted())

				r.write(r.a, 0, "A", unstable)
				assert.Equal(t, written.Verifier, r.commit(r.a, 0, 0).Verifier)
				assert.Equal(t, "Abcdefgh", r.durableData("a"))
			})
		})
	}
}

func TestAStableWriteIsNotAcknowledgedAfterSomeoneElsesFailedSync(t *testing.T) {
	for name, outcome := range map[string]hook{"lost": lose, "held": fail(errPassing)} {
		t.Run(name, func(t *testing.T) {
			withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
				gate := make(chan struct{})
				r.next(opSync, "a", func(c call) error {
					<-gate
					return outcome(c)
				})
				first := startWrite(r.a, 0, "one", fileSync)
				second := startWrite(r.a, 3, "two", fileSync)
				close(gate)
				require.Error(t, first.wait())
				require.Error(t, second.wait())
				assert.True(t, second.result.WCC.HasAfter)
				assert.Equal(t, fileSync, r.write(r.a, 3, "two", fileSync).Committed)
				r.commit(r.a, 0, 0) // no UNSTABLE write was hurt, so no error is owed
			})
		})
	}
}

func TestASyncDoesNotCountWhileAWriteMayHaveTakenItsError(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "data", unstable)
		release := r.hold(opWrite, "a", lose)
		write := startWrite(r.a, 8, "more", unstable)
		commit := startCommit(r.a)
		assert.False(t, commit.returned())
		release()
		require.ErrorIs(t, write.wait(), nfswrite.ErrLost)
		require.ErrorIs(t, commit.wait(), nfswrite.ErrLost)
	})
}

func TestAFencedVolumeConfirmsNothingEvenWithNothingToFlush(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.commit(r.b, 0, 0)
		releaseOlder := r.hold(opSync, "f0", succeed)
		startCommit(r.newFile(0))
		for _, id := range []nfswrite.ID{"a", "b"} {
			r.next(opSync, id, fail(backend.Held(backend.ErrFenced)))
		}
		require.ErrorIs(t, startWrite(r.a, 0, "data", fileSync).wait(), nfswrite.ErrFenced)
		releaseOlder()
		require.ErrorIs(t, startCommit(r.b).wait(), nfswrite.ErrFenced)
	})
}
