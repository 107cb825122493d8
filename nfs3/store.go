package nfs3

import (
	"bytes"
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire"
)

// CallFunc makes one RPC call to [Program] and [Version], and returns the encoded
// result: what follows the RPC header of an accepted, successful reply. It is
// called concurrently. It must not use args after it returns, also when ctx ends.
//
// To have client.Writer wait and send the call again, as after a cut connection
// or a timeout, wrap nfswrite.ErrTemporary:
//
//	return nil, fmt.Errorf("%w: %w", nfswrite.ErrTemporary, err)
type CallFunc func(ctx context.Context, proc uint32, args []byte) (result []byte, err error)

// NewStore returns the Store of the remote file with the given handle.
//
// A status other than OK is an error that wraps a [Status], and so matches the
// error that it stands for. The errors of call are wrapped too. A reply's count
// and level are passed on as they came, for client.Writer to judge.
func NewStore(call CallFunc, handle []byte) nfswrite.Store {
	return &store{call: call, handle: bytes.Clone(handle)}
}

type store struct {
	call   CallFunc
	handle []byte
}

func (s *store) Write(ctx context.Context, offset uint64, data []byte, stable nfswrite.Stable) (nfswrite.WriteResult, error) {
	if stable > nfswrite.FileSync {
		return nfswrite.WriteResult{}, fmt.Errorf("WRITE: %w: %d", nfswrite.ErrInvalidLevel, stable)
	}
	data = data[:min(len(data), wire.MaxPayload)]
	args := WriteArgs{Handle: s.handle, Offset: offset, Count: uint32(len(data)), Stable: stable, Data: data}
	var res WriteRes
	if err := s.roundTrip(ctx, ProcWrite, args.Append, res.Decode); err != nil {
		return nfswrite.WriteResult{}, fmt.Errorf("WRITE: %w", err)
	}
	result := nfswrite.WriteResult{Count: res.Count, Committed: res.Committed, Verifier: res.Verifier, WCC: res.WCC.unmerge()}
	if res.Status != StatusOK {
		return result, fmt.Errorf("WRITE: %w", res.Status)
	}
	return result, nil
}

func (s *store) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	args := CommitArgs{Handle: s.handle, Offset: offset, Count: count}
	var res CommitRes
	if err := s.roundTrip(ctx, ProcCommit, args.Append, res.Decode); err != nil {
		return nfswrite.CommitResult{}, fmt.Errorf("COMMIT: %w", err)
	}
	result := nfswrite.CommitResult{Verifier: res.Verifier, WCC: res.WCC.unmerge()}
	if res.Status != StatusOK {
		return result, fmt.Errorf("COMMIT: %w", res.Status)
	}
	return result, nil
}

func (s *store) roundTrip(ctx context.Context, proc uint32, encode func([]byte) []byte, decode func([]byte) ([]byte, error)) error {
	if err := wire.CheckHandle(s.handle, MaxHandle); err != nil {
		return err
	}
	return wire.RoundTrip(ctx, s.call, proc, encode, decode)
}
