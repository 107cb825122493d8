package nfswrite_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
)

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: consistent during one instance.
func TestOneVerifierForAllLevelsAndFiles(t *testing.T) {
	withRig(t, nfswrite.Options{MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		verifier := r.vol.Verifier()
		assert.NotZero(t, verifier)
		for _, f := range []nfswrite.File{r.a, r.b, r.a} {
			for level := unstable; level <= fileSync; level++ {
				assert.Equal(t, verifier, r.write(f, 0, "data", level).Verifier)
			}
			assert.Equal(t, verifier, r.commit(f, 0, 0).Verifier)
			time.Sleep(time.Hour)
		}
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4 and §16.3.4: unique between instances.
func TestEveryStartHasItsOwnVerifierThoughTheClockStandsStill(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		verifiers, changes := map[nfswrite.Verifier]bool{}, map[uint64]bool{}
		for range 100 {
			written := r.write(r.a, 0, "data", unstable)
			verifiers[written.Verifier], changes[written.WCC.After.Change] = true, true
			r.restart()
			require.NotEqual(t, written.Verifier, r.commit(r.a, 0, 0).Verifier)
			require.Empty(t, r.read(r.a))
		}
		assert.Len(t, verifiers, 100)
		assert.Len(t, changes, 100)
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: no data is destroyed without a new verifier;
// §16.3.4: events other than a restart.
func TestALossFailsTheCommitAndChangesTheVerifierForEveryClient(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		old := r.write(r.a, 0, "client A", unstable).Verifier
		r.write(r.a, 8, "client B", unstable)
		r.write(r.b, 0, "other", unstable)
		r.next(opSync, "a", lose)

		res, err := r.a.Commit(ctx, 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrLost)
		require.ErrorIs(t, err, syscall.EIO)
		assert.Zero(t, res.Verifier)
		assert.True(t, res.WCC.HasAfter)
		assert.Zero(t, res.WCC.After.Size, "the attributes show the loss")
		assert.NotEmpty(t, r.a.Uncommitted(), "a change makes nothing clean")
		assert.NotEmpty(t, r.b.Uncommitted())

		assert.NotEqual(t, old, r.commit(r.a, 0, 0).Verifier)
		assert.Len(t, r.seen(opSync), 2)
		assert.EqualValues(t, 1, r.vol.Stats().VerifierChanges)
	})
}

func TestAnErrorThatDoesNotSayItHoldsTheDataIsALoss(t *testing.T) {
	cause := fmt.Errorf("upload: %w", nfswrite.ErrTemporary)
	for o, do := range map[op]func(r *rig) error{
		opSync:    func(r *rig) error { _, err := r.a.Commit(ctx, 0, 0); return err },
		opWrite:   func(r *rig) error { _, err := r.a.Write(ctx, 0, []byte("x"), unstable); return err },
		opSetAttr: func(r *rig) error { _, err := r.a.Truncate(ctx, 1); return err },
		opRemove:  func(r *rig) error { return r.a.Remove(ctx) },
	} {
		t.Run(string(o), func(t *testing.T) {
			withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
				old := r.write(r.a, 0, "data", unstable).Verifier
				r.next(o, "a", fail(cause))
				err := do(r)
				require.ErrorIs(t, err, nfswrite.ErrLost)
				require.NotErrorIs(t, err, nfswrite.ErrTemporary, "a retried COMMIT would succeed")
				assert.NotEqual(t, old, r.vol.Verifier())
			})
		})
	}
}

func TestACancelledWriteIsNoLoss(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		old := r.write(r.a, 0, "data", unstable).Verifier
		cancellable, cancel := context.WithCancel(ctx)
		defer cancel()
		r.next(opWrite, "a", func(call) error {
			cancel()
			return cancellable.Err()
		})
		_, err := r.a.Write(cancellable, 4, []byte("more"), unstable)
		require.ErrorIs(t, err, context.Canceled)
		assert.Equal(t, old, r.commit(r.a, 0, 0).Verifier)
	})
}

func TestAWriteThatALossOverlapsCarriesTheOldVerifier(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		old := r.vol.Verifier()
		release := r.hold(opWrite, "a", succeed)
		write := startWrite(r.a, 0, "data", unstable)
		r.next(opSync, "a", lose)
		commit := startCommit(r.a)
		assert.NotEqual(t, old, r.vol.Verifier())
		release()
		require.NoError(t, write.wait())
		assert.Equal(t, old, write.result.Verifier)
		require.ErrorIs(t, commit.wait(), nfswrite.ErrLost)
	})
}

func TestACommitCarriesTheVerifierFromAfterItsSync(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		old := r.write(r.a, 0, "data", unstable).Verifier
		r.write(r.b, 0, "data", unstable)
		release := r.hold(opSync, "a", succeed)
		commit := startCommit(r.a)
		r.next(opSync, "b", lose)
		require.Error(t, startCommit(r.b).wait())
		release()
		require.NoError(t, commit.wait())
		assert.NotEqual(t, old, commit.result.Verifier)
	})
}

