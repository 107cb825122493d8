// Package retrytest is a small NFS client with a bug, the same client without
// it, and the test that tells them apart. Run it with
//
//	go test -v ./examples/retrytest
package retrytest

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/nfswrite/nfswrite"
)

const (
	writeSize = 4096
	maxTries  = 8
)

var errUnsteady = errors.New("the server keeps restarting")

// WrongUpload writes data to the start of a file. It looks careful, but compares
// the COMMIT's verifier only with that of the last WRITE, and so misses a restart
// between two WRITEs.
func WrongUpload(ctx context.Context, store nfswrite.Store, data []byte) error {
	return upload(ctx, store, data, func(writes []nfswrite.Verifier, commit nfswrite.Verifier) bool {
		return len(writes) > 0 && writes[len(writes)-1] != commit
	})
}

// Upload is the fix: every WRITE must have the COMMIT's verifier.
func Upload(ctx context.Context, store nfswrite.Store, data []byte) error {
	return upload(ctx, store, data, func(writes []nfswrite.Verifier, commit nfswrite.Verifier) bool {
		return slices.ContainsFunc(writes, func(write nfswrite.Verifier) bool { return write != commit })
	})
}

// lossTest reports whether the server may have lost some of the writes.
type lossTest func(writes []nfswrite.Verifier, commit nfswrite.Verifier) bool

// upload writes and commits data until mayBeLost is content.
func upload(ctx context.Context, store nfswrite.Store, data []byte, mayBeLost lossTest) error {
	for range maxTries {
		writes, err := writeAll(ctx, store, data)
		if err != nil {
			return err
		}
		commit, err := retry(ctx, func() (nfswrite.CommitResult, error) { return store.Commit(ctx, 0, 0) })
		if err != nil || !mayBeLost(writes, commit.Verifier) {
			return err
		}
	}
	return errUnsteady
}

// writeAll sends data as UNSTABLE, and returns the verifier of each reply.
func writeAll(ctx context.Context, store nfswrite.Store, data []byte) (verifiers []nfswrite.Verifier, err error) {
	for offset := 0; offset < len(data); {
		part := data[offset:min(offset+writeSize, len(data))]
		res, err := retry(ctx, func() (nfswrite.WriteResult, error) {
			return store.Write(ctx, uint64(offset), part, nfswrite.Unstable)
		})
		switch {
		case err != nil:
			return nil, err
		case res.Count == 0 || res.Count > uint32(len(part)):
			return nil, io.ErrShortWrite
		}
		verifiers = append(verifiers, res.Verifier)
		offset += int(res.Count)
	}
	return verifiers, nil
}

// retry repeats a call that fails for a passing cause. Under the checker, the
// waits take no real time.
func retry[Result any](ctx context.Context, call func() (Result, error)) (Result, error) {
	for try := 1; ; try++ {
		res, err := call()
		if !errors.Is(err, nfswrite.ErrTemporary) || try == maxTries {
			return res, err
		}
		select {
		case <-time.After(time.Second << try):
		case <-ctx.Done():
			return res, ctx.Err()
		}
	}
}
