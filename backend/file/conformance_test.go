package file

import (
	"crypto/sha256"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
)

// Durability needs a real power cut, which the e2e module has.

func TestDirConforms(t *testing.T) {
	d := openDir(t, t.TempDir())
	var files atomic.Int32
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{
		Backend: d,
		NewID:   func() (backend.ID, error) { return d.MakeFile(fmt.Sprint(files.Add(1)), 0o600) },
	}))
}

func TestBackendConforms(t *testing.T) {
	root, err := os.OpenRoot(t.TempDir())
	require.NoError(t, err)
	defer root.Close()
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{
		Backend: New(func(id backend.ID, flag int) (*os.File, error) {
			return root.OpenFile(fmt.Sprintf("%x", sha256.Sum256([]byte(id))), flag, 0o600)
		}, Options{}),
	}))
}
