package nfs4_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfs4"
)

// start runs f until it has returned or is blocked. Its result is in the channel.
func start[T any](f func() T) chan T {
	done := make(chan T, 1)
	go func() { done <- f() }()
	synctest.Wait()
	return done
}

func (r *rig) startWrite(ctx context.Context, id nfs4.Stateid, offset uint64) chan nfs4.Status {
	return start(func() nfs4.Status { return r.writeTo(ctx, "a", id, offset, "data") })
}

// stall returns a hook that blocks the first call on file "a" until resume.
func (r *rig) stall() (hook func(nfswrite.ID) error, resume func()) {
	gate := make(chan struct{})
	resume = sync.OnceFunc(func() { close(gate) })
	r.t.Cleanup(resume)
	var taken atomic.Bool
	return func(id nfswrite.ID) error {
		if id == "a" && !taken.Swap(true) {
			<-gate
		}
		return nil
	}, resume
}

// stallWrite leaves a write of bytes 0 to 3 in the backend until land.
func (r *rig) stallWrite(id nfs4.Stateid) (land func()) {
	hook, resume := r.stall()
	r.OnWrite = hook
	done := r.startWrite(r.t.Context(), id, 0)
	return func() {
		resume()
		require.Equal(r.t, nfs4.StatusOK, <-done)
	}
}

// RFC 7530 §9.1.6.
func TestConflictingOpenOrLockWaitsUntilTheWriteHasLanded(t *testing.T) {
	for name, grant := range map[string]func(*user) error{
		"deny write": func(u *user) error { return u.tryOpen(nfs4.ShareRead, nfs4.ShareWrite) },
		"read lock":  func(u *user) error { return u.locker("l").tryLock(nfs4.ReadLock, 3, 1) },
		"write lock": func(u *user) error { return u.open(nfs4.ShareWrite, 0).locker("l").tryLock(nfs4.WriteLock, 3, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, mandatory, func(t *testing.T, r *rig) {
				u := r.user("c").open(nfs4.ShareRead, 0)
				land := r.stallWrite(anonymous)
				granted := start(func() error { return grant(u) })
				require.Empty(t, granted)
				next := r.startWrite(t.Context(), anonymous, 0)
				require.Empty(t, next, "later writes must not starve the grant")
				land()
				require.NoError(t, <-granted)
				assert.Equal(t, nfs4.StatusLocked, <-next)
			})
		})
	}
}

func TestWriteStaysProtectedAfterItsOpenIsGone(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		writer := r.user("writer").open(nfs4.ShareWrite, 0)
		land := r.stallWrite(writer.Stateid)
		restarted, confirm, err := r.SetClientID(nfs4.Client{Name: "writer", Verifier: [8]byte{1}})
		require.NoError(t, err)
		require.NoError(t, r.ConfirmClientID(restarted, confirm, ""))
		granted := start(func() error { return r.user("c").tryOpen(nfs4.ShareRead, nfs4.ShareWrite) })
		require.Empty(t, granted)
		land()
		require.NoError(t, <-granted)
		r.expectAny(nfs4.StatusExpired, writer.Stateid)
		time.Sleep(lease + 1)
		assert.Zero(t, r.Records())
	})
}

// A client whose calls all wait for the server may have no place left for a RENEW.
func TestLeaseDoesNotRunWhileTheServerKeepsAWriteWaiting(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		slow, behind, rival := r.lockerOf("slow").lock(nfs4.WriteLock, 9, 1), r.lockerOf("behind"), r.lockerOf("rival")
		land := r.stallWrite(slow.Stateid)
		ctx, cancelLock := context.WithCancel(t.Context())
		rival.ctx = ctx
		granted := start(func() error { return rival.tryLock(nfs4.WriteLock, 0, 4) })
		written := r.startWrite(t.Context(), behind.parent.Stateid, 0)
		require.Empty(t, written)

		time.Sleep(3 * lease)
		cancelLock()
		require.Error(t, <-granted)
		assert.Equal(t, nfs4.StatusOK, <-written)
		time.Sleep(3 * lease)
		land()

		time.Sleep(lease)
		r.expect(nfs4.StatusLocked, anonymous, 9, "x")
		time.Sleep(time.Nanosecond)
		assert.Zero(t, r.Records())
	})
}

