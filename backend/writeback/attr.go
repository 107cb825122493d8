package writeback

import (
	"context"
	"time"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// innerTimes tells the caller's own changes to the inner file from this package's.
type innerTimes struct {
	seen    backend.Attr // the inner file after the last change known
	changes uint64       // odd while this package is changing the inner file
}

// touch sets ctime, and returns the time.
func (f *file) touch() time.Time {
	now := time.Now().Round(0)
	if now.After(f.ctime) {
		f.ctime = now
	}
	f.timesDirty = true
	return now
}

func (f *file) Stat(ctx context.Context) (backend.Attr, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	attr, err := f.statInner(ctx)
	if err != nil {
		return backend.Attr{}, err
	}
	if f.sizeExact || f.size > attr.Size {
		attr.Size = f.size
	}
	buffered := f.dirty.Bytes()
	if f.flushing != nil {
		buffered += f.flushing.Bytes()
	}
	attr.Used = max(attr.Used, min(attr.Used+buffered, attr.Size))
	override(&attr.Atime, f.atime)
	override(&attr.Mtime, f.mtime)
	override(&attr.Ctime, f.ctime)
	return attr, nil
}

func override(t *time.Time, with time.Time) {
	if !with.IsZero() {
		*t = with
	}
}

// statInner returns the inner file's attributes, and takes note if somebody else
// has changed them. It releases mu.
func (f *file) statInner(ctx context.Context) (attr backend.Attr, err error) {
	changes := f.changes
	err = f.unlocked(func() error {
		attr, err = f.inner.Stat(ctx)
		return err
	})
	if err != nil || changes != f.changes || changes%2 == 1 || !attr.Ctime.After(f.seen.Ctime) {
		return attr, err
	}
	if !f.ctime.IsZero() && !f.seen.Ctime.IsZero() {
		// The inner clock may be coarser than ours, and so behind it.
		if f.ctime = f.ctime.Add(1); attr.Ctime.After(f.ctime) {
			f.ctime = attr.Ctime
		}
		if !attr.Mtime.Equal(f.seen.Mtime) && !f.timesDirty && f.dirty.Bytes() == 0 && f.turn == nobody {
			f.mtime = time.Time{}
		}
	}
	f.seen = attr
	return attr, nil
}

// changeInner runs change, giving it the inner file's size, and keeps what it does
// to the inner times from showing. The caller has the turn. It releases mu.
func (f *file) changeInner(ctx context.Context, change func(innerSize uint64) error) error {
	before, err := f.statInner(ctx)
	if err != nil {
		return err
	}
	var after backend.Attr
	f.changes++
	err = f.unlocked(func() error {
		err := change(before.Size)
		if attr, statErr := f.inner.Stat(ctx); statErr == nil {
			after = attr
		}
		return err
	})
	f.changes++
	f.seen = after
	f.recut = f.recut || err != nil && f.cut
	return err
}

// SetAttr goes to the inner file at once, and is remembered until it is durable.
func (f *file) SetAttr(ctx context.Context, update backend.Update) error {
	if f.backend.traits.ReadOnly {
		return backend.Held(backend.ErrReadOnly)
	}
	if update.Resize {
		if err := sparse.CheckEnd(update.Size, 0, f.backend.maxFileSize()); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.takeTurn(ctx, forSetAttr); err != nil {
		return err
	}
	defer f.endTurn()
	f.shrinks++

	var oldSize uint64
	err := f.changeInner(ctx, func(innerSize uint64) error {
		oldSize = innerSize
		return f.inner.SetAttr(ctx, update)
	})
	switch {
	case err == nil:
		f.remember(update)
	case update.Resize && update.Size < oldSize && f.seen.Size == update.Size && !f.seen.Ctime.IsZero():
		// It failed after cutting the inner file. Half a truncate would show as zeros.
		f.remember(backend.Update{Resize: true, Size: update.Size})
		f.recut = true
	}
	return backend.Held(err)
}

func (f *file) remember(update backend.Update) {
	now := f.touch()
	f.attrSet = true
	if update.Resize {
		f.dirty.Move(backend.Range{Start: update.Size, End: backend.MaxSize}, nil)
		f.size, f.sizeExact, f.mtime = update.Size, true, now
		if !f.cut || update.Size < f.cutAt {
			f.cut, f.cutAt = true, update.Size
		}
	}
	override(&f.atime, update.Atime)
	override(&f.mtime, update.Mtime)
}
