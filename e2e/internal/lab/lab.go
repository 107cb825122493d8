//go:build linux

// Package lab runs real servers and disks inside the namespaces that e2e/run makes.
//
// A function that takes a testing.TB skips the test outside the lab, fails it on any
// error, and undoes its work when the test ends.
package lab

import (
	"context"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Active reports whether e2e/run started this process.
func Active() bool {
	return os.Getenv("NFSWRITE_LAB") != "" && os.Getenv("NFSWRITE_ISOLATED") != ""
}

// Require skips the test unless e2e/run started it.
func Require(t testing.TB) {
	t.Helper()
	if !Active() {
		t.Skip("needs the lab: run e2e/run")
	}
}

// Binary returns the path of a script in e2e/scripts, or of the command that e2e/run
// built from a directory of that name in examples/servers or e2e/internal/cmd.
func Binary(name string) string { return filepath.Join(os.Getenv("NFSWRITE_LAB"), name) }

// Context returns a context that ends with the test, or after long enough to call
// the wait a hang.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// TempDir returns an empty directory that, unlike t.TempDir, any user can reach.
func TempDir(t testing.TB) string {
	t.Helper()
	Require(t)
	dir, err := os.MkdirTemp("", "lab")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	require.NoError(t, os.Chmod(dir, 0o755))
	return dir
}

// Run runs a tool, which must succeed, and returns its output.
func Run(t testing.TB, name string, args ...string) string {
	t.Helper()
	Require(t)
	cmd := exec.CommandContext(Context(t), name, args...)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s:\n%s", cmd, out)
	return string(out)
}

// Poll waits until done returns true or ctx ends. It is for the state of another
// process, which gives no signal.
func Poll(ctx context.Context, done func() bool) error {
	tick := time.NewTicker(2 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-tick.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// Data returns size random bytes, the same for the same seed.
func Data(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// RequireSame is require.Equal for megabytes: it names the first difference.
func RequireSame(t testing.TB, want, got []byte) {
	t.Helper()
	for i := range min(len(want), len(got)) {
		if want[i] != got[i] {
			t.Fatalf("the data differs at offset %d: want %x, got %x", i, want[i:min(i+8, len(want))], got[i:min(i+8, len(got))])
		}
	}
	if len(want) != len(got) {
		t.Fatalf("want %d bytes, got %d", len(want), len(got))
	}
}
