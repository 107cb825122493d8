package file

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nfswrite/nfswrite/backend"
)

func (h *handle) Sync(_ context.Context, _ []backend.Range, level backend.Stable) error {
	h.mu.Lock()
	h.stream.pending = backend.Range{} // the sync writes it out
	h.mu.Unlock()
	return h.durably(func() error {
		if !h.writable && syncNeedsWriteAccess {
			return nil
		}
		return h.env.sync(h.file, level)
	})
}

func (h *handle) WriteStableAt(_ context.Context, p []byte, offset uint64, level backend.Stable) (int, error) {
	if h.env.writeStable == nil {
		return 0, errors.ErrUnsupported
	}
	// A plain write goes first, since an error from the stable one cannot tell a
	// full disk, which loses nothing, from a failed write-back.
	n, err := h.write(p, offset)
	if err != nil {
		return n, err
	}
	err = h.durably(func() error { return h.env.writeStable(h.file, p, offset, level) })
	if errors.Is(err, errors.ErrUnsupported) {
		return 0, errors.ErrUnsupported
	}
	return n, err
}

// durably runs a system call that can take the kernel's one report of a failed
// write-back, and succeeds only if no call that overlapped it took one.
func (h *handle) durably(call func() error) error {
	// The name goes first: that sync is shared among new files, and leaves each
	// one's own sync less to do.
	if h.syncName != nil {
		if err := h.syncName(); err != nil {
			return err
		}
	}
	if err := h.enter(false); err != nil {
		return err
	}
	returned := make(chan struct{})
	h.mu.Lock()
	h.syncs[returned] = struct{}{}
	h.mu.Unlock()

	err := call()

	h.mu.Lock()
	//nolint:errorlint // Only our own bare value means that the call did nothing.
	if err != nil && err != errors.ErrUnsupported {
		h.markDamaged(err)
	}
	delete(h.syncs, returned)
	close(returned)
	overlapping := slices.Collect(maps.Keys(h.syncs))
	h.mu.Unlock()

	for _, other := range overlapping {
		<-other
	}

	// No repair can have cleared the damage meanwhile: that takes gate alone.
	h.mu.Lock()
	loss := cmp.Or(h.takeUnreported(), h.damage)
	h.mu.Unlock()
	h.gate.RUnlock()

	if loss != nil {
		_ = h.repair() // if it fails, the next write tries again
		return lossOf(loss)
	}
	return err
}

// lossOf keeps a failed sync from passing for a call that was not supported.
func lossOf(err error) error {
	if errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("the file system cannot sync: %s", err.Error())
	}
	return err
}

// markDamaged needs mu held.
func (h *handle) markDamaged(cause error) {
	h.env.sound.remove(h.id)
	h.damage = cause
	h.damaged.Store(true)
}

// repairSyncs bounds the syncs of one repair. Each failure cleans the pages that
// failed, so the second or third succeeds unless the device is gone.
const repairSyncs = 4

// repair makes a file whose write-back has failed fit for new writes. The kernel
// takes the failed pages for written, and on ext4 a write to one of them is
// dropped in silence. Only a page that has left the cache starts afresh, and only
// a clean one can leave.
func (h *handle) repair() error {
	if !h.damaged.Load() {
		return nil
	}
	h.gate.Lock()
	defer h.gate.Unlock()
	if !h.damaged.Load() {
		return nil
	}
	if err := h.renewCache(); err != nil {
		return fmt.Errorf("recover from a failed sync: %w", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.damage = nil
	h.damaged.Store(false)
	return nil
}

// renewCache makes the file's pages clean and drops them. It needs gate held alone.
func (h *handle) renewCache() (err error) {
	for range repairSyncs {
		if err = h.env.sync(h.file, backend.FileSync); err == nil {
			return h.env.dropCache(h.file)
		}
	}
	return lossOf(err)
}

// soundFiles is files that are known to have no failed page in the cache.
type soundFiles struct {
	mu  sync.Mutex
	ids map[backend.ID]bool
}

// maxSoundFiles bounds the set. Forgetting a file costs it a sync and its cache.
const maxSoundFiles = 1 << 18

func (s *soundFiles) has(id backend.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ids[id]
}

func (s *soundFiles) add(id backend.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ids == nil || len(s.ids) == maxSoundFiles {
		s.ids = map[backend.ID]bool{}
	}
	s.ids[id] = true
}

func (s *soundFiles) remove(id backend.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.ids, id)
}
