package nfs4_test

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfs4"
)

func ignoreRecall(nfs4.Delegation) {}

func (u *user) delegate() nfs4.Stateid {
	id, err := u.r.Delegate(u.File, u.Stateid)
	require.NoError(u.r.t, err)
	return id
}

// RFC 7530 §16.36.4, §9.5.
func TestWriteWithAnOpenLockOrDelegationStateidRenewsTheLease(t *testing.T) {
	run(t, nfs4.StateOptions{Recall: ignoreRecall}, func(t *testing.T, r *rig) {
		l := r.lockerOf("c").lock(nfs4.WriteLock, 0, 1)
		ids := []nfs4.Stateid{l.parent.Stateid, l.Stateid, l.parent.delegate()}
		for _, id := range append(ids, ids[0]) {
			time.Sleep(lease)
			r.expectAny(nfs4.StatusOK, id)
		}
		time.Sleep(lease + 1)
		for _, id := range ids {
			r.expectAny(nfs4.StatusExpired, id)
		}
		require.ErrorIs(t, r.Renew(l.Client), nfs4.StatusExpired)
		assert.Zero(t, r.Records())
	})
}

// RFC 7530 §9.5, §9.6.3.
func TestSilentClientLosesItsDenyAndItsLocks(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		live := r.client("live")
		r.user("silent").open(nfs4.ShareBoth, nfs4.ShareWrite).locker("l").lock(nfs4.WriteLock, 0, nfs4.ToEnd)
		time.Sleep(lease)
		require.NoError(t, r.Renew(live))
		r.expectAny(nfs4.StatusLocked, anonymous)
		time.Sleep(time.Nanosecond)
		r.expectAny(nfs4.StatusOK, anonymous)
		assert.Equal(t, 1, r.Records())
	})
}

// RFC 7530 §16.36.4, §9.1.4.3.
func TestSpecialStateidsAreBothSubjectToShareDenials(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		res := r.handler.Write(t.Context(), onA, nfs4.WriteArgs{Stateid: nfs4.ReadBypass(), Stable: nfswrite.DataSync, Data: []byte("first")})
		require.Equal(t, nfs4.StatusOK, res.Status)
		assert.GreaterOrEqual(t, res.Committed, nfswrite.DataSync)

		u := r.user("c").open(nfs4.ShareBoth, nfs4.ShareWrite)
		r.expectAny(nfs4.StatusLocked, anonymous)
		r.expectAny(nfs4.StatusLocked, nfs4.ReadBypass())
		assert.Equal(t, "first", r.Contents("a"))
		require.NoError(t, r.read(anonymous, 0, 1))
		r.expectAny(nfs4.StatusOK, u.Stateid)
		assert.Equal(t, nfs4.StatusOK, r.writeTo(t.Context(), "b", anonymous, 0, "x"))

		require.NoError(t, u.close())
		r.expectAny(nfs4.StatusOK, anonymous)
	})
}

// RFC 7530 §16.36.5, §9.1.6.
func TestMandatoryLockRefusesOtherOwnersWrites(t *testing.T) {
	for _, lockType := range []nfs4.LockType{nfs4.ReadLock, nfs4.WriteLock} {
		run(t, mandatory, func(t *testing.T, r *rig) {
			holder := r.lockerOf("holder").lock(lockType, 10, 10)
			rival := r.lockerOf("rival").lock(nfs4.WriteLock, 100, 1)
			for _, id := range []nfs4.Stateid{anonymous, nfs4.ReadBypass(), rival.Stateid, rival.parent.Stateid, holder.parent.Stateid} {
				r.expect(nfs4.StatusLocked, id, 9, "xx")
				r.expect(nfs4.StatusLocked, id, 19, "x")
				r.expect(nfs4.StatusOK, id, 9, "x")
				r.expect(nfs4.StatusOK, id, 20, "x")
				r.expect(nfs4.StatusOK, id, 15, "")
				assert.Equal(t, lockType == nfs4.ReadLock, r.read(id, 5, 10) == nil)
			}
			require.ErrorIs(t, r.read(anonymous, 50, math.MaxUint64), nfs4.StatusLocked, "the end must not wrap")
			r.expect(nfs4.StatusOK, holder.Stateid, 10, "mine")
		})
	}
}

