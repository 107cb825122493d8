package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"sync"
	"time"

	"github.com/go-git/go-billy/v5"
	nfs "github.com/willscott/go-nfs"

	"github.com/nfswrite/nfswrite/backend"
)

// billyBackend keeps the data in a Handler's own files. The Tree makes and
// removes them, durably, before it tells the Volume.
type billyBackend struct {
	handler nfs.Handler
	logger  *slog.Logger
	warn    sync.Once
	opened  sync.Map // a set of backend.ID
	// sound spares a file its repair when it is opened again.
	sound cache[struct{}]
}

// maxSound bounds the set. Forgetting a file costs it a sync and its cached pages.
const maxSound = 1 << 16

func newBillyBackend(handler nfs.Handler, logger *slog.Logger) *billyBackend {
	b := &billyBackend{handler: handler, logger: logger}
	b.sound.init(maxSound, math.MaxInt64)
	return b
}

func (b *billyBackend) openIDs() (ids []backend.ID) {
	for id := range b.opened.Range {
		ids = append(ids, id.(backend.ID))
	}
	return ids
}

func (*billyBackend) Traits() backend.Traits                   { return backend.Traits{SyncsWholeFile: true} }
func (*billyBackend) Create(context.Context, backend.ID) error { return nil }

func (b *billyBackend) Remove(_ context.Context, id backend.ID) error {
	b.sound.forget(id)
	return nil
}

func (b *billyBackend) Stat(_ context.Context, id backend.ID) (backend.Attr, error) {
	_, _, attr, err := b.find(id)
	return attr, err
}

func (b *billyBackend) find(id backend.ID) (files billy.Filesystem, name string, attr backend.Attr, err error) {
	files, path, err := fromHandle(b.handler, id)
	if err != nil {
		return nil, "", attr, err
	}
	name = files.Join(path...)
	info, err := files.Lstat(name)
	if err != nil {
		return nil, "", attr, err
	}
	return files, name, attrOf(info), needRegular(describe(id, info, name))
}

func (b *billyBackend) Open(ctx context.Context, id backend.ID) (backend.File, error) {
	f := &billyFile{backend: b, id: id}
	var err error
	if f.file, err = b.open(id, os.O_RDWR); err == nil {
		f.writable = true
	} else if f.file, err = b.open(id, os.O_RDONLY); err != nil {
		return nil, err
	}
	if _, f.sound = b.sound.get(id); !f.sound {
		if attr, err := f.Stat(ctx); err == nil && attr.Size == 0 { // it has no pages
			f.markSound()
		}
	}
	b.opened.Store(id, nil)
	return f, nil
}

func (b *billyBackend) open(id backend.ID, flag int) (billy.File, error) {
	files, name, _, err := b.find(id)
	if err != nil {
		return nil, err
	}
	if flag != os.O_RDONLY && !billy.CapabilityCheck(files, billy.WriteCapability) {
		return nil, backend.ErrReadOnly
	}
	return files.OpenFile(name, flag, 0)
}

// cachedFile is a billy file whose data goes through the kernel's page cache.
type cachedFile interface {
	fileSyncer
	Fd() uintptr
}

// billyFile does not hand a file's descriptor to package file: a billy file that
// has one may still change or count what is written through it.
type billyFile struct {
	backend *billyBackend
	id      backend.ID

	// syncing is held shared around a sync, and alone to replace or repair the file.
	syncing sync.RWMutex
	// mu makes the other calls one at a time: a billy file need not be safe for more.
	mu       sync.Mutex
	file     billy.File
	writable bool
	sound    bool // the cache is known to hold no page whose write-back failed
}

func (f *billyFile) ReadAt(_ context.Context, p []byte, offset uint64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.file.ReadAt(p, int64(offset))
}

