package nfs4_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

var (
	verifier   = nfswrite.Verifier{1, 2, 3, 4, 5, 6, 7, 8}
	stateid    = nfs4.Stateid{Seqid: 9, Other: [12]byte{1, 11: 2}}
	writeArgs  = nfs4.WriteArgs{Stateid: stateid, Offset: 1 << 32, Stable: nfswrite.DataSync, Data: []byte("hello")}
	writeRes   = nfs4.WriteRes{Count: 5, Committed: nfswrite.FileSync, Verifier: verifier}
	commitArgs = nfs4.CommitArgs{Offset: 2, Count: 3}
	commitRes  = nfs4.CommitRes{Verifier: verifier}
	onA        = nfs4.Compound{Handle: []byte("a")}
)

// RFC 7530 §16.36.2, §16.36.3, §16.3.2 and §16.3.3.
func TestTypesHaveTheLayoutOfTheRFC(t *testing.T) {
	const stateidHex = "00000009 010000000000000000000002"
	wiretest.Layout(t, stateid, stateidHex)
	wiretest.Layout(t, nfs4.ReadBypass(), strings.Repeat("ff", 16))
	wiretest.Layout(t, writeArgs, stateidHex+"0000000100000000 00000001 00000005 68656c6c6f000000")
	wiretest.Layout(t, writeRes, "00000000 00000005 00000002 0102030405060708")
	wiretest.Layout(t, nfs4.WriteRes{Status: nfs4.StatusLocked}, "0000271c")
	wiretest.Layout(t, commitArgs, "0000000000000002 00000003")
	wiretest.Layout(t, commitRes, "00000000 0102030405060708")
	wiretest.Layout(t, nfs4.CommitRes{Status: nfs4.StatusIO}, "00000005")
}

func FuzzStateid(f *testing.F)    { wiretest.Fuzz(f, stateid) }
func FuzzWriteArgs(f *testing.F)  { wiretest.Fuzz(f, writeArgs, nfs4.WriteArgs{}) }
func FuzzWriteRes(f *testing.F)   { wiretest.Fuzz(f, writeRes, nfs4.WriteRes{Status: nfs4.StatusIO}) }
func FuzzCommitArgs(f *testing.F) { wiretest.Fuzz(f, commitArgs) }
func FuzzCommitRes(f *testing.F)  { wiretest.Fuzz(f, commitRes, nfs4.CommitRes{Status: nfs4.StatusIO}) }

// RFC 7530 §16.36.5, RFC 8881 §18.32.3.
func TestWrongTypeOrHandleGetsTheStatusOfItsMinorVersion(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		for handle, want := range map[string][2]nfs4.Status{
			"dir":                    {nfs4.StatusIsDir, nfs4.StatusIsDir},
			"link":                   {nfs4.StatusInval, nfs4.StatusSymlink},
			"fifo":                   {nfs4.StatusInval, nfs4.StatusWrongType},
			"":                       {nfs4.StatusNoFileHandle, nfs4.StatusNoFileHandle},
			"gone":                   {nfs4.StatusStale, nfs4.StatusStale},
			strings.Repeat("h", 129): {nfs4.StatusBadHandle, nfs4.StatusStale},
		} {
			for minor, want := range want {
				c := nfs4.Compound{Minor: uint32(minor), Handle: []byte(handle)}
				assert.Equal(t, nfs4.WriteRes{Status: want}, r.handler.Write(t.Context(), c, nfs4.WriteArgs{}), handle)
				assert.Equal(t, nfs4.CommitRes{Status: want}, r.handler.Commit(t.Context(), c, commitArgs), handle)
			}
		}
	})
}

