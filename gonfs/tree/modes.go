package tree

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/file"
)

// steadyModes is a file.Dir whose widening of a mode stays unseen. To open a file
// that its owner may not read or write, a file.Dir widens the mode and puts it
// back, at Open or at the first change. A chmod in between would be undone, and a
// stat would see the wider mode, so all of these hold the file's mode.
type steadyModes struct {
	*file.Dir
	fs *dirFS
}

func (d *dirFS) data() steadyModes { return steadyModes{Dir: d.files, fs: d} }

func (d *dirFS) holdMode(id backend.ID) (release func()) { return d.modes.hold(fileKey(id)) }

func (d *dirFS) changeMode(name string, change func() error) error {
	if id, err := d.files.ID(name); err == nil { // no file without an id is opened
		defer d.holdMode(id)()
	}
	return change()
}

func (s steadyModes) Open(ctx context.Context, id backend.ID) (backend.File, error) {
	defer s.fs.holdMode(id)()
	f, err := s.Dir.Open(ctx, id)
	if err != nil {
		return nil, err
	}
	return &steadyFile{File: f, fs: s.fs, id: id}, nil
}

// Create is file.Dir's, with the Open above.
func (s steadyModes) Create(ctx context.Context, id backend.ID) error {
	f, err := s.Open(ctx, id)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(ctx, nil, backend.FileSync), f.Close())
}

// steadyFile is a file that may have to be opened again for its first write.
type steadyFile struct {
	backend.File
	fs      *dirFS
	id      backend.ID
	written atomic.Bool
}

func (f *steadyFile) WriteAt(ctx context.Context, p []byte, offset uint64) (int, error) {
	if f.written.Load() {
		return f.File.WriteAt(ctx, p, offset)
	}
	defer f.fs.holdMode(f.id)()
	n, err := f.File.WriteAt(ctx, p, offset)
	if n > 0 {
		f.written.Store(true)
	}
	return n, err
}

func (f *steadyFile) WriteStableAt(ctx context.Context, p []byte, offset uint64, level backend.Stable) (int, error) {
	if stable, ok := f.File.(backend.StableWriter); ok && f.written.Load() {
		return stable.WriteStableAt(ctx, p, offset, level)
	}
	return 0, errors.ErrUnsupported
}

func (f *steadyFile) SetAttr(ctx context.Context, update backend.Update) error {
	if !f.written.Load() {
		defer f.fs.holdMode(f.id)()
	}
	return f.File.SetAttr(ctx, update)
}
