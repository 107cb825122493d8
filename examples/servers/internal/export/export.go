// Package export is all of an example server but its protocol: flags, the
// directory and its backend, faults on demand, metrics, signals and the last flush.
package export

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/backend/writeback"
	"github.com/nfswrite/nfswrite/gonfs/tree"
)

// Export is the directory that a server serves.
type Export struct {
	// Tree has the operations on names and attributes. Each checks the caller's
	// AUTH_SYS credentials, keeps the backend in step, and is durable. A file's
	// handle is its id.
	*tree.Tree
	// Root is the handle of the directory.
	Root nfswrite.ID
	// MaxWrite is the size of a write to advertise. With -wtmax, the Volume takes less.
	MaxWrite uint32
	// MaxConnections is how many the limit on descriptors leaves room for.
	MaxConnections int
	// Logger has the debug level enabled by -v, at which a server logs each call.
	Logger *slog.Logger

	closers []io.Closer
	buffer  *writeback.Backend
	// shortAbove is -wtmax, or else more than any write.
	shortAbove uint64
	losing     sync.Mutex
	losses     atomic.Uint64 // still to come
}

// Open opens the directory and the backend.
func Open(ctx context.Context, c Config, logger *slog.Logger) (_ *Export, err error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	if err := makeDir(c.Dir); err != nil {
		return nil, err
	}
	dir, err := tree.OpenDir(c.Dir, file.Options{})
	if err != nil {
		return nil, err
	}
	e := &Export{Root: dir.Root(), Logger: logger, closers: []io.Closer{dir}, shortAbove: math.MaxUint64}
	defer func() {
		if err != nil {
			err = errors.Join(err, e.release())
		}
	}()
	kind, argument, _ := findBackend(c.backend())
	store, err := kind.open(ctx, argument)
	if err != nil {
		return nil, fmt.Errorf("-backend %s: %w", c.backend(), err)
	}
	if store.closer != nil {
		e.closers = append(e.closers, store.closer)
	}

	// Files and connections get three eighths of the descriptors each. The rest is
	// for directories that are being synced, and for the engine.
	share := max(descriptorLimit()/8*3, 1)
	opts := tree.Options{
		Engine:           store.engine,
		CheckPermissions: true,
		Volume:           nfswrite.Options{MaxWrite: uint32(c.Wtmax), MaxOpenFiles: min(share, 512), Logger: logger},
	}
	if store.buffered {
		opts.Wrap = func(inner backend.Backend) backend.Backend {
			e.buffer = writeback.New(inner, writeback.Options{})
			return e.buffer
		}
	}
	if e.Tree, err = tree.New(dir, opts); err != nil {
		return nil, err
	}
	e.MaxConnections, e.MaxWrite = min(share, 1024), e.Volume().Options().MaxWrite
	if c.Wtmax > 0 {
		e.shortAbove, e.MaxWrite = uint64(e.MaxWrite), max(2*e.MaxWrite, 1<<20)
		logger.Warn("fault: longer writes will be short", "taken", c.Wtmax, "advertised", e.MaxWrite)
	}
	e.losses.Store(uint64(c.Lose))
	return e, nil
}

// makeDir is os.MkdirAll, made durable: all that is served hangs from it.
func makeDir(path string) error {
	path = filepath.Clean(path)
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o755); err != nil || runtime.GOOS == "windows" {
		return err
	}
	dir, err := os.Open(parent)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Close flushes what is uncommitted, and closes the backend and the directory.
func (e *Export) Close(ctx context.Context) error {
	return errors.Join(e.Volume().Close(ctx), e.release())
}

func (e *Export) release() (err error) {
	for _, closer := range e.closers {
		err = errors.Join(err, closer.Close())
	}
	return err
}
