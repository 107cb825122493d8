package writeback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

var errCrashed = errors.New("the write-back buffer was dropped during a sync")

// maxRetryRanges bounds pending.retry. Beyond it, the retry covers the file.
const maxRetryRanges = 4096

// flush is one Sync: what it took from the file, and how far it got.
type flush struct {
	buffers sparse.Map
	ranges  []backend.Range
	level   backend.Stable

	recut    *backend.Update // a truncate to do again first
	size     uint64          // the least size to leave
	times    backend.Update
	newTimes bool // it makes changed times durable

	innerSize uint64
	reached   uint64 // every byte below this was taken by the inner file
}

func (f *file) Sync(ctx context.Context, ranges []backend.Range, level backend.Stable) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.takeTurn(ctx, forSync); err != nil {
		return err
	}
	defer f.endTurn()
	crashes := f.crashes
	s := f.take(ranges, level)

	var err error
	if s.buffers.Bytes() > 0 || s.newTimes {
		err = f.changeInner(ctx, func(innerSize uint64) error {
			s.innerSize = innerSize
			return f.writeOut(ctx, s)
		})
	}
	overLimit := tooBig(err)
	if err == nil {
		err = f.unlocked(func() error { return f.inner.Sync(ctx, s.ranges, s.level) })
	}

	f.flushing = nil
	switch {
	case crashes != f.crashes:
		return errCrashed
	case err == nil:
		f.retry = nil
		f.attrSet, f.cut, f.recut = false, false, false
		f.atime = time.Time{}
		return nil
	}
	f.giveBack(s)
	f.writable = f.writable && !unwritable(err)
	if overLimit {
		return f.dropExcess(s, err)
	}
	return backend.Held(err)
}

// take moves the buffers that a Sync must write out of dirty.
func (f *file) take(ranges []backend.Range, level backend.Stable) *flush {
	s := &flush{ranges: union(ranges, f.retry), level: level, times: backend.Update{Atime: f.atime, Mtime: f.mtime}}
	// A truncate can be done again only while every later write is still held. So
	// it must be durable by the time that the first of them is dropped.
	if f.attrSet {
		s.level = backend.FileSync
	}
	if f.recut {
		s.recut = &backend.Update{Resize: true, Size: f.cutAt}
	}
	if s.level == backend.FileSync {
		s.size, s.newTimes, f.timesDirty = f.size, f.timesDirty, false
	}
	for _, r := range s.ranges {
		f.dirty.Move(r, &s.buffers)
	}
	f.flushing = &s.buffers
	return s
}

// writeOut passes s to the inner file. It is called without mu.
func (f *file) writeOut(ctx context.Context, s *flush) error {
	if s.recut != nil {
		if err := f.inner.SetAttr(ctx, *s.recut); err != nil {
			return err
		}
		s.innerSize = s.recut.Size
	}
	for e, ok := f.nextRun(s); ok; e, ok = f.nextRun(s) {
		n, err := f.inner.WriteAt(ctx, e.Data, e.Start)
		if err == nil && n != len(e.Data) {
			err = io.ErrShortWrite
		}
		s.reached = e.Start + uint64(max(n, 0))
		if n > 0 {
			s.innerSize = max(s.innerSize, s.reached)
		}
		if err != nil {
			return err
		}
	}
	s.reached = s.innerSize
	if s.size > s.innerSize {
		if err := f.inner.SetAttr(ctx, backend.Update{Resize: true, Size: s.size}); err != nil {
			return err
		}
	}
	if s.times == (backend.Update{}) {
		return nil
	}
	// Only a file's owner may set its times, and others may write to it.
	if err := f.inner.SetAttr(ctx, s.times); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// nextRun merges in place, so that a flush needs no memory beyond its buffers.
func (f *file) nextRun(s *flush) (sparse.Extent, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.backend.merges <- struct{}{}
	defer func() { <-f.backend.merges }()
	return s.buffers.Join(s.reached)
}

// giveBack undoes take after a failure, which may have cost the inner file all
// that it had not synced. Newer writes stay on top.
func (f *file) giveBack(s *flush) {
	f.dirty.Move(sparse.All, &s.buffers)
	f.dirty = s.buffers
	f.timesDirty = f.timesDirty || s.newTimes
	f.recut = f.cut
	if f.retry = s.ranges; len(f.retry) > maxRetryRanges {
		f.retry = []backend.Range{{End: backend.MaxSize}}
	}
}

// dropExcess gives up the bytes that the inner file is too small for. Held, they
// would fail every Sync for ever.
func (f *file) dropExcess(s *flush, cause error) error {
	f.dirty.Move(backend.Range{Start: s.reached, End: backend.MaxSize}, nil)
	f.size = min(f.size, max(s.innerSize, f.dirty.End()))
	f.probeAbove, f.hitLimit = s.innerSize, true
	f.shrinks++
	return fmt.Errorf("dropped the buffered data from offset %d: %w", s.reached, backend.Lost(cause))
}

// union returns sorted, disjoint ranges that share no memory with a or b.
func union(a, b []backend.Range) []backend.Range {
	all := slices.Concat(a, b)
	slices.SortFunc(all, func(x, y backend.Range) int { return cmp.Compare(x.Start, y.Start) })
	merged := all[:0]
	for _, r := range all {
		if last := len(merged) - 1; last >= 0 && r.Start <= merged[last].End {
			merged[last].End = max(merged[last].End, r.End)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}
