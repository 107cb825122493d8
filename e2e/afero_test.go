package e2e_test

import (
	"crypto/sha256"
	"fmt"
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
	open := func(id backend.ID, flag int) (afero.File, error) { return files.OpenFile(name(id), flag, 0o644) }
	return adapter.New(open, adapter.Options{
		Remove: func(id backend.ID) error {
			if err := files.Remove(name(id)); err != nil || runtime.GOOS == "windows" {
				return err
			}
			dir, err := files.Open(".")
			if err != nil {
				return err
			}
			defer dir.Close()
			return dir.Sync()
		},
		Chtimes:     func(id backend.ID, atime, mtime time.Time) error { return files.Chtimes(name(id), atime, mtime) },
		MaxFileSize: 64 << 20, // afero's files in memory are not sparse
	})
}

func TestAdapterOverAferoInMemoryConforms(t *testing.T) {
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{Backend: aferoBackend(afero.NewMemMapFs())}))
}

func TestAdapterOverAferoOnDiskConforms(t *testing.T) {
	files := afero.NewBasePathFs(afero.NewOsFs(), t.TempDir())
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{Backend: aferoBackend(files)}))
}
