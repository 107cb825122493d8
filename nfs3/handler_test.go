package nfs3_test

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var anyone nfsd.Credentials

type rig struct {
	*wiretest.Rig
	*nfs3.Handler
	refusal error
	request nfsd.Request
}

func newRig(t *testing.T, opts nfswrite.Options) *rig {
	r := &rig{Rig: wiretest.New(t, opts, 0)}
	var err error
	r.Handler, err = nfs3.NewHandler(r.Volume, nfs3.Options{
		Resolve: r.Resolve,
		Authorize: func(_ context.Context, request nfsd.Request) error {
			r.request = request
			return r.refusal
		},
	})
	require.NoError(t, err)
	return r
}

func writeOf(handle, data string) nfs3.WriteArgs {
	return nfs3.WriteArgs{Handle: []byte(handle), Count: uint32(len(data)), Data: []byte(data)}
}

func commitOf(handle string) nfs3.CommitArgs { return nfs3.CommitArgs{Handle: []byte(handle)} }

// RFC 1813 §3.3.7: file_wcc.
func TestReplyHasTheVolumesSizeAndTimesOverTheServersAttributes(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	before := r.Rig.Attr("a")
	res := r.Write(t.Context(), anyone, writeOf("a", "hello"))
	after := r.Rig.Attr("a")
	want := nfs3.Attr{
		Type: nfsd.TypeRegular, Mode: 0o444, Nlink: 2, UID: 1000, GID: 100, FSID: 7, FileID: 10,
		Size: 5, Used: 5, Atime: after.Atime, Mtime: after.Mtime, Ctime: after.Ctime,
	}
	assert.Equal(t, nfs3.WCC{
		Before: nfs3.WCCAttr{Mtime: before.Mtime, Ctime: before.Ctime}, After: want, HasBefore: true, HasAfter: true,
	}, res.WCC)

	got, err := r.Handler.Attr(t.Context(), r.Objects["a"])
	require.NoError(t, err)
	assert.Equal(t, want, got, "GETATTR before any COMMIT")
	assert.Equal(t, want, r.Commit(t.Context(), anyone, commitOf("a")).WCC.After)

	_, err = r.Handler.Attr(t.Context(), nfsd.Object{ID: "gone", Type: nfsd.TypeRegular})
	assert.Equal(t, nfs3.StatusStale, nfs3.StatusOf(err))
}

// RFC 1813 §3.3.7: resfail.
func TestRefusedWriteHasFullWCCAndChangesNothing(t *testing.T) {
	a, data := []byte("a"), []byte("0123456789")
	for name, c := range map[string]struct {
		args    nfs3.WriteArgs
		refusal error
		want    nfs3.Status
	}{
		"count above the data": {nfs3.WriteArgs{Handle: a, Count: 4096, Data: data}, nil, nfs3.StatusInval},
		"count and no data":    {nfs3.WriteArgs{Handle: a, Count: 1}, nil, nfs3.StatusInval},
		"count below the data": {nfs3.WriteArgs{Handle: a, Count: 1, Data: data}, nil, nfs3.StatusInval},
		"unknown level":        {nfs3.WriteArgs{Handle: a, Count: 10, Stable: 3, Data: data}, nil, nfs3.StatusInval},
		"offset overflows":     {nfs3.WriteArgs{Handle: a, Offset: math.MaxUint64, Count: 10, Data: data}, nil, nfs3.StatusFBig},
		"no permission":        {writeOf("a", "x"), fs.ErrPermission, nfs3.StatusAccess},
		"read-only export":     {writeOf("a", ""), nfswrite.ErrReadOnly, nfs3.StatusROFS},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, nfswrite.Options{})
			first := r.Write(t.Context(), anyone, writeOf("a", "old")).WCC.After
			r.refusal = c.refusal
			assert.Equal(t, nfs3.WriteRes{Status: c.want, WCC: nfs3.WCC{
				Before: nfs3.WCCAttr{Size: 3, Mtime: first.Mtime, Ctime: first.Ctime}, After: first, HasBefore: true, HasAfter: true,
			}}, r.Write(t.Context(), anyone, c.args))
			assert.Equal(t, "old", r.Contents("a"))
			r.refusal = nil
			assert.Equal(t, nfs3.StatusOK, r.Write(t.Context(), anyone, writeOf("a", "new")).Status)
		})
	}
}

// RFC 1813 §3.3.7: INVAL, and not ISDIR.
func TestWriteToAnythingButARegularFileIsInval(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	for _, handle := range []string{"dir", "link", "fifo"} {
		res := r.Write(t.Context(), anyone, writeOf(handle, "x"))
		assert.Equal(t, nfs3.StatusInval, res.Status)
		assert.Equal(t, nfs3.Merge(r.Objects[handle], r.Objects[handle].Attr), res.WCC.After)
		assert.Equal(t, nfs3.StatusIO, r.Commit(t.Context(), anyone, commitOf(handle)).Status)
	}
}

func TestBadHandlesGetTheirStatusAndNoAttributes(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	for handle, want := range map[string]nfs3.Status{
		"": nfs3.StatusBadHandle, string(make([]byte, 65)): nfs3.StatusBadHandle, "gone": nfs3.StatusStale,
	} {
		assert.Equal(t, nfs3.WriteRes{Status: want}, r.Write(t.Context(), anyone, writeOf(handle, "x")))
		assert.Equal(t, nfs3.CommitRes{Status: want}, r.Commit(t.Context(), anyone, commitOf(handle)))
	}
}

