package writeback

import (
	"context"
	"errors"
	"io/fs"
	"math/bits"
	"runtime"
	"syscall"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// limits is what is known about the writes that the inner file would take.
type limits struct {
	writable   bool
	probeAbove uint64 // a write that ends above it may be too big
	hitLimit   bool   // a flush was too big, so nothing more is taken on trust
}

// trustedUpTo guesses how far a file that reaches size can grow. File systems end
// at a power of two, or a block below one, and none below 2 GiB.
func trustedUpTo(size uint64) uint64 {
	const largestBlock = 64 << 10
	return max(size, uint64(1)<<max(bits.Len64(size), 31)-largestBlock)
}

// admit refuses a write that is known never to be flushable. It may release mu.
func (f *file) admit(ctx context.Context, src sparse.Extent) error {
	for !f.writable || src.End() > f.probeAbove {
		switch {
		case f.turn == nobody:
			return f.probe(ctx, src)
		case f.turn == forSync && (!f.hitLimit || src.End() <= f.probeAbove):
			return nil // only a write that has good cause to fail waits for a Sync
		}
		if err := f.awaitTurn(ctx); err != nil {
			return err
		}
	}
	return nil
}

// probe tries the inner file. A failure that may pass is left for the flush to
// meet. It releases mu.
func (f *file) probe(ctx context.Context, src sparse.Extent) error {
	f.turn = forProbe
	defer f.endTurn()
	far := src.End() > f.probeAbove
	err := f.changeInner(ctx, func(innerSize uint64) error {
		if !far {
			return f.inner.SetAttr(ctx, backend.Update{Resize: true, Size: innerSize})
		}
		_, err := f.inner.WriteAt(ctx, src.Data[len(src.Data)-1:], src.End()-1)
		return err
	})
	if tooBig(err) || unwritable(err) {
		return err
	}
	f.writable = true
	if far && err == nil {
		if f.probeAbove = src.End(); !f.hitLimit {
			f.probeAbove = trustedUpTo(src.End())
		}
	}
	return ctx.Err()
}

func tooBig(err error) bool {
	const windowsFileTooLarge = syscall.Errno(223)
	return isLasting(err, backend.ErrTooBig, syscall.EFBIG) ||
		runtime.GOOS == "windows" && isLasting(err, windowsFileTooLarge)
}

func unwritable(err error) bool {
	return isLasting(err, backend.ErrReadOnly, backend.ErrFenced, fs.ErrPermission, syscall.EROFS, syscall.EBADF)
}

func isLasting(err error, causes ...error) bool {
	for _, cause := range causes {
		if errors.Is(err, cause) {
			return !errors.Is(err, backend.ErrTemporary)
		}
	}
	return false
}