// prepare needs mu held.
func (f *billyFile) prepare() error {
	if _, ok := f.file.(fileSyncer); !ok {
		// A client sees only a status, so the advice has to go to the log.
		f.backend.warn.Do(func() { f.backend.logger.Error("write refused", "cause", ErrCannotSync) })
		return backend.Held(ErrCannotSync)
	}
	if f.writable {
		return f.repair()
	}
	writable, err := f.backend.open(f.id, os.O_RDWR)
	if err != nil {
		return backend.Held(err)
	}
	f.syncing.Lock()
	_ = f.file.Close() // nothing was written through it
	f.file, f.writable = writable, true
	f.syncing.Unlock()
	return f.prepare()
}

// repairSyncs bounds the syncs of one repair. Each failure cleans the pages that failed.
const repairSyncs = 4

// repair drops the cached pages of a file whose sync may have failed, also in an
// earlier process: the kernel takes them for written, and may ignore new writes to
// them. It needs mu held.
func (f *billyFile) repair() (err error) {
	if f.sound {
		return nil
	}
	if cached, ok := f.file.(cachedFile); ok {
		// Alone, so as not to take the one report of a failure from another sync.
		f.syncing.Lock()
		defer f.syncing.Unlock()
		for range repairSyncs {
			if err = cached.Sync(); err == nil {
				err = dropCache(cached.Fd())
				break
			}
		}
	}
	if err != nil {
		return fmt.Errorf("renew the file's cached pages: %w", err)
	}
	f.markSound()
	return nil
}

func (f *billyFile) markSound() {
	f.sound = true
	f.backend.sound.put(f.id, struct{}{}, 1, f.backend.sound.version())
}

func (f *billyFile) WriteAt(_ context.Context, p []byte, offset uint64) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.prepare(); err != nil {
		return 0, err
	}
	if at, ok := f.file.(io.WriterAt); ok {
		return at.WriteAt(p, int64(offset))
	}
	if _, err := f.file.Seek(int64(offset), io.SeekStart); err != nil {
		return 0, backend.Held(err)
	}
	return f.file.Write(p)
}

func (f *billyFile) Sync(context.Context, []backend.Range, backend.Stable) (err error) {
	f.syncing.RLock()
	// A file with no Sync has taken no write.
	if syncer, ok := f.file.(fileSyncer); ok {
		err = syncer.Sync()
	}
	f.syncing.RUnlock()
	if err != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.sound = false
		f.backend.sound.forget(f.id)
		_ = f.repair() // now, so that reads show the disk; if it fails, the next write tries again
	}
	return err
}

func (f *billyFile) Stat(ctx context.Context) (backend.Attr, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	stater, ok := f.file.(interface{ Stat() (fs.FileInfo, error) })
	if !ok {
		return f.backend.Stat(ctx, f.id)
	}
	info, err := stater.Stat()
	if err != nil {
		return backend.Attr{}, err
	}
	return attrOf(info), nil
}

func (f *billyFile) SetAttr(_ context.Context, update backend.Update) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, ok := f.file.(fileSyncer); !ok || update.Resize {
		if err := f.prepare(); err != nil {
			return err
		}
		if err := f.file.Truncate(int64(update.Size)); err != nil {
			return backend.Held(err)
		}
	}
	if update.Atime.IsZero() && update.Mtime.IsZero() {
		return nil
	}
	return backend.Held(f.backend.setTimes(f.id, update.Atime, update.Mtime))
}

func (b *billyBackend) setTimes(id backend.ID, atime, mtime time.Time) error {
	files, name, attr, err := b.find(id)
	if err != nil {
		return err
	}
	changer := b.handler.Change(files)
	if changer == nil {
		return withStatus(errors.ErrUnsupported)
	}
	if atime.IsZero() {
		atime = attr.Atime
	}
	if mtime.IsZero() {
		mtime = attr.Mtime
	}
	return changer.Chtimes(name, atime, mtime)
}

func (f *billyFile) Close() error {
	f.backend.opened.Delete(f.id)
	return f.file.Close()
}
