package nfs3

import (
	"context"
	"fmt"
	"io/fs"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Options configures a [Handler]. Its functions are called concurrently. Their
// errors become statuses by [StatusOf], within the list of the procedure.
type Options struct {
	// Resolve returns what a handle of 1 to 64 bytes names, and must not keep the
	// handle. It returns nfswrite.ErrStale for a file that is gone, and
	// nfswrite.ErrInvalidID for a handle that the server never made. It is required.
	Resolve func(ctx context.Context, handle []byte) (nfsd.Object, error)

	// Authorize may refuse a WRITE, also one of no bytes, or a COMMIT: usually with
	// fs.ErrPermission or nfswrite.ErrReadOnly. The default allows all. See
	// [nfsd.AuthorizeByMode].
	Authorize func(ctx context.Context, r nfsd.Request) error
}

// Handler answers WRITE and COMMIT from a Volume. It is safe for concurrent use,
// and keeps none of its arguments.
type Handler struct {
	gate wire.Gate
}

// NewHandler returns a Handler for v. Its error matches nfswrite.ErrInvalidOptions.
func NewHandler(v *nfswrite.Volume, opts Options) (*Handler, error) {
	gate := wire.Gate{Volume: v, Resolve: opts.Resolve, Authorize: opts.Authorize, MaxHandle: MaxHandle}
	if err := gate.Check(); err != nil {
		return nil, fmt.Errorf("nfs3: %w", err)
	}
	return &Handler{gate: gate}, nil
}

// Write answers a WRITE (RFC 1813 §3.3.7). One longer than wtmax is short. An
// unknown level, a count that is not the data's length, and anything but a regular
// file are INVAL. A failure has its wcc_data if the file was found.
func (h *Handler) Write(ctx context.Context, who nfsd.Credentials, args WriteArgs) WriteRes {
	r := nfsd.Request{Credentials: who, Offset: args.Offset, Count: uint64(args.Count)}
	found, err := h.gate.Admit(ctx, args.Handle, &r)
	if err == nil && r.Count != uint64(len(args.Data)) {
		err = fs.ErrInvalid
	}
	if err != nil {
		return WriteRes{Status: writeStatus(err), WCC: h.unchanged(ctx, r.Object, found)}
	}
	res, err := h.gate.Volume.File(r.Object.ID).Write(ctx, args.Offset, args.Data, args.Stable)
	return WriteRes{
		Status: writeStatus(err), WCC: MergeWCC(r.Object, res.WCC),
		Count: res.Count, Committed: res.Committed, Verifier: res.Verifier,
	}
}

// Commit answers a COMMIT (RFC 1813 §3.3.21). Any range is accepted. It fails only
// with STALE, BADHANDLE, SERVERFAULT, JUKEBOX or IO, so a full disk, a refusal and
// a file that is not regular are all IO.
func (h *Handler) Commit(ctx context.Context, who nfsd.Credentials, args CommitArgs) CommitRes {
	r := nfsd.Request{Credentials: who, Commit: true, Offset: args.Offset, Count: uint64(args.Count)}
	if found, err := h.gate.Admit(ctx, args.Handle, &r); err != nil {
		return CommitRes{Status: commitStatus(err), WCC: h.unchanged(ctx, r.Object, found)}
	}
	res, err := h.gate.Volume.File(r.Object.ID).Commit(ctx, args.Offset, args.Count)
	return CommitRes{Status: commitStatus(err), WCC: MergeWCC(r.Object, res.WCC), Verifier: res.Verifier}
}

// unchanged returns the wcc_data of a call that was refused.
func (h *Handler) unchanged(ctx context.Context, o nfsd.Object, found bool) WCC {
	if !found {
		return WCC{}
	}
	attr, err := h.gate.Attr(ctx, o)
	return MergeWCC(o, nfswrite.WCC{Before: attr, After: attr, HasBefore: err == nil, HasAfter: err == nil})
}

// AppendWrite is [Handler.Write] for raw WRITE3args: it appends WRITE3res, at most
// 136 bytes, to reply. A success allocates nothing if reply has room. The only
// error is [ErrMalformed], for GARBAGE_ARGS, and reply is then returned as it was.
func (h *Handler) AppendWrite(ctx context.Context, reply []byte, who nfsd.Credentials, args []byte) ([]byte, error) {
	var decoded WriteArgs
	if _, err := decoded.Decode(args); err != nil {
		return reply, err
	}
	res := h.Write(ctx, who, decoded)
	return res.Append(reply), nil
}

// AppendCommit is [Handler.Commit] for raw COMMIT3args, as [Handler.AppendWrite] is.
func (h *Handler) AppendCommit(ctx context.Context, reply []byte, who nfsd.Credentials, args []byte) ([]byte, error) {
	var decoded CommitArgs
	if _, err := decoded.Decode(args); err != nil {
		return reply, err
	}
	res := h.Commit(ctx, who, decoded)
	return res.Append(reply), nil
}

// Attr returns the attributes of o for GETATTR, LOOKUP, READDIRPLUS and the like.
// The size and times of a regular file are the Volume's, so they show every
// acknowledged write. Those of anything else are o.Attr.
func (h *Handler) Attr(ctx context.Context, o nfsd.Object) (Attr, error) {
	attr, err := h.gate.Attr(ctx, o)
	if err != nil {
		return Attr{}, err
	}
	return Merge(o, attr), nil
}

// Limits returns the Volume's limits, for FSINFO. A server whose transport takes
// less may advertise a lower wtmax.
func (h *Handler) Limits() nfsd.Limits { return h.gate.Limits() }
