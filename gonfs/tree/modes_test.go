//go:build unix

package tree

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/file"
)

// interrupted is a file that calls before at the start of a write.
type interrupted struct {
	backend.File
	before func()
}

func (f interrupted) WriteAt(ctx context.Context, p []byte, offset uint64) (int, error) {
	f.before()
	return f.File.WriteAt(ctx, p, offset)
}

func (l *keyLocks) hasWaiter(key lockKey) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held[key] != nil && l.held[key].users > 1
}

func TestAWidenedModeIsNotSeenAndUndoesNoChmod(t *testing.T) {
	for name, test := range map[string]struct {
		chmod bool
		want  fs.FileMode
	}{"stat": {false, 0o444}, "chmod": {true, 0o400}} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "f")
			require.NoError(t, os.WriteFile(path, nil, 0o600))
			require.NoError(t, os.Chmod(path, 0o444))
			dir, err := OpenDir(filepath.Dir(path), file.Options{})
			require.NoError(t, err)
			defer dir.Close()
			id := backend.ID(dir.ToHandle(nil, []string{"f"}))
			f, err := dir.fs.data().Open(t.Context(), id)
			require.NoError(t, err)
			defer f.Close()

			seen := make(chan fs.FileMode, 1)
			rival := func() {
				defer close(seen)
				if test.chmod {
					_ = dir.fs.Chmod("f", test.want) // a failure shows in the mode
				}
				if _, info, err := dir.find(id); assert.NoError(t, err) {
					seen <- info.Mode()
				}
			}
			steady, ok := f.(*steadyFile)
			require.True(t, ok)
			steady.File = interrupted{steady.File, func() { // what file.Dir does without root
				require.NoError(t, os.Chmod(path, 0o644))
				go rival()
				for len(seen) == 0 && !dir.fs.modes.hasWaiter(fileKey(id)) && !t.Failed() {
					runtime.Gosched()
				}
				require.NoError(t, os.Chmod(path, 0o444))
			}}
			_, err = f.WriteAt(t.Context(), []byte("x"), 0)
			require.NoError(t, err)

			assert.Equal(t, test.want, <-seen)
			info, err := os.Stat(path)
			require.NoError(t, err)
			assert.Equal(t, test.want, info.Mode())
		})
	}
}
