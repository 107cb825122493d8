package file

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/nfswrite/nfswrite/backend"
)

// env is what the files of one backend share. Tests replace the system calls.
type env struct {
	sync        func(f *os.File, level backend.Stable) error
	writeStable func(f *os.File, p []byte, offset uint64, level backend.Stable) error // nil if the system cannot
	dropCache   func(f *os.File) error
	writeOut    func(f *os.File, start, await backend.Range) error // nil for no write-behind
	syncDir     func(dir *os.File) error
	streams     *semaphore.Weighted
	sound       soundFiles
}

func newEnv(opts Options) *env {
	e := systemEnv()
	e.syncDir, e.streams = syncDir, semaphore.NewWeighted(maxStreams)
	if opts.NoWriteBehind {
		e.writeOut = nil
	}
	return e
}

// handle is an open file.
type handle struct {
	env  *env
	id   backend.ID
	open func(flag int) (*os.File, error)
	// syncName, if set, makes the file's name durable.
	syncName func() error

	// gate is held shared around each system call, and alone to replace file or to
	// repair it.
	gate     sync.RWMutex
	file     *os.File
	writable bool
	prepared bool // for writing

	damaged  atomic.Bool // a write-back has failed, and no repair has followed
	unlinked atomic.Bool
	// unreported is a failure that write-behind found. The next change or sync reports it.
	unreported atomic.Pointer[error]

	mu     sync.Mutex
	syncs  map[chan struct{}]struct{} // under way; each closes when it has returned
	damage error                      // why damaged is set
	stream stream
}

// openHandle opens for writing if that is simply allowed. Otherwise the first
// write tries again, so that reading a read-only file leaves no trace.
func openHandle(e *env, id backend.ID, open func(flag int) (*os.File, error)) (*handle, error) {
	h := &handle{env: e, id: id, open: open, writable: true, syncs: map[chan struct{}]struct{}{}}
	var err error
	h.file, err = open(os.O_RDWR)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.ETXTBSY) {
		h.writable = false
		h.file, err = open(os.O_RDONLY)
	}
	// Decided now where it is free, so that the first write need not wait for a sync.
	h.prepared = err == nil && h.writable && h.knownSound()
	return h, err
}

// knownSound reports whether the cache is sure to hold no failed page of the file.
func (h *handle) knownSound() bool {
	if h.env.sound.has(h.id) {
		return true
	}
	if attr, _, err := fileAttr(h.file); err != nil || attr.Size > 0 {
		return false
	}
	h.env.sound.add(h.id)
	return true
}

// enter takes gate shared, with the file repaired and, if write is set, prepared.
func (h *handle) enter(write bool) error {
	for {
		h.gate.RLock()
		if !h.damaged.Load() && (h.prepared || !write) {
			err := h.takeUnreported()
			if err != nil {
				h.gate.RUnlock()
			}
			return err
		}
		h.gate.RUnlock()
		if err := h.repair(); err != nil {
			return err
		}
		if write {
			if err := h.prepare(); err != nil {
				return backend.Held(err)
			}
		}
	}
}

func (h *handle) takeUnreported() error {
	if loss := h.unreported.Swap(nil); loss != nil {
		return *loss
	}
	return nil
}

// prepare comes before the first write.
func (h *handle) prepare() error {
	h.gate.Lock()
	defer h.gate.Unlock()
	if h.prepared {
		return nil
	}
	if !h.writable {
		f, err := h.open(os.O_RDWR)
		if err != nil {
			return err
		}
		_ = h.file.Close() // nothing was written through it
		h.file, h.writable = f, true
	}
	// An earlier process may have taken the report of a failed write-back and died
	// before the repair. Nothing shows that, so each file gets one to be sure.
	if !h.knownSound() {
		if err := h.renewCache(); err != nil {
			return err
		}
		h.env.sound.add(h.id)
	}
	h.prepared = true
	return nil
}

func (h *handle) ReadAt(_ context.Context, p []byte, offset uint64) (int, error) {
	h.gate.RLock()
	defer h.gate.RUnlock()
	// Acknowledged bytes may read as zeros, and the verifier does not say so yet.
	if loss := h.unreported.Load(); loss != nil {
		return 0, *loss
	}
	return h.file.ReadAt(p, int64(offset))
}

func (h *handle) WriteAt(_ context.Context, p []byte, offset uint64) (int, error) {
	n, err := h.write(p, offset)
	h.writeBehind(backend.Range{Start: offset, End: offset + uint64(n)})
	return n, err
}

func (h *handle) write(p []byte, offset uint64) (int, error) {
	if h.unlinked.Load() {
		return 0, backend.Held(errUnlinked)
	}
	if err := h.enter(true); err != nil {
		return 0, err
	}
	defer h.gate.RUnlock()
	// A write to the page cache neither loses other data nor takes the report of
	// a loss away from the next sync.
	n, err := writeAt(h.file, p, offset)
	return n, backend.Held(err)
}

var errUnlinked = fmt.Errorf("the file has no name left: %w", backend.ErrStale)

func (h *handle) Stat(context.Context) (backend.Attr, error) {
	h.gate.RLock()
	defer h.gate.RUnlock()
	attr, links, err := fileAttr(h.file)
	if err == nil && links == 0 {
		h.unlinked.Store(true)
		return backend.Attr{}, errUnlinked
	}
	return attr, err
}

func (h *handle) SetAttr(_ context.Context, update backend.Update) error {
	if err := h.enter(update.Resize || timesNeedWriteAccess); err != nil {
		return err
	}
	defer h.gate.RUnlock()
	if update.Resize {
		if err := truncate(h.file, int64(update.Size)); err != nil {
			return backend.Held(err)
		}
	}
	if update.Atime.IsZero() && update.Mtime.IsZero() {
		return nil
	}
	return backend.Held(setTimes(h.file, update.Atime, update.Mtime))
}

func (h *handle) Close() error {
	h.stopStream()
	return h.file.Close()
}