// RFC 7530 §13.2, and RFC 8881 §15.2 without the statuses that only the session
// layer gives.
func TestEveryErrorBecomesAListedStatus(t *testing.T) {
	const (
		anyOp    = "ACCESS BADXDR DELAY FHEXPIRED IO ISDIR MOVED NOFILEHANDLE SERVERFAULT STALE SYMLINK "
		anyWrite = "ADMIN_REVOKED BAD_STATEID DQUOT EXPIRED FBIG GRACE INVAL LOCKED NOSPC OLD_STATEID OPENMODE ROFS "
	)
	forCommit := []string{anyOp + "BADHANDLE INVAL RESOURCE ROFS ", anyOp + "DEADSESSION WRONG_TYPE "}
	forWrite := []string{
		forCommit[0] + anyWrite + "LEASE_MOVED NXIO STALE_STATEID",
		forCommit[1] + anyWrite + "DELEG_REVOKED PNFS_IO_HOLE PNFS_NO_LAYOUT",
	}
	name := func(s nfs4.Status) string { return strings.TrimPrefix(s.Error(), "NFS4ERR_") }
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		for _, refusal := range wiretest.Errors[nfs4.Status]() {
			h, err := nfs4.NewHandler(r.Volume, nfs4.Options{
				Resolve: r.Resolve, State: r.State,
				Authorize: func(context.Context, nfsd.Request) error { return fmt.Errorf("wrapped: %w", refusal) },
			})
			require.NoError(t, err)
			for minor := range uint32(2) {
				c := nfs4.Compound{Minor: minor, Handle: []byte("a")}
				assert.Contains(t, strings.Fields(forWrite[minor]), name(h.Write(t.Context(), c, writeArgs).Status))
				assert.Contains(t, strings.Fields(forCommit[minor]), name(h.Commit(t.Context(), c, commitArgs).Status))
			}
		}
	})
	assert.Equal(t, nfs4.StatusLocked, nfs4.StatusOf(nfswrite.ErrLocked))
	assert.Equal(t, nfs4.StatusBadXDR, nfs4.StatusOf(nfs4.ErrMalformed))
}

// RFC 7530 §16.36.4 and §16.3.4: the current filehandle keeps its value.
func TestOperationsOfACompoundFollowOneAnotherOnOneHandle(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		write := nfs4.WriteArgs{Data: []byte("hello")}
		reply, rest, status := r.handler.AppendWrite(t.Context(), nil, onA, (&nfs4.CommitArgs{}).Append(write.Append(nil)))
		require.Equal(t, nfs4.StatusOK, status)
		reply, rest, status = r.handler.AppendCommit(t.Context(), reply, onA, rest)
		require.Equal(t, nfs4.StatusOK, status)
		assert.Empty(t, rest)
		v := r.Volume.Verifier()
		assert.Equal(t, (&nfs4.CommitRes{Verifier: v}).Append((&nfs4.WriteRes{Count: 5, Verifier: v}).Append(nil)), reply)
		assert.Equal(t, "a", string(onA.Handle))
		r.Crash()
		assert.Equal(t, "hello", r.Contents("a"))
	})
}

func TestBadArgumentsAreRefusedAndChangeNothing(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		raw := (&nfs4.WriteArgs{Data: []byte("hello")}).Append(nil)
		reply, _, status := r.handler.AppendWrite(t.Context(), nil, onA, raw[:len(raw)-4])
		assert.Equal(t, nfs4.StatusBadXDR, status)
		assert.Equal(t, wiretest.Hex(t, "00002734"), reply)
		_, _, status = r.handler.AppendCommit(t.Context(), nil, onA, raw[:11])
		assert.Equal(t, nfs4.StatusBadXDR, status)
		assert.Equal(t, nfs4.StatusInval, r.handler.Write(t.Context(), onA, nfs4.WriteArgs{Stable: 3, Data: raw}).Status)
		assert.Empty(t, r.Contents("a"))

		_, err := nfs4.NewHandler(r.Volume, nfs4.Options{Resolve: r.Resolve})
		require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
		_, err = nfs4.NewState(nfs4.StateOptions{Lease: -1})
		require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
		_, _, err = r.SetClientID(nfs4.Client{Name: strings.Repeat("n", nfs4.MaxName+1)})
		require.ErrorIs(t, err, nfs4.StatusBadXDR)
	})
}

func TestBeforeWriteRunsOnlyForAnAllowedWriteAndCanRefuseIt(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		var counts []uint64
		var refusal, err error
		r.handler, err = nfs4.NewHandler(r.Volume, nfs4.Options{
			Resolve: r.Resolve, State: r.State,
			BeforeWrite: func(_ context.Context, req nfsd.Request) error {
				counts = append(counts, req.Count)
				return refusal
			},
		})
		require.NoError(t, err)
		r.expect(nfs4.StatusBadStateid, nfs4.Stateid{Seqid: 7}, 0, "1")
		r.expect(nfs4.StatusOK, anonymous, 0, "22")
		refusal = nfswrite.ErrReadOnly
		r.expect(nfs4.StatusROFS, anonymous, 0, "333")
		assert.Equal(t, []uint64{2, 3}, counts)
		r.user("c").open(nfs4.ShareRead, nfs4.ShareWrite) // waits for any hold that was left
	})
}

