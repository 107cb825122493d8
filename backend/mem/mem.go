// Package mem is a backend in memory that can simulate a power cut.
//
// It keeps what is durable apart from what is not, exact to the byte, and makes
// no more durable than it must: a Sync covers only its ranges, and at DataSync
// only as much of the size as they need. Create, Remove and the shrinking of a
// file are durable at once. Files are sparse, up to 2^63-1 bytes. No call blocks,
// so none looks at its context.
package mem

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// Options configures a [Backend].
type Options struct {
	// Capacity is how many bytes all files together can hold, not counting
	// holes. A write that needs more takes what fits, and fails with
	// backend.ErrNoSpace. Zero means no limit.
	Capacity uint64
}

// Backend is a set of files in memory. It is safe for concurrent use.
type Backend struct {
	opts Options

	mu    sync.RWMutex // guards every inode too, so that a crash is one instant
	files map[backend.ID]*inode
	used  uint64
}

var (
	_ backend.Backend = (*Backend)(nil)
	_ backend.Stater  = (*Backend)(nil)
)

// New returns a Backend with no files.
func New(opts Options) *Backend {
	return &Backend{opts: opts, files: map[backend.ID]*inode{}}
}

// Create makes an empty file, unless it exists.
func (b *Backend) Create(_ context.Context, id backend.ID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.files[id] == nil {
		t := now()
		attr := backend.Attr{Atime: t, Mtime: t, Ctime: t}
		b.files[id] = &inode{attr: attr, durableAttr: attr}
	}
	return nil
}

// Open opens a file. Closing it drops nothing.
func (b *Backend) Open(_ context.Context, id backend.ID) (backend.File, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	node := b.files[id]
	if node == nil {
		return nil, stale(id)
	}
	return &file{backend: b, inode: node}, nil
}

// Stat returns a file's attributes. Used is exactly the bytes outside holes.
func (b *Backend) Stat(_ context.Context, id backend.ID) (backend.Attr, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	node := b.files[id]
	if node == nil {
		return backend.Attr{}, stale(id)
	}
	return node.attr, nil
}

// Remove deletes a file, if it exists.
func (b *Backend) Remove(_ context.Context, id backend.ID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if node := b.files[id]; node != nil {
		b.used -= node.attr.Used
		*node = inode{removed: true}
		delete(b.files, id)
	}
	return nil
}

// Crash drops all that is not durable. Open files stay usable. Under a Volume,
// call it inside DeclareLoss.
func (b *Backend) Crash() {
	b.CrashKeeping(0, 0)
}

// CrashKeeping is [Backend.Crash] on storage that had already written out about
// the given fraction of what was not synced: none at 0, all at 1. In between,
// writes are torn at any byte, and a size may survive without its data. The same
// calls and the same seed keep the same part.
func (b *Backend) CrashKeeping(fraction float64, seed uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	random := rand.New(rand.NewPCG(seed, 0))
	b.used = 0
	for _, id := range slices.Sorted(maps.Keys(b.files)) {
		node := b.files[id]
		if fraction > 0 {
			node.syncSome(fraction, random)
		}
		node.dropVolatile()
		b.used += node.attr.Used
	}
}

// Durable returns a copy of what a Crash would leave now, and changes nothing.
func (b *Backend) Durable() *Backend {
	b.mu.RLock()
	defer b.mu.RUnlock()
	survivor := New(b.opts)
	for id, node := range b.files {
		clone := &inode{durableAttr: node.durableAttr}
		for e := range node.durable.Extents(sparse.All) {
			clone.durable.Write(e)
		}
		clone.dropVolatile()
		survivor.files[id] = clone
		survivor.used += clone.attr.Used
	}
	return survivor
}

func stale(id backend.ID) error {
	return fmt.Errorf("file %q: %w", id, backend.ErrStale)
}

// now has no monotonic reading, as a stored time would not.
func now() time.Time { return time.Now().Round(0) }
