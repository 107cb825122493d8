package mem

import (
	"context"
	"fmt"
	"io"
	"io/fs"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// file is an open inode.
type file struct {
	backend *Backend
	*inode
	closed bool
}

func (f *file) usable() error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case f.removed:
		return backend.ErrStale
	}
	return nil
}

func (f *file) ReadAt(_ context.Context, p []byte, offset uint64) (int, error) {
	f.backend.mu.RLock()
	defer f.backend.mu.RUnlock()
	if err := f.usable(); err != nil {
		return 0, err
	}
	left := backend.Range{Start: offset, End: f.attr.Size}.Len()
	dst := sparse.Extent{Start: offset, Data: p[:min(uint64(len(p)), left)]}
	clear(dst.Data)
	f.durable.Read(dst)
	f.volatile.Read(dst)
	if len(dst.Data) < len(p) {
		return len(dst.Data), io.EOF
	}
	return len(p), nil
}

func (f *file) WriteAt(_ context.Context, p []byte, offset uint64) (n int, err error) {
	b := f.backend
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := f.usable(); err != nil {
		return 0, err
	}
	if err := sparse.CheckEnd(offset, len(p), backend.MaxSize); err != nil {
		return 0, err
	}
	src := sparse.Extent{Start: offset, Data: p}
	var few [2]backend.Range
	for _, hole := range f.holes(few[:0], src.Range()) {
		fits := hole.Len()
		if b.opts.Capacity > 0 {
			fits = min(fits, b.opts.Capacity-b.used)
		}
		b.used += fits
		f.attr.Used += fits
		if fits < hole.Len() {
			src.Data = p[:hole.Start+fits-offset]
			err = backend.Held(fmt.Errorf("%w: the capacity is %d bytes", backend.ErrNoSpace, b.opts.Capacity))
			break
		}
	}
	if len(src.Data) > 0 {
		f.volatile.Write(src)
		f.attr.Size = max(f.attr.Size, src.End())
		f.attr.Mtime = now()
		f.attr.Ctime = f.attr.Mtime
	}
	return len(src.Data), err
}

func (f *file) Sync(_ context.Context, ranges []backend.Range, level backend.Stable) error {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	if err := f.usable(); err != nil {
		return err
	}
	f.sync(ranges, level)
	return nil
}

func (f *file) Stat(context.Context) (backend.Attr, error) {
	f.backend.mu.RLock()
	defer f.backend.mu.RUnlock()
	if err := f.usable(); err != nil {
		return backend.Attr{}, err
	}
	return f.attr, nil
}

func (f *file) SetAttr(_ context.Context, update backend.Update) error {
	b := f.backend
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := f.usable(); err != nil {
		return err
	}
	t := now()
	if update.Resize {
		if err := sparse.CheckEnd(update.Size, 0, backend.MaxSize); err != nil {
			return err
		}
		b.used -= f.attr.Used
		f.resize(update.Size)
		b.used += f.attr.Used
		f.attr.Mtime = t
	}
	if !update.Atime.IsZero() {
		f.attr.Atime = update.Atime
	}
	if !update.Mtime.IsZero() {
		f.attr.Mtime = update.Mtime
	}
	f.attr.Ctime = t
	return nil
}

func (f *file) Close() error {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed = true
	return nil
}
