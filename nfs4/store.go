package nfs4

import (
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire"
)

// CallFunc sends a COMPOUND that sets the current filehandle and then runs op,
// [OpWrite] or [OpCommit], with the encoded args. It returns that operation's
// encoded result, from its status on. If an earlier operation fails, it returns
// that [Status] as the error. It is called concurrently. It must not use args
// after it returns, also when ctx ends.
//
// To have client.Writer wait and send the call again, as after a cut connection
// or once the open has been reclaimed, wrap nfswrite.ErrTemporary:
//
//	return nil, fmt.Errorf("%w: %w", nfswrite.ErrTemporary, err)
type CallFunc func(ctx context.Context, op uint32, args []byte) (result []byte, err error)

// NewStore returns the Store of a remote file. stateid is called before each
// WRITE, concurrently, for the delegation, lock or open stateid to send (RFC 7530
// §9.1.4.5). If it is nil, the anonymous stateid is sent.
//
// A status other than OK is an error that wraps a [Status], and so matches the
// error that it stands for. The errors of call are wrapped too. A reply's count
// and level are passed on as they came, for client.Writer to judge. NFSv4 sends no
// WCC.
func NewStore(call CallFunc, stateid func() Stateid) nfswrite.Store {
	return &store{call: call, stateid: stateid}
}

type store struct {
	call    CallFunc
	stateid func() Stateid
}

func (s *store) Write(ctx context.Context, offset uint64, data []byte, stable nfswrite.Stable) (nfswrite.WriteResult, error) {
	if stable > nfswrite.FileSync {
		return nfswrite.WriteResult{}, fmt.Errorf("WRITE: %w: %d", nfswrite.ErrInvalidLevel, stable)
	}
	args := WriteArgs{Offset: offset, Stable: stable, Data: data[:min(len(data), wire.MaxPayload)]}
	if s.stateid != nil {
		args.Stateid = s.stateid()
	}
	var res WriteRes
	err := wire.RoundTrip(ctx, s.call, OpWrite, args.Append, res.Decode)
	if err == nil && res.Status != StatusOK {
		err = res.Status
	}
	if err != nil {
		return nfswrite.WriteResult{}, fmt.Errorf("WRITE: %w", err)
	}
	return nfswrite.WriteResult{Count: res.Count, Committed: res.Committed, Verifier: res.Verifier}, nil
}

func (s *store) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	args := CommitArgs{Offset: offset, Count: count}
	var res CommitRes
	err := wire.RoundTrip(ctx, s.call, OpCommit, args.Append, res.Decode)
	if err == nil && res.Status != StatusOK {
		err = res.Status
	}
	if err != nil {
		return nfswrite.CommitResult{}, fmt.Errorf("COMMIT: %w", err)
	}
	return nfswrite.CommitResult{Verifier: res.Verifier}, nil
}
