// Package writeback holds writes in memory over another backend.
//
// A Sync writes out only the ranges asked for, in order, with neighbours merged
// into writes of up to 1 MiB. Each buffer is kept until an inner sync has covered
// it, so a failure of the inner backend loses nothing: the next Sync writes the
// buffers again. The package starts no goroutine and sets no limit of its own.
// The Volume's budget, 256 MiB by default here, bounds its memory.
//
// # What reaches the inner file early
//
// SetAttr does, so that a refusal is reported at once. And so as not to accept
// data that can never be flushed, the first write to an open file sets the inner
// file's size to what it already is, and a write that takes a file past about
// 2 GiB, or a higher power of two, passes its last byte through. If a flush still
// finds the file too big, the bytes past the limit are dropped and reported as
// lost. A full disk is found only by a flush, and the data is then held.
//
// # Times
//
// A write sets mtime and ctime, and a flush moves neither while the file is open.
// The mtime is stored on the inner file, if that is permitted. A ctime cannot be,
// so a reopened file shows that of its last flush. A change that the caller makes
// to the inner file itself, such as a chmod, shows in ctime unless it is made
// while buffers are being written out.
package writeback

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/nfswrite/nfswrite/backend"
)

const (
	defaultBudget = 256 << 20
	// maxMerges limits the runs being merged at once, each of which is in memory
	// twice. A full budget starts the flush of every file at the same moment.
	maxMerges = 2
)

// Options configures a [Backend]. The zero value of each field is its default.
type Options struct {
	// Budget is how many uncommitted bytes a Volume lets the backend hold, unless
	// the Volume's own options say otherwise. The default is 256 MiB.
	Budget uint64
}

// Backend buffers the writes to another backend. It is safe for concurrent use.
type Backend struct {
	inner  backend.Backend
	traits backend.Traits
	merges chan struct{} // a semaphore

	mu   sync.Mutex
	open map[backend.ID]*file
}

var (
	_ backend.Backend   = (*Backend)(nil)
	_ backend.Describer = (*Backend)(nil)
	_ backend.Stater    = (*Backend)(nil)
)

// New returns a Backend over inner, whose data must change only through it.
func New(inner backend.Backend, opts Options) *Backend {
	traits := backend.TraitsOf(inner)
	return &Backend{
		inner:  inner,
		traits: backend.Traits{ReadOnly: traits.ReadOnly, MaxFileSize: traits.MaxFileSize, Budget: cmp.Or(opts.Budget, defaultBudget)},
		merges: make(chan struct{}, maxMerges),
		open:   map[backend.ID]*file{},
	}
}

// Traits returns the inner backend's limits, and the budget.
func (b *Backend) Traits() backend.Traits {
	return b.traits
}

// Create creates the inner file.
func (b *Backend) Create(ctx context.Context, id backend.ID) error {
	return b.inner.Create(ctx, id)
}

// Open opens the inner file. Closing the result drops what was not synced.
func (b *Backend) Open(ctx context.Context, id backend.ID) (backend.File, error) {
	inner, err := b.inner.Open(ctx, id)
	if err != nil {
		return nil, err
	}
	attr, err := inner.Stat(ctx)
	if err != nil {
		return nil, errors.Join(err, inner.Close())
	}
	f := &file{backend: b, id: id, inner: inner, limits: limits{probeAbove: trustedUpTo(attr.Size)}}
	f.seen = attr
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open[id] = f
	return f, nil
}

// Remove removes the inner file.
func (b *Backend) Remove(ctx context.Context, id backend.ID) error {
	return b.inner.Remove(ctx, id)
}

// Stat asks the inner backend about a file that is not open. For an open file, or
// if the inner backend is no [backend.Stater], it returns errors.ErrUnsupported.
func (b *Backend) Stat(ctx context.Context, id backend.ID) (backend.Attr, error) {
	b.mu.Lock()
	isOpen := b.open[id] != nil
	b.mu.Unlock()
	if stater, ok := b.inner.(backend.Stater); ok && !isOpen {
		return stater.Stat(ctx, id)
	}
	return backend.Attr{}, errors.ErrUnsupported
}

// Crash drops every buffer and pending attribute, as the death of the process
// would. Open files stay usable. Under a Volume, call it inside DeclareLoss.
func (b *Backend) Crash() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, f := range b.open {
		f.drop()
	}
}

func (b *Backend) forget(f *file) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[f.id] == f {
		delete(b.open, f.id)
	}
}

func (b *Backend) maxFileSize() uint64 {
	return min(cmp.Or(b.traits.MaxFileSize, backend.MaxSize), backend.MaxSize)
}