func TestABackgroundLossChangesTheVerifierAndFailsTheNextCommitOnce(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: time.Second, MaxOpenFiles: 1}, func(t *testing.T, r *rig) {
		old := r.write(r.a, 0, "data", unstable).Verifier
		r.next(opSync, "a", lose)
		time.Sleep(2 * time.Second)
		assert.NotEqual(t, old, r.vol.Verifier())

		r.commit(r.b, 0, 0) // pushes "a" out of the table
		require.Len(t, r.seen(opClose), 1)
		_, err := r.a.Commit(ctx, 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrLost)
		r.commit(r.a, 0, 0)
	})
}

func TestAFileThatKeepsFailingChangesTheVerifierOnlyForNewWrites(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: time.Second}, func(t *testing.T, r *rig) {
		r.failSyncs("a", lose)
		for changes := range uint64(2) {
			r.write(r.a, 0, "data", unstable)
			time.Sleep(time.Minute)
			assert.Equal(t, changes+1, r.vol.Stats().VerifierChanges)
		}
		assert.Greater(t, len(r.seen(opSync)), 10)
		assert.Less(t, len(r.seen(opSync)), 200, "retries back off")
	})
}

func TestDeclareLossWaitsForCallsAndHoldsNewOnes(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		old := r.write(r.b, 0, "kept extent", unstable)
		release := r.hold(opWrite, "a", succeed)
		underWay := startWrite(r.a, 0, "doomed", unstable)
		losing, finish := false, make(chan struct{})
		barrier := startCall(func() error {
			return r.vol.DeclareLoss(ctx, "failover", func() error {
				losing = true
				<-finish
				return r.crash()
			})
		})
		held, heldCommit := startWrite(r.a, 0, "new", unstable), startCommit(r.a)
		assert.False(t, losing)

		release()
		assert.True(t, losing)
		require.NoError(t, underWay.wait())
		assert.Equal(t, old.Verifier, underWay.result.Verifier)
		assert.False(t, held.returned() || heldCommit.returned())

		close(finish)
		require.NoError(t, errors.Join(barrier.wait(), held.wait(), heldCommit.wait()))
		assert.NotEqual(t, old.Verifier, held.result.Verifier)
		assert.Equal(t, held.result.Verifier, heldCommit.result.Verifier)
		assert.Equal(t, "new", r.read(r.a))
		assert.NotEmpty(t, r.b.Uncommitted())
		after := r.commit(r.b, 0, 0).WCC.After
		assert.Zero(t, after.Size)
		assert.Greater(t, after.Change, old.WCC.After.Change)
	})
}

func TestDeclareLossWaitsForABackgroundSyncAndHeedsItsContext(t *testing.T) {
	withRig(t, nfswrite.Options{MaxAge: time.Second}, func(t *testing.T, r *rig) {
		old := r.write(r.a, 0, "data", unstable).Verifier
		release := r.hold(opSync, "a", succeed)
		time.Sleep(2 * time.Second)
		limited, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		err := r.vol.DeclareLoss(limited, "failover", func() error { return errors.New("it ran") })
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, old, r.write(r.b, 0, "data", unstable).Verifier)
		release()
	})
}

func TestDeclareLossDoesNotWaitForWritesThatWaitOnFailingStorage(t *testing.T) {
	withRig(t, nfswrite.Options{MaxUncommittedBytes: 100}, func(t *testing.T, r *rig) {
		r.failSyncs("a", fail(errPassing))
		old := r.write(r.a, 0, filler(50), unstable).Verifier
		waiting := startWrite(r.a, 50, filler(50), unstable)
		require.False(t, waiting.returned())
		failed := errors.New("half done")
		require.ErrorIs(t, r.vol.DeclareLoss(ctx, "failover", func() error {
			r.every(nil)
			return failed
		}), failed)
		require.NoError(t, waiting.wait())
		assert.NotEqual(t, old, waiting.result.Verifier)
	})
}

func TestEachVerifierChangeIsLoggedWithItsCause(t *testing.T) {
	var log bytes.Buffer
	withRig(t, nfswrite.Options{Logger: slog.New(slog.NewJSONHandler(&log, nil))}, func(t *testing.T, r *rig) {
		assert.Contains(t, log.String(), fmt.Sprintf(`"verifier":"%v","cause":"start"`, r.vol.Verifier()))
		require.NoError(t, r.vol.DeclareLoss(ctx, "failover", nil))
		assert.Contains(t, log.String(), fmt.Sprintf(`"verifier":"%v","cause":"failover"`, r.vol.Verifier()))
		r.write(r.a, 0, "data", unstable)
		r.next(opSync, "a", lose)
		require.Error(t, startCommit(r.a).wait())
		assert.Contains(t, log.String(), fmt.Sprintf(`"verifier":"%v","cause":"sync of file \"a\" failed: %v"`, r.vol.Verifier(), syscall.EIO))
	})
}

func TestALossThatAStableWriteToACleanFileFindsChangesTheVerifier(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.traits.SharesSyncs = true }, func(t *testing.T, r *rig) {
		old := r.commit(r.a, 0, 0).Verifier
		r.next(opStable, "a", lose)
		require.ErrorIs(t, startWrite(r.a, 0, "data", fileSync).wait(), nfswrite.ErrLost)
		assert.NotEqual(t, old, r.vol.Verifier())
	})
}
