package e2e_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/spf13/afero"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/adapter"
	"github.com/nfswrite/nfswrite/backend/backendtest"
)

func aferoBackend(files afero.Fs) backend.Backend {
	name := func(id backend.ID) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(id))) }
	open := func(id backend.ID, flag int) (afero.File, error) {
		f, err := files.OpenFile(name(id), flag, 0o644)
		if err == nil && flag&os.O_CREATE != 0 {
			if err := syncAferoNames(files); err != nil {
				return nil, errors.Join(err, f.Close())
			}
		}
		return f, err
	}
	return adapter.New(open, adapter.Options{
		Remove: func(id backend.ID) error {
			if err := files.Remove(name(id)); err != nil && !errors.Is(err, os.ErrNotExist) {
				return err
			}
			return syncAferoNames(files)
		},
		Chtimes:     func(id backend.ID, atime, mtime time.Time) error { return files.Chtimes(name(id), atime, mtime) },
		MaxFileSize: 64 << 20, // afero's files in memory are not sparse
	})
}

func syncAferoNames(files afero.Fs) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := files.Open(".")
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func TestAdapterOverAferoInMemoryConforms(t *testing.T) {
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{Backend: aferoBackend(afero.NewMemMapFs()), NoStoredAtime: true}))
}

func TestAdapterOverAferoOnDiskConforms(t *testing.T) {
	files := afero.NewBasePathFs(afero.NewOsFs(), t.TempDir())
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{Backend: aferoBackend(files), NoStoredAtime: true}))
}