func TestSlowWriteAndAWaitingLockStallNothingElse(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		waiter := r.lockerOf("waiter")
		land := r.stallWrite(anonymous)
		granted := start(func() error { return waiter.tryLock(nfs4.WriteLock, 0, 4) })

		onB := r.user("on b")
		onB.File = "b"
		onB.open(nfs4.ShareBoth, nfs4.ShareBoth).locker("l").lock(nfs4.WriteLock, 0, 4)
		assert.Equal(t, nfs4.StatusLocked, r.writeTo(t.Context(), "b", anonymous, 0, "x"))
		r.lockerOf("elsewhere").lock(nfs4.WriteLock, 4, 4)
		r.expect(nfs4.StatusOK, anonymous, 8, "data")
		assert.Equal(t, nfs4.StatusOK, r.handler.Commit(t.Context(), nfs4.Compound{Handle: []byte("b")}, nfs4.CommitArgs{}).Status)

		require.Empty(t, granted)
		land()
		require.NoError(t, <-granted)
	})
}

func TestWaitsEndWithTheirContext(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		l := r.lockerOf("c")
		records := r.Records()
		land := r.stallWrite(anonymous)
		var cancelLock context.CancelFunc
		l.ctx, cancelLock = context.WithCancel(t.Context())
		granted := start(func() error { return l.tryLock(nfs4.WriteLock, 0, 4) })
		ctx, cancelWrite := context.WithCancel(t.Context())
		impatient, patient := r.startWrite(ctx, anonymous, 0), r.startWrite(t.Context(), anonymous, 0)

		cancelWrite()
		assert.Equal(t, nfs4.StatusDelay, <-impatient)
		cancelLock()
		assert.Equal(t, nfs4.StatusDelay, nfs4.StatusOf(<-granted))
		assert.Equal(t, nfs4.StatusOK, <-patient)
		assert.Equal(t, records, r.Records())
		land()
		l.ctx = t.Context()
		l.lock(nfs4.WriteLock, 0, 4)
	})
}

func TestClientThatExpiresWhileItWaitsGetsNothing(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		l, u := r.user("locker").open(nfs4.ShareRead, 0).locker("l"), r.user("opener")
		land := r.stallWrite(anonymous)
		locked := start(func() error { return l.tryLock(nfs4.ReadLock, 0, 4) })
		opened := start(func() error { return u.tryOpen(nfs4.ShareRead, nfs4.ShareWrite) })
		time.Sleep(lease + 1)
		land()
		require.ErrorIs(t, <-locked, nfs4.StatusExpired)
		require.ErrorIs(t, <-opened, nfs4.StatusExpired)
		assert.Zero(t, r.Records())
	})
}

func TestLockBehindAWriteUnderBackPressureIsGrantedAfterTheFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, mandatory, nfswrite.Options{MaxUncommittedBytes: 8192})
		hook, resume := r.stall()
		r.OnSync = hook
		l, block := r.lockerOf("c"), strings.Repeat("x", 4096)
		r.expect(nfs4.StatusOK, anonymous, 0, block)
		written := start(func() nfs4.Status { return r.writeTo(t.Context(), "a", anonymous, 4096, block) })
		require.Equal(t, 1, r.Volume.Stats().Waiting)
		granted := start(func() error { return l.tryLock(nfs4.WriteLock, 0, nfs4.ToEnd) })
		require.Empty(t, granted)
		resume()
		assert.Equal(t, nfs4.StatusOK, <-written)
		require.NoError(t, <-granted)
	})
}

func TestNoWriteLandsUnderAnotherOwnersLock(t *testing.T) {
	r := newRig(t, mandatory, nfswrite.Options{})
	var holders, trespasses atomic.Int32
	r.OnWrite = func(nfswrite.ID) error {
		trespasses.Add(holders.Load())
		return nil
	}
	var wg sync.WaitGroup
	for i := range 4 {
		l := r.lockerOf(fmt.Sprint(i))
		wg.Go(func() {
			for range 500 {
				if l.tryLock(nfs4.WriteLock, 0, 4) == nil {
					trespasses.Add(holders.Add(1) - 1)
					read := r.read(l.Stateid, 0, 4)
					holders.Add(-1)
					assert.Equal(t, [2]error{}, [2]error{read, l.unlock(0, 4)})
				}
				assert.Contains(t, []nfs4.Status{nfs4.StatusOK, nfs4.StatusLocked}, r.writeTo(t.Context(), "a", anonymous, 0, "data"))
			}
		})
	}
	wg.Wait()
	assert.Zero(t, trespasses.Load())
	assert.Equal(t, "data", r.Contents("a"))
}