func TestHookSeesTheCallerAndTheRange(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	who := nfsd.Credentials{Flavor: nfsd.AuthSys, UID: 5, Groups: []uint32{6}}
	r.Write(t.Context(), who, writeArgs)
	assert.Equal(t, nfsd.Request{Credentials: who, Object: r.Objects["a"], Offset: 1 << 32, Count: 5}, r.request)
	r.Commit(t.Context(), who, nfs3.CommitArgs{Handle: []byte("b"), Offset: 1, Count: 2})
	assert.Equal(t, nfsd.Request{Credentials: who, Object: r.Objects["b"], Commit: true, Offset: 1, Count: 2}, r.request)
}

// RFC 1813 §3.3.7 and §3.3.21: ERRORS. JUKEBOX is for any procedure (§2.6).
func TestEveryErrorBecomesAListedStatus(t *testing.T) {
	forCommit := []string{"NFS3ERR_IO", "NFS3ERR_STALE", "NFS3ERR_BADHANDLE", "NFS3ERR_SERVERFAULT", "NFS3ERR_JUKEBOX"}
	forWrite := append([]string{
		"NFS3ERR_ACCES", "NFS3ERR_FBIG", "NFS3ERR_DQUOT", "NFS3ERR_NOSPC", "NFS3ERR_ROFS", "NFS3ERR_INVAL",
	}, forCommit...)
	r := newRig(t, nfswrite.Options{})
	for _, err := range wiretest.Errors[nfs3.Status]() {
		r.refusal = fmt.Errorf("wrapped: %w", err)
		assert.Contains(t, forWrite, r.Write(t.Context(), anyone, writeOf("a", "x")).Status.Error(), "%v", err)
		assert.Contains(t, forCommit, r.Commit(t.Context(), anyone, commitOf("a")).Status.Error(), "%v", err)
		assert.NotEqual(t, nfs3.StatusJukebox, nfs3.StatusOf(fmt.Errorf("%w: %w", nfswrite.ErrLost, err)))
	}
}

func TestUndecodableArgumentsAreGarbage(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	longHandle := writeOf(string(make([]byte, 65)), "")
	for _, args := range [][]byte{
		nil, writeArgs.Append(nil)[:15], longHandle.Append(nil), wiretest.Hex(t, "ffffffff 00000000 00000000 00000000"),
	} {
		for _, serve := range []func(context.Context, []byte, nfsd.Credentials, []byte) ([]byte, error){r.AppendWrite, r.AppendCommit} {
			reply, err := serve(t.Context(), []byte("header"), anyone, args)
			require.ErrorIs(t, err, nfs3.ErrMalformed)
			assert.Equal(t, "header", string(reply))
		}
	}
}

func TestRawCallsAllocateNothingBeyondTheVolume(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	ctx, args, commit := t.Context(), writeOf("a", "hello"), commitOf("a")
	rawWrite, rawCommit, reply := args.Append(nil), commit.Append(nil), make([]byte, 0, 136)
	assert.InDelta(t,
		testing.AllocsPerRun(100, func() { _, _ = r.Volume.File("a").Write(ctx, 0, args.Data, nfswrite.Unstable) }),
		testing.AllocsPerRun(100, func() { reply, _ = r.AppendWrite(ctx, reply[:0], anyone, rawWrite) }), 0)
	assert.Len(t, reply, 136)
	require.Equal(t, nfs3.StatusOK, r.Commit(ctx, anyone, commit).Status)
	assert.Zero(t, testing.AllocsPerRun(100, func() { reply, _ = r.AppendCommit(ctx, reply[:0], anyone, rawCommit) }))
}

func TestLimitsAreTheVolumes(t *testing.T) {
	r := newRig(t, nfswrite.Options{MaxWrite: 4 << 20, MaxFileSize: 1 << 40})
	assert.Equal(t, nfsd.Limits{MaxWrite: 4 << 20, WriteMultiple: 4096, MaxFileSize: 1 << 40}, r.Limits())
}

func TestHandlerNeedsAVolumeAndResolve(t *testing.T) {
	r := newRig(t, nfswrite.Options{})
	_, err := nfs3.NewHandler(nil, nfs3.Options{Resolve: r.Resolve})
	require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
	_, err = nfs3.NewHandler(r.Volume, nfs3.Options{})
	require.ErrorContains(t, err, "Resolve is nil")
}

func TestStoreReturnsWCCAfterAFailureToo(t *testing.T) {
	failure := nfs3.WriteRes{Status: nfs3.StatusDQuot, WCC: wcc}
	store := nfs3.NewStore(func(context.Context, uint32, []byte) ([]byte, error) { return failure.Append(nil), nil }, []byte("a"))
	res, err := store.Write(t.Context(), 0, []byte("x"), nfswrite.Unstable)
	require.EqualError(t, err, "WRITE: NFS3ERR_DQUOT")
	assert.Equal(t, wcc, nfs3.MergeWCC(nfsd.Object{
		Type: nfsd.TypeRegular, Mode: 0o644, Nlink: 2, UID: 3, GID: 4, Major: 7, Minor: 8, FSID: 9, FileID: 10,
	}, res.WCC))
}
