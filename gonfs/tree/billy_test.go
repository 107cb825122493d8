package tree

import (
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/osfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/willscott/go-nfs/helpers"

	"github.com/nfswrite/nfswrite/backend"
)

// tracedFS records what is done to its files. Only a drop of the cache asks for Fd.
type tracedFS struct {
	billy.Filesystem
	failures int // of the next syncs
	calls    []string
}

func (t *tracedFS) OpenFile(name string, flag int, perm fs.FileMode) (billy.File, error) {
	f, err := t.Filesystem.OpenFile(name, flag, perm)
	cached, _ := f.(cachedFile)
	return tracedFile{File: f, cached: cached, fs: t}, err
}

type tracedFile struct {
	billy.File
	cached cachedFile
	fs     *tracedFS
}

func (f tracedFile) Write(p []byte) (int, error) {
	f.fs.calls = append(f.fs.calls, "write")
	return f.File.Write(p)
}

func (f tracedFile) Sync() error {
	if f.fs.failures > 0 {
		f.fs.failures--
		return syscall.EIO
	}
	f.fs.calls = append(f.fs.calls, "sync")
	return nil
}

func (f tracedFile) Fd() uintptr {
	f.fs.calls = append(f.fs.calls, "drop")
	return f.cached.Fd()
}

func TestABillyFileTakesNoWriteWhileItMayHaveFailedPages(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(path, "old"), []byte("from an earlier process"), 0o644))
	require.NoError(t, os.WriteFile(filepath.Join(path, "empty"), nil, 0o644))
	files := &tracedFS{Filesystem: osfs.New(path, osfs.WithBoundOS())}
	handler := helpers.NewCachingHandler(helpers.NewNullAuthHandler(files), 16)
	b := newBillyBackend(handler, slog.Default())
	use := func(name string, do func(backend.File) error) ([]string, error) {
		f, err := b.Open(t.Context(), backend.ID(handler.ToHandle(files, []string{name})))
		require.NoError(t, err)
		defer f.Close()
		files.calls = nil
		err = do(f)
		return files.calls, err
	}
	write := func(f backend.File) error {
		_, err := f.WriteAt(t.Context(), []byte("x"), 0)
		return err
	}
	sync := func(f backend.File) error { return f.Sync(t.Context(), nil, backend.FileSync) }

	for _, step := range []struct {
		what, name string
		do         func(backend.File) error
		failures   int
		want       []string
		err        error
	}{
		{"an empty file has no pages", "empty", write, 0, []string{"write"}, nil},
		{"a process's first write", "old", write, 0, []string{"sync", "drop", "write"}, nil},
		{"a later write", "old", write, 0, []string{"write"}, nil},
		{"a failed sync", "old", sync, 2, []string{"sync", "drop"}, syscall.EIO},
		{"its repair fails too", "old", sync, 1 + repairSyncs, nil, syscall.EIO},
		{"the disk is still bad", "old", write, repairSyncs, nil, syscall.EIO},
		{"the resend, after the file was closed", "old", write, 0, []string{"sync", "drop", "write"}, nil},
	} {
		files.failures = step.failures
		calls, err := use(step.name, step.do)
		require.ErrorIs(t, err, step.err, step.what)
		assert.Equal(t, step.want, calls, step.what)
	}
}
