//go:build linux

// Package kernel drives a server through the Linux kernel's NFS client, booted in qemu.
package kernel

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/e2e/internal/lab"
)

// Mount is how a guest mounts a server.
type Mount struct {
	// Version is "3" or "4.0".
	Version string
	// Options are further mount options, separated by commas.
	Options string
}

// Guest is a booted kernel that runs a script.
type Guest struct {
	t      testing.TB
	ctx    context.Context // ends with the guest
	output strings.Builder
	err    error
}

// Boot starts a guest that mounts server and runs script there, in busybox's sh -e.
// Nothing unmounts, so the script must close its files.
func Boot(t testing.TB, server *lab.Server, mount Mount, script string) *Guest {
	t.Helper()
	path := filepath.Join(lab.TempDir(t), "script")
	require.NoError(t, os.WriteFile(path, []byte("set -e\n"+script+"\n"), 0o644))
	cmd := exec.CommandContext(t.Context(), lab.Binary("kernel-client"), "--vers", mount.Version, "--opts", mount.Options,
		"--port", strconv.Itoa(server.Port), "--mountport", strconv.Itoa(server.MountPort()), "--export", server.Export, path)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // lets it clean up

	ctx, ended := context.WithCancelCause(context.Background())
	g := &Guest{t: t, ctx: ctx}
	cmd.Stdout, cmd.Stderr = &g.output, &g.output
	go func() {
		g.err = cmd.Run()
		ended(fmt.Errorf("the guest ended (%s):\n%s", cmd.ProcessState, &g.output))
	}()
	t.Cleanup(func() { <-ctx.Done() })
	return g
}

// Await returns once done does, which must be while the guest runs.
func (g *Guest) Await(done func() bool) {
	g.t.Helper()
	require.NoError(g.t, lab.Poll(g.ctx, done))
}

// Wait returns the output of the script, which must succeed.
func (g *Guest) Wait() string {
	g.t.Helper()
	<-g.ctx.Done()
	require.NoError(g.t, g.err, "the guest's output:\n%s", &g.output)
	return g.output.String()
}
