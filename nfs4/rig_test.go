package nfs4_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/nfs4"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const lease = 90 * time.Second

var (
	anonymous nfs4.Stateid
	mandatory = nfs4.StateOptions{MandatoryLocks: true}
)

// rig is a server whose grace period is over, unless its options name one.
type rig struct {
	*wiretest.Rig
	*nfs4.State
	t       testing.TB
	handler *nfs4.Handler
	minor   uint32
}

func newRig(t testing.TB, opts nfs4.StateOptions, volume nfswrite.Options) *rig {
	r := &rig{Rig: wiretest.New(t, volume, 0), t: t}
	r.restart(opts)
	return r
}

func (r *rig) restart(opts nfs4.StateOptions) {
	var err error
	r.State, err = nfs4.NewState(opts)
	require.NoError(r.t, err)
	if opts.Grace == 0 {
		r.EndGrace()
	}
	r.handler, err = nfs4.NewHandler(r.Volume, nfs4.Options{Resolve: r.Resolve, State: r.State})
	require.NoError(r.t, err)
}

// run gives test a rig under a fake clock.
func run(t *testing.T, opts nfs4.StateOptions, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, opts, nfswrite.Options{})) })
}

func (r *rig) writeTo(ctx context.Context, handle string, id nfs4.Stateid, offset uint64, data string) nfs4.Status {
	args := nfs4.WriteArgs{Stateid: id, Offset: offset, Data: []byte(data)}
	return r.handler.Write(ctx, nfs4.Compound{Minor: r.minor, Handle: []byte(handle)}, args).Status
}

// expect writes to file "a", and checks that a refusal changes nothing.
func (r *rig) expect(want nfs4.Status, id nfs4.Stateid, offset uint64, data string) {
	r.t.Helper()
	before := r.Attr("a")
	require.Equal(r.t, want.Error(), r.writeTo(r.t.Context(), "a", id, offset, data).Error())
	if want != nfs4.StatusOK {
		require.Equal(r.t, before, r.Attr("a"))
	}
}

// expectAny does so with some bytes and with none.
func (r *rig) expectAny(want nfs4.Status, id nfs4.Stateid) {
	r.t.Helper()
	r.expect(want, id, 0, "data")
	r.expect(want, id, 0, "")
}

func (r *rig) read(id nfs4.Stateid, offset, length uint64) error {
	hold, err := r.BeginIO(r.t.Context(), nfs4.IO{File: "a", Stateid: id, Offset: offset, Length: length, Read: true})
	if err == nil {
		hold.Release()
	}
	return err
}

func (r *rig) client(name string) nfs4.ClientID {
	id, confirm, err := r.SetClientID(nfs4.Client{Name: name})
	require.NoError(r.t, err)
	require.NoError(r.t, r.ConfirmClientID(id, confirm, ""))
	return id
}

// user is the client's side of one owner on one file. It keeps the seqid.
type user struct {
	nfs4.Ref
	nfs4.Owner
	r       *rig
	ctx     context.Context
	reclaim bool
	parent  *user // the open-owner of a lock-owner
}

func (r *rig) owner(c nfs4.ClientID, name string) *user {
	return &user{Ref: nfs4.Ref{File: "a", Seqid: 1}, Owner: nfs4.Owner{Client: c, Name: name}, r: r, ctx: r.t.Context()}
}

// user returns an open-owner of a new client.
func (r *rig) user(name string) *user { return r.owner(r.client(name), name) }

func (u *user) locker(name string) *user {
	l := u.r.owner(u.Client, name)
	l.parent, l.File = u, u.File
	return l
}

func (u *user) took(id nfs4.Stateid, err error) error {
	switch nfs4.StatusOf(err) {
	case nfs4.StatusOK:
		u.Stateid = id
	case nfs4.StatusResource, nfs4.StatusBadSeqid, nfs4.StatusBadStateid:
		return err
	}
	u.Seqid++
	return err
}

func (u *user) openArgs(access, deny nfs4.Share) nfs4.OpenArgs {
	return nfs4.OpenArgs{Owner: u.Owner, Seqid: u.Seqid, Access: access, Deny: deny, Reclaim: u.reclaim}
}

func (u *user) target() (nfs4.OpenTarget, error) { return nfs4.OpenTarget{File: u.File}, nil }

func (u *user) tryOpen(access, deny nfs4.Share) error {
	res, err := u.r.Open(u.ctx, u.openArgs(access, deny), u.target)
	if u.took(res.Stateid, err) == nil && res.Confirm {
		return u.took(u.r.ConfirmOpen(u.ctx, u.Ref))
	}
	return err
}

func (u *user) open(access, deny nfs4.Share) *user {
	u.r.t.Helper()
	require.NoError(u.r.t, u.tryOpen(access, deny))
	return u
}

func (u *user) close() error { return u.took(u.r.CloseOpen(u.ctx, u.Ref)) }

func (u *user) lockArgs(t nfs4.LockType, offset, length uint64) nfs4.LockArgs {
	args := nfs4.LockArgs{Ref: u.Ref, LockRange: nfs4.LockRange{Type: t, Offset: offset, Length: length}, Reclaim: u.reclaim}
	if u.Stateid == anonymous {
		args.Ref, args.NewOwner, args.NewSeqid = u.parent.Ref, &u.Owner, u.Seqid
	}
	return args
}

func (u *user) tryLock(t nfs4.LockType, offset, length uint64) error {
	args := u.lockArgs(t, offset, length)
	id, err := u.r.Lock(u.ctx, args)
	if args.NewOwner != nil {
		_ = u.parent.took(u.parent.Stateid, err)
	}
	return u.took(id, err)
}

func (u *user) lock(t nfs4.LockType, offset, length uint64) *user {
	u.r.t.Helper()
	require.NoError(u.r.t, u.tryLock(t, offset, length))
	return u
}

func (u *user) unlock(offset, length uint64) error {
	return u.took(u.r.Unlock(u.ctx, u.Ref, offset, length))
}

// lockerOf returns a lock-owner of a new client that has the file open.
func (r *rig) lockerOf(name string) *user { return r.user(name).open(nfs4.ShareBoth, 0).locker(name) }
