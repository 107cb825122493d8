package writeback

import (
	"context"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// file is an open file. A reader sees dirty, laid over flushing, laid over the
// inner file as far as an unsynced truncate left it.
type file struct {
	backend *Backend
	id      backend.ID
	inner   backend.File

	mu sync.Mutex // guards all that follows; never held during a call on inner
	pending
	limits
	innerTimes
	turn     turn
	turnEnds chan struct{}
	crashes  uint64
	shrinks  uint64 // crashes and resizes, which spoil a read that they overlap
	closed   bool
}

// pending is what the inner file may not have, and so what a crash drops.
type pending struct {
	dirty    sparse.Map
	flushing *sparse.Map     // the running Sync's buffers, which no write touches
	retry    []backend.Range // what failed syncs were asked for

	size      uint64 // the least size of the file
	sizeExact bool   // the inner file's size no longer counts

	atime, mtime, ctime time.Time // zero where the inner file's counts
	timesDirty          bool      // changed since the last Sync at FileSync began

	attrSet bool   // a SetAttr is not yet durable
	cut     bool   // that includes a resize
	cutAt   uint64 // the smallest size among those resizes
	recut   bool   // the inner file may have lost them
}

// turn says who may change the inner file. One at a time does: the inner SetAttr
// must overlap no other change, and a loss is reported only to one call.
type turn int

const (
	nobody turn = iota
	forProbe
	forSetAttr
	forSync
)

// awaitTurn releases mu until the current turn or ctx ends.
func (f *file) awaitTurn(ctx context.Context) error {
	if f.turnEnds == nil {
		f.turnEnds = make(chan struct{})
	}
	ends := f.turnEnds
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-ends:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// takeTurn may release mu. After success the caller must call endTurn.
func (f *file) takeTurn(ctx context.Context, t turn) error {
	for f.turn != nobody {
		if err := f.awaitTurn(ctx); err != nil {
			return err
		}
	}
	if f.closed {
		return fs.ErrClosed
	}
	f.turn = t
	return nil
}

func (f *file) endTurn() {
	f.turn = nobody
	if f.turnEnds != nil {
		close(f.turnEnds)
		f.turnEnds = nil
	}
}

// unlocked releases mu around call.
func (f *file) unlocked(call func() error) error {
	f.mu.Unlock()
	defer f.mu.Lock()
	return call()
}

func (f *file) WriteAt(ctx context.Context, p []byte, offset uint64) (int, error) {
	if f.backend.traits.ReadOnly {
		return 0, backend.Held(backend.ErrReadOnly)
	}
	if err := sparse.CheckEnd(offset, len(p), f.backend.maxFileSize()); err != nil || len(p) == 0 {
		return 0, err
	}
	src := sparse.Extent{Start: offset, Data: p}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return 0, fs.ErrClosed
	}
	if err := f.admit(ctx, src); err != nil {
		return 0, backend.Held(err)
	}
	f.dirty.Write(src)
	f.size = max(f.size, src.End())
	f.mtime = f.touch()
	return len(p), nil
}

func (f *file) ReadAt(ctx context.Context, p []byte, offset uint64) (int, error) {
	dst := sparse.Extent{Start: offset, Data: p[:min(uint64(len(p)), backend.MaxSize-min(offset, backend.MaxSize))]}
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		for f.turn == forSetAttr {
			if err := f.awaitTurn(ctx); err != nil {
				return 0, err
			}
		}
		shrinks := f.shrinks
		size, err := f.read(ctx, dst)
		if err != nil {
			return 0, err
		}
		if shrinks != f.shrinks {
			continue
		}
		if left := (backend.Range{Start: offset, End: size}).Len(); left < uint64(len(p)) {
			return int(left), io.EOF
		}
		return len(p), nil
	}
}

// read fills dst, and returns the file's size if that is within dst. It takes
// from the buffers first: by the time that the inner file has been read, a Sync
// may have dropped them. It releases mu.
func (f *file) read(ctx context.Context, dst sparse.Extent) (size uint64, err error) {
	clear(dst.Data)
	stored := dst.Range()
	if f.cut {
		stored = stored.Intersect(backend.Range{End: f.cutAt})
	}
	gaps := f.dirty.Gaps(nil, stored)
	if f.flushing != nil {
		f.flushing.Read(dst)
		var left []backend.Range
		for _, gap := range gaps {
			left = f.flushing.Gaps(left, gap)
		}
		gaps = left
	}
	f.dirty.Read(dst)

	size, exact := f.size, f.sizeExact
	if len(gaps) == 0 {
		return size, nil
	}
	err = f.unlocked(func() error {
		end, err := f.readGaps(ctx, dst, gaps)
		if !exact {
			size = max(size, end)
		}
		return err
	})
	return size, err
}

// readGaps fills the gaps of dst with one inner read, and returns the end of what
// that found, or zero.
func (f *file) readGaps(ctx context.Context, dst sparse.Extent, gaps []backend.Range) (uint64, error) {
	span := backend.Range{Start: gaps[0].Start, End: gaps[len(gaps)-1].End}
	got := sparse.Extent{Start: span.Start, Data: dst.Slice(span)}
	if len(gaps) > 1 {
		got.Data = make([]byte, span.Len())
	}
	n, err := f.inner.ReadAt(ctx, got.Data, got.Start)
	if err != nil && err != io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
		return 0, err
	}
	clear(got.Data[n:]) // a reader may use all of it as scratch space
	if len(gaps) > 1 {
		for _, gap := range gaps {
			copy(dst.Slice(gap), got.Slice(gap))
		}
	}
	if n == 0 {
		return 0, nil
	}
	return got.Start + uint64(n), nil
}

func (f *file) Close() error {
	f.backend.forget(f)
	f.drop()
	f.mu.Lock()
	f.closed = true
	f.mu.Unlock()
	return f.inner.Close()
}

func (f *file) drop() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pending = pending{}
	f.crashes++
	f.shrinks++
}
