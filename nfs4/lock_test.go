package nfs4_test

import (
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/seeded"
	"github.com/nfswrite/nfswrite/nfs4"
)

// RFC 7530 §16.10.4, §16.11.4.
func TestDenialNamesTheLockAndItsOwner(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		holder, rival := r.lockerOf("holder").lock(nfs4.BlockingReadLock, 5, nfs4.ToEnd), r.lockerOf("rival")
		want := &nfs4.DeniedError{LockRange: nfs4.LockRange{Type: nfs4.ReadLock, Offset: 5, Length: nfs4.ToEnd}, Owner: holder.Owner}
		last := nfs4.LockRange{Type: nfs4.WriteLock, Offset: math.MaxUint64, Length: nfs4.ToEnd}
		assert.Equal(t, want, r.TestLock("a", rival.Owner, last))
		assert.Equal(t, want, rival.tryLock(nfs4.BlockingWriteLock, 0, 6))
		assert.Equal(t, nfs4.StatusDenied, nfs4.StatusOf(want))
		require.NoError(t, r.TestLock("a", holder.Owner, last))
		require.NoError(t, r.TestLock("b", rival.Owner, last))

		require.ErrorIs(t, r.ReleaseLockOwner(holder.Owner), nfs4.StatusLocksHeld)
		require.NoError(t, holder.unlock(0, nfs4.ToEnd))
		r.expectAny(nfs4.StatusOK, holder.Stateid)
		require.NoError(t, r.ReleaseLockOwner(holder.Owner))
		r.expectAny(nfs4.StatusBadStateid, holder.Stateid)
		rival.lock(nfs4.WriteLock, 0, 6)
	})
}

// RFC 7530 §16.10.4.
func TestLockOfNoBytesOrPastTheLastIsInval(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		l := r.lockerOf("c").lock(nfs4.WriteLock, 1, math.MaxUint64-1)
		require.ErrorIs(t, l.tryLock(nfs4.WriteLock, 2, math.MaxUint64-1), nfs4.StatusInval)
		require.ErrorIs(t, l.tryLock(nfs4.WriteLock, 0, 0), nfs4.StatusInval)
		require.ErrorIs(t, l.tryLock(5, 0, 1), nfs4.StatusInval)
		require.ErrorIs(t, l.unlock(0, 0), nfs4.StatusInval)
	})
}

func TestLockOwnerKeepsOneSequenceAcrossFiles(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		onA := r.lockerOf("c").lock(nfs4.WriteLock, 0, 1)
		onA.parent.File = "b"
		onB := onA.parent.open(nfs4.ShareBoth, 0).locker("c")
		require.ErrorIs(t, onB.tryLock(nfs4.WriteLock, 0, 1), nfs4.StatusBadSeqid)
		onB.Seqid = onA.Seqid
		onA.Seqid = onB.lock(nfs4.WriteLock, 0, 1).Seqid
		require.NoError(t, onA.unlock(0, 1))
	})
}

// lockModel is the type of lock that each owner has on each byte, or zero.
type lockModel [3][24]nfs4.LockType

func (m *lockModel) conflicts(owner int, first, length uint64, write bool) bool {
	for other := range m {
		for _, held := range m[other][first:][:length] {
			if other != owner && (held == nfs4.WriteLock || write && held != 0) {
				return true
			}
		}
	}
	return false
}

func (m *lockModel) ranges() (n int) {
	for _, bytes := range m {
		for i, held := range bytes {
			if held != 0 && (i == 0 || bytes[i-1] != held) {
				n++
			}
		}
	}
	return n
}

// RFC 7530 §9.2, §9.3.
func TestLocksSplitMergeAndConflictAsTheirBytesDo(t *testing.T) {
	seeded.Fix()
	r := newRig(t, mandatory, nfswrite.Options{})
	rapid.Check(t, func(t *rapid.T) {
		r.restart(mandatory)
		var model lockModel
		var owners []*user
		for i := range model {
			owners = append(owners, r.lockerOf(fmt.Sprint(i)).lock(nfs4.ReadLock, 100, 1))
		}
		base := r.Records()
		for range 40 {
			i, first := rapid.IntRange(0, 2).Draw(t, "owner"), rapid.Uint64Range(0, 15).Draw(t, "first")
			length, lockType := rapid.Uint64Range(1, 8).Draw(t, "length"), nfs4.LockType(rapid.IntRange(0, 2).Draw(t, "type"))
			written := r.writeTo(t.Context(), "a", owners[i].Stateid, first, string(make([]byte, length)))
			require.Equal(t, model.conflicts(i, first, length, true), written == nfs4.StatusLocked)

			var err error
			if lockType == 0 {
				err = owners[i].unlock(first, length)
			} else {
				err = owners[i].tryLock(lockType, first, length)
			}
			if lockType != 0 && model.conflicts(i, first, length, lockType == nfs4.WriteLock) {
				denied, ok := errors.AsType[*nfs4.DeniedError](err)
				require.True(t, ok, "%v", err)
				require.Equal(t, denied.Type, model[denied.Owner.Name[0]-'0'][denied.Offset+denied.Length-1])
				continue
			}
			require.NoError(t, err)
			for n := range length {
				model[i][first+n] = lockType
			}
			require.Equal(t, base+model.ranges(), r.Records())
		}
	})
}
