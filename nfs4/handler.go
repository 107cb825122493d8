package nfs4

import (
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Options configures a [Handler]. Its functions are called concurrently. Their
// errors become statuses by [StatusOf], within the list of the operation.
type Options struct {
	// Resolve returns what a handle of 1 to 128 bytes names, and must not keep the
	// handle. It returns nfswrite.ErrStale for a file that is gone, and
	// nfswrite.ErrInvalidID for a handle that the server never made. It is required.
	Resolve func(ctx context.Context, handle []byte) (nfsd.Object, error)

	// Authorize may refuse a WRITE, also one of no bytes, or a COMMIT: usually with
	// fs.ErrPermission or nfswrite.ErrReadOnly. The default allows all. See
	// [nfsd.AuthorizeByMode].
	Authorize func(ctx context.Context, r nfsd.Request) error

	// State checks the stateid of each WRITE that Authorize allows. It is required.
	State Checker

	// BeforeWrite, if not nil, runs once Authorize and State have both allowed a
	// WRITE, and may still refuse it. Put here what a refused WRITE must not do, such
	// as clearing the set-user-id bit.
	BeforeWrite func(ctx context.Context, r nfsd.Request) error
}

// Compound is what an operation takes from the COMPOUND that it is part of.
type Compound struct {
	// Minor is the minor version. Above 0, the rules are those of RFC 8881.
	Minor uint32
	// Credentials says who made the call.
	Credentials nfsd.Credentials
	// Handle is the current filehandle, or empty for none. It is never changed.
	Handle []byte
}

// Handler answers WRITE and COMMIT from a Volume. It is safe for concurrent use,
// and keeps none of its arguments. It can share its Volume with an nfs3.Handler.
type Handler struct {
	gate     wire.Gate
	state    Checker
	before   func(context.Context, nfsd.Request) error
	maxWrite int
}

// NewHandler returns a Handler for v. Its error matches nfswrite.ErrInvalidOptions.
func NewHandler(v *nfswrite.Volume, opts Options) (*Handler, error) {
	gate := wire.Gate{Volume: v, Resolve: opts.Resolve, Authorize: opts.Authorize, MaxHandle: MaxHandle}
	if err := gate.Check(); err != nil {
		return nil, fmt.Errorf("nfs4: %w", err)
	}
	if opts.State == nil {
		return nil, fmt.Errorf("nfs4: %w: State is nil; NewState makes one", nfswrite.ErrInvalidOptions)
	}
	return &Handler{gate: gate, state: opts.State, before: opts.BeforeWrite, maxWrite: int(gate.Limits().MaxWrite)}, nil
}

// Write answers a WRITE (RFC 7530 §16.36, RFC 8881 §18.32). One longer than
// maxwrite is short, and an unknown level is INVAL. A directory is ISDIR. Other
// types are INVAL in minor version 0, and SYMLINK or WRONG_TYPE after it.
func (h *Handler) Write(ctx context.Context, c Compound, args WriteArgs) WriteRes {
	r := nfsd.Request{Credentials: c.Credentials, Offset: args.Offset, Count: uint64(len(args.Data))}
	if err := h.admit(ctx, c.Handle, &r); err != nil {
		return WriteRes{Status: writeStatus(err, c.Minor, r.Object.Type)}
	}
	data := args.Data[:min(len(args.Data), h.maxWrite)]
	hold, err := h.state.BeginIO(ctx, IO{
		File: r.Object.ID, Stateid: args.Stateid, Offset: args.Offset, Length: uint64(len(data)), Minor: c.Minor,
	})
	if err != nil {
		return WriteRes{Status: writeStatus(err, c.Minor, nfsd.TypeRegular)}
	}
	defer hold.Release()
	if h.before != nil {
		if err := h.before(ctx, r); err != nil {
			return WriteRes{Status: writeStatus(err, c.Minor, nfsd.TypeRegular)}
		}
	}
	res, err := h.gate.Volume.File(r.Object.ID).Write(ctx, args.Offset, data, args.Stable)
	if err != nil {
		return WriteRes{Status: writeStatus(err, c.Minor, nfsd.TypeRegular)}
	}
	return WriteRes{Count: res.Count, Committed: res.Committed, Verifier: res.Verifier}
}

// Commit answers a COMMIT (RFC 7530 §16.3, RFC 8881 §18.3). Any range is accepted.
// Neither RFC lists NOSPC or DQUOT for it, so those are IO.
func (h *Handler) Commit(ctx context.Context, c Compound, args CommitArgs) CommitRes {
	r := nfsd.Request{Credentials: c.Credentials, Commit: true, Offset: args.Offset, Count: uint64(args.Count)}
	if err := h.admit(ctx, c.Handle, &r); err != nil {
		return CommitRes{Status: commitStatus(err, c.Minor, r.Object.Type)}
	}
	res, err := h.gate.Volume.File(r.Object.ID).Commit(ctx, args.Offset, args.Count)
	return CommitRes{Status: commitStatus(err, c.Minor, nfsd.TypeRegular), Verifier: res.Verifier}
}

func (h *Handler) admit(ctx context.Context, handle []byte, r *nfsd.Request) error {
	if len(handle) == 0 {
		return StatusNoFileHandle
	}
	_, err := h.gate.Admit(ctx, handle, r)
	return err
}

// AppendWrite is [Handler.Write] for the raw WRITE4args at the start of args. It
// appends WRITE4res to reply, and returns the bytes after the arguments, and the
// status: any but OK ends the COMPOUND. Arguments that cannot be decoded are
// BADXDR. A success allocates nothing if reply has room for 20 bytes.
func (h *Handler) AppendWrite(ctx context.Context, reply []byte, c Compound, args []byte) (out, rest []byte, status Status) {
	var decoded WriteArgs
	res := WriteRes{Status: StatusBadXDR}
	rest, err := decoded.Decode(args)
	if err == nil {
		res = h.Write(ctx, c, decoded)
	}
	return res.Append(reply), rest, res.Status
}

// AppendCommit is [Handler.Commit] for raw COMMIT4args, as [Handler.AppendWrite] is.
func (h *Handler) AppendCommit(ctx context.Context, reply []byte, c Compound, args []byte) (out, rest []byte, status Status) {
	var decoded CommitArgs
	res := CommitRes{Status: StatusBadXDR}
	rest, err := decoded.Decode(args)
	if err == nil {
		res = h.Commit(ctx, c, decoded)
	}
	return res.Append(reply), rest, res.Status
}

// Attr returns the size, times and change attribute of o, for GETATTR and READDIR.
// Those of a regular file are the Volume's, so they show every acknowledged write.
// Those of anything else are o.Attr.
func (h *Handler) Attr(ctx context.Context, o nfsd.Object) (nfswrite.Attr, error) {
	return h.gate.Attr(ctx, o)
}

// Limits returns the Volume's limits, for the attributes maxwrite and maxfilesize.
func (h *Handler) Limits() nfsd.Limits { return h.gate.Limits() }