func TestChangeAttributeDiffersAfterEachWriteInOneClockTick(t *testing.T) {
	run(t, nfs4.StateOptions{}, func(t *testing.T, r *rig) {
		var last uint64
		for range 3 {
			r.expect(nfs4.StatusOK, anonymous, 0, "x")
			attr, err := r.handler.Attr(t.Context(), r.Objects["a"])
			require.NoError(t, err)
			assert.Greater(t, attr.Change, last)
			last = attr.Change
		}
	})
}

func TestCheckedWriteAllocatesNothingBeyondTheVolume(t *testing.T) {
	r := newRig(t, mandatory, nfswrite.Options{})
	r.lockerOf("other").lock(nfs4.WriteLock, 100, 1)
	l := r.lockerOf("writer").lock(nfs4.WriteLock, 200, 1)
	ctx, data, reply := t.Context(), []byte("hello"), make([]byte, 0, 20)
	bare := testing.AllocsPerRun(100, func() { _, _ = r.Volume.File("a").Write(ctx, 0, data, nfswrite.Unstable) })
	for _, id := range []nfs4.Stateid{anonymous, l.Stateid, l.parent.Stateid} {
		raw := (&nfs4.WriteArgs{Stateid: id, Data: data}).Append(nil)
		assert.InDelta(t, bare, testing.AllocsPerRun(100, func() { reply, _, _ = r.handler.AppendWrite(ctx, reply[:0], onA, raw) }), 0)
		assert.Len(t, reply, 20)
	}
}

func TestStoreErrorsMatchWhatTheWriterActsOn(t *testing.T) {
	for status, want := range map[nfs4.Status]error{
		nfs4.StatusLocked: nfswrite.ErrLocked, nfs4.StatusGrace: nfswrite.ErrTemporary,
		nfs4.StatusOldStateid: nfswrite.ErrTemporary, nfs4.StatusExpired: fs.ErrClosed,
		nfs4.StatusStaleStateid: fs.ErrClosed, nfs4.StatusOpenMode: fs.ErrPermission,
		nfs4.StatusIsDir: nfswrite.ErrIsDir, nfs4.StatusWrongType: nfswrite.ErrNotRegular,
	} {
		call := func(context.Context, uint32, []byte) ([]byte, error) {
			return (&nfs4.WriteRes{Status: status}).Append(nil), nil
		}
		_, err := nfs4.NewStore(call, nil).Write(t.Context(), 0, nil, nfswrite.Unstable)
		require.ErrorIs(t, err, want)
		require.ErrorIs(t, err, status)
	}
}

// recovering is a client.Locker whose LOCK comes just after the rival's LOCKU.
type recovering struct{ me, rival *user }

func (recovering) HoldsReadLock(nfswrite.Range) bool { return false }

func (l recovering) Lock(_ context.Context, r nfswrite.Range) error {
	return errors.Join(l.rival.unlock(0, nfs4.ToEnd), l.me.tryLock(nfs4.WriteLock, r.Start, r.Len()))
}

func (l recovering) Unlock(_ context.Context, r nfswrite.Range) error {
	return l.me.unlock(r.Start, r.Len())
}

// RFC 7530 §16.36.5.
func TestWriterRecoversFromAMandatoryLock(t *testing.T) {
	run(t, mandatory, func(t *testing.T, r *rig) {
		l := recovering{me: r.lockerOf("me").lock(nfs4.WriteLock, 99, 1), rival: r.lockerOf("rival").lock(nfs4.ReadLock, 0, 10)}
		store := nfs4.NewStore(func(ctx context.Context, op uint32, args []byte) (reply []byte, _ error) {
			if op == nfs4.OpWrite {
				reply, _, _ = r.handler.AppendWrite(ctx, nil, onA, args)
			} else {
				reply, _, _ = r.handler.AppendCommit(ctx, nil, onA, args)
			}
			return reply, nil
		}, func() nfs4.Stateid { return l.me.Stateid })
		w, err := client.NewWriter(t.Context(), store, client.Options{Locker: l})
		require.NoError(t, err)
		_, err = w.Write([]byte("hello"))
		require.NoError(t, errors.Join(err, w.Close()))
		assert.Equal(t, "hello", r.Contents("a"))
		assert.EqualValues(t, 3, l.me.Stateid.Seqid, "one LOCK and one LOCKU")
		l.rival.lock(nfs4.WriteLock, 0, 10)
	})
}
