// Package wiretest is the server under the tests of packages nfs3 and nfs4.
package wiretest

import (
	"context"
	"testing"
	"time"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Rig is a Volume in memory with the regular files "a" and "b", and the objects
// "dir", "link" and "fifo". A name is also the handle and the id.
type Rig struct {
	Volume  *nfswrite.Volume
	Disk    *mem.Backend
	Objects map[string]nfsd.Object
	// OnWrite and OnSync, if set, run before the backend's call and may fail it.
	OnWrite, OnSync func(nfswrite.ID) error

	t testing.TB
}

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// New returns a Rig that is closed with the test. A capacity of zero is no limit.
func New(t testing.TB, opts nfswrite.Options, capacity uint64) *Rig {
	t.Helper()
	r := &Rig{Disk: mem.New(mem.Options{Capacity: capacity}), t: t, Objects: map[string]nfsd.Object{
		"dir":  {Type: nfsd.TypeDirectory, Attr: nfswrite.Attr{Size: 512, Mtime: time.Unix(77, 0)}},
		"link": {Type: nfsd.TypeSymlink},
		"fifo": {Type: nfsd.TypeFIFO},
	}}
	for i, id := range []nfswrite.ID{"a", "b"} {
		Must(t, r.Disk.Create(t.Context(), id))
		r.Objects[string(id)] = nfsd.Object{
			ID: id, Type: nfsd.TypeRegular, Mode: 0o444, Nlink: 2, UID: 1000, GID: 100, FSID: 7, FileID: uint64(i + 10),
		}
	}
	var err error
	r.Volume, err = nfswrite.New(hooked{r.Disk, r}, opts)
	Must(t, err)
	// Some tests leave a loss or a closed Volume behind.
	t.Cleanup(func() { _ = r.Volume.Close(context.Background()) })
	return r
}

// Resolve is a handler's Options.Resolve.
func (r *Rig) Resolve(_ context.Context, handle []byte) (nfsd.Object, error) {
	o, ok := r.Objects[string(handle)]
	if !ok {
		return o, nfswrite.ErrStale
	}
	return o, nil
}

// Crash drops all that is not durable.
func (r *Rig) Crash() {
	Must(r.t, r.Volume.DeclareLoss(r.t.Context(), "test", func() error {
		r.Disk.Crash()
		return nil
	}))
}

// Attr returns a file's attributes.
func (r *Rig) Attr(id nfswrite.ID) nfswrite.Attr {
	attr, err := r.Volume.File(id).Attr(r.t.Context())
	Must(r.t, err)
	return attr
}

// Contents returns what a file holds.
func (r *Rig) Contents(id nfswrite.ID) string {
	p := make([]byte, r.Attr(id).Size)
	_, err := r.Volume.File(id).Read(r.t.Context(), 0, p)
	Must(r.t, err)
	return string(p)
}

type hooked struct {
	backend.Backend
	rig *Rig
}

func (h hooked) Open(ctx context.Context, id backend.ID) (backend.File, error) {
	f, err := h.Backend.Open(ctx, id)
	return hookedFile{f, h.rig, id}, err
}

type hookedFile struct {
	backend.File
	rig *Rig
	id  backend.ID
}

func (f hookedFile) run(hook func(nfswrite.ID) error) error {
	if hook == nil {
		return nil
	}
	return hook(f.id)
}

func (f hookedFile) WriteAt(ctx context.Context, p []byte, offset uint64) (int, error) {
	if err := f.run(f.rig.OnWrite); err != nil {
		return 0, err
	}
	return f.File.WriteAt(ctx, p, offset)
}

func (f hookedFile) Sync(ctx context.Context, ranges []backend.Range, level backend.Stable) error {
	if err := f.run(f.rig.OnSync); err != nil {
		return err
	}
	return f.File.Sync(ctx, ranges, level)
}