func TestOnlyTheBytesOfAShortWriteAreCheckedForLocks(t *testing.T) {
	r := newRig(t, mandatory, nfswrite.Options{MaxWrite: 4})
	r.lockerOf("holder").lock(nfs4.WriteLock, 4, 1)
	r.expect(nfs4.StatusOK, anonymous, 0, "12345")
	assert.Equal(t, "1234", r.Contents("a"))
	assert.EqualValues(t, 4, r.handler.Limits().MaxWrite)
}

// RFC 7530 §9.1.6.
func TestAdvisoryLockRefusesNoWrite(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(_ *testing.T, r *rig) {
		r.lockerOf("holder").lock(nfs4.WriteLock, 0, nfs4.ToEnd)
		r.expectAny(nfs4.StatusOK, anonymous)
	})
}

// RFC 7530 §9.1.6.
func TestWriteNeedsAnOpenForWriting(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		u := r.user("c").open(nfs4.ShareRead, 0)
		l := u.locker("l").lock(nfs4.ReadLock, 0, 1)
		r.expectAny(nfs4.StatusOpenMode, u.Stateid)
		r.expectAny(nfs4.StatusOpenMode, l.Stateid)
		require.ErrorIs(t, l.tryLock(nfs4.WriteLock, 0, 1), nfs4.StatusOpenMode)

		u.open(nfs4.ShareWrite, 0)
		r.expectAny(nfs4.StatusOK, l.Stateid)
		require.NoError(t, u.took(r.Downgrade(u.ctx, u.Ref, nfs4.ShareRead, 0)))
		r.expectAny(nfs4.StatusOpenMode, u.Stateid)
		require.ErrorIs(t, u.took(r.Downgrade(u.ctx, u.Ref, nfs4.ShareBoth, 0)), nfs4.StatusInval)
	})
}

// RFC 7530 §9.1.6.
func TestWriteOnlyOpenMayReadUnlessAnotherDeniesIt(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		u := r.user("c").open(nfs4.ShareWrite, nfs4.ShareRead)
		require.NoError(t, r.read(u.Stateid, 0, 1))
		r.user("other").open(nfs4.ShareWrite, nfs4.ShareRead)
		require.ErrorIs(t, r.read(u.Stateid, 0, 1), nfs4.StatusLocked)
	})
}

// RFC 7530 §9.1.4.3, §9.1.4.4; RFC 8881 §8.2.2.
func TestWrongStateidsGetTheStatusOfTheirMinorVersion(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		beforeRestart := r.user("c").open(nfs4.ShareBoth, 0)
		r.restart(nfs4.StateOptions{})
		require.ErrorIs(t, r.Renew(beforeRestart.Client), nfs4.StatusStaleClientID)

		u := r.user("c").open(nfs4.ShareBoth, 0)
		onB := r.owner(u.Client, "on b")
		onB.File = "b"
		closed := r.lockerOf("closed").lock(nfs4.WriteLock, 0, 1)
		wasOpen := closed.parent.Stateid
		require.NoError(t, closed.parent.close())
		unconfirmed, err := r.Open(u.ctx, r.owner(u.Client, "new").openArgs(nfs4.ShareBoth, 0), u.target)
		require.NoError(t, err)
		neverMade := u.Stateid
		neverMade.Other[8]++

		bad := [2]nfs4.Status{nfs4.StatusBadStateid, nfs4.StatusBadStateid}
		for id, want := range map[nfs4.Stateid][2]nfs4.Status{
			{Seqid: 2, Other: u.Stateid.Other}:              {nfs4.StatusOK, nfs4.StatusOK},
			{Seqid: 1, Other: u.Stateid.Other}:              {nfs4.StatusOldStateid, nfs4.StatusOldStateid},
			{Seqid: math.MaxUint32, Other: u.Stateid.Other}: {nfs4.StatusOldStateid, nfs4.StatusOldStateid},
			{Seqid: 0, Other: u.Stateid.Other}:              {nfs4.StatusOldStateid, nfs4.StatusOK},
			{Seqid: 3, Other: u.Stateid.Other}:              bad,
			beforeRestart.Stateid:                           {nfs4.StatusStaleStateid, nfs4.StatusBadStateid},

			{Seqid: 7}: bad, {Other: nfs4.ReadBypass().Other}: bad, neverMade: bad,
			wasOpen: bad, closed.parent.Stateid: bad, closed.Stateid: bad,
			unconfirmed.Stateid: bad, onB.open(nfs4.ShareBoth, 0).Stateid: bad,
		} {
			for minor, want := range want {
				r.minor = uint32(minor)
				r.expectAny(want, id)
			}
		}
	})
}

// RFC 7530 §9.6.2.
func TestGracePeriodAdmitsOnlyReclaimsAndCommit(t *testing.T) {
	run(t, nfs4.StateOptions{Grace: time.Minute}, func(t *testing.T, r *rig) {
		u, late := r.user("c"), r.user("late")
		r.expectAny(nfs4.StatusGrace, anonymous)
		require.ErrorIs(t, u.tryOpen(nfs4.ShareBoth, 0), nfs4.StatusGrace)
		assert.Equal(t, nfs4.StatusOK, r.handler.Commit(t.Context(), onA, commitArgs).Status)

		u.reclaim, late.reclaim = true, true
		assert.EqualValues(t, 1, u.open(nfs4.ShareBoth, 0).Stateid.Seqid, "a reclaim needs no OPEN_CONFIRM")
		require.ErrorIs(t, late.tryOpen(nfs4.ShareBoth, nfs4.ShareBoth), nfs4.StatusReclaimConflict)
		l, rival := u.locker("l"), u.locker("rival")
		require.ErrorIs(t, l.tryLock(nfs4.WriteLock, 0, 1), nfs4.StatusGrace)
		l.reclaim, rival.reclaim = true, true
		l.lock(nfs4.WriteLock, 0, 1)
		require.ErrorIs(t, rival.tryLock(nfs4.WriteLock, 0, 1), nfs4.StatusReclaimConflict)
		r.expectAny(nfs4.StatusGrace, u.Stateid)

		time.Sleep(time.Minute)
		r.expectAny(nfs4.StatusOK, u.Stateid)
		require.ErrorIs(t, late.tryOpen(nfs4.ShareBoth, 0), nfs4.StatusNoGrace)
		require.ErrorIs(t, l.tryLock(nfs4.WriteLock, 5, 1), nfs4.StatusNoGrace)
	})
	s, err := nfs4.NewState(nfs4.StateOptions{})
	require.NoError(t, err)
	assert.Equal(t, lease, s.Options().Grace)
}

// RFC 7530 §10.4.4.
func TestDelegationIsRecalledOnceAndOthersWaitForIt(t *testing.T) {
	recalls := make(chan nfs4.Delegation, 10)
	run(t, nfs4.StateOptions{Recall: func(d nfs4.Delegation) { recalls <- d }}, func(t *testing.T, r *rig) {
		holder, rival := r.user("holder").open(nfs4.ShareBoth, 0), r.user("rival")
		id := holder.delegate()
		assert.Equal(t, id, holder.delegate())
		r.owner(holder.Client, "second").open(nfs4.ShareRead, 0)
		require.NoError(t, holder.close())
		synctest.Wait()
		assert.Empty(t, recalls)

		require.ErrorIs(t, rival.tryOpen(nfs4.ShareRead, 0), nfs4.StatusDelay)
		require.ErrorIs(t, r.RecallDelegation("a"), nfs4.StatusDelay)
		r.expectAny(nfs4.StatusDelay, anonymous)
		r.expectAny(nfs4.StatusOK, id)
		synctest.Wait()
		require.Len(t, recalls, 1)
		assert.Equal(t, nfs4.Delegation{Client: holder.Client, File: "a", Stateid: id}, <-recalls)

		require.NoError(t, r.ReturnDelegation("a", id))
		r.expectAny(nfs4.StatusBadStateid, id)
		_, err := r.Delegate("a", rival.open(nfs4.ShareBoth, 0).Stateid)
		require.ErrorIs(t, err, nfs4.StatusDelay, "another client has the file open")
	})
}

// RFC 7530 §10.4.6.
func TestDelegationThatDoesNotComeBackIsRevoked(t *testing.T) {
	run(t, nfs4.StateOptions{Recall: ignoreRecall}, func(t *testing.T, r *rig) {
		id := r.user("holder").open(nfs4.ShareBoth, 0).delegate()
		r.expectAny(nfs4.StatusDelay, anonymous)
		time.Sleep(lease)
		r.expectAny(nfs4.StatusOK, id)
		time.Sleep(time.Nanosecond)
		r.expectAny(nfs4.StatusOK, anonymous)
		r.expectAny(nfs4.StatusAdminRevoked, id)
		r.minor = 1
		r.expectAny(nfs4.StatusDelegRevoked, id)
		records := r.Records()
		require.ErrorIs(t, r.ReturnDelegation("a", id), nfs4.StatusAdminRevoked)
		assert.Equal(t, records-1, r.Records())
	})
}
