//go:build linux

package lab

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/e2e/internal/v3"
)

// Server is a [Process] that belongs to a test.
type Server struct {
	*Process
	t testing.TB
}

// Start runs a server of dir until the test ends. A failed test shows the end of its output.
func Start(t testing.TB, program Program, dir string) *Server {
	t.Helper()
	s := &Server{Process: NewProcess(program, dir, filepath.Join(TempDir(t), "log")), t: t}
	require.NoError(t, s.Launch())
	t.Cleanup(func() {
		s.Kill()
		if log := s.Log(); t.Failed() {
			t.Logf("the server's output:\n%s", log[max(0, len(log)-4096):])
		}
	})
	return s
}

// In returns the server for use in a subtest.
func (s *Server) In(t testing.TB) *Server { return &Server{Process: s.Process, t: t} }

// Restart kills the server, if it runs, and starts it again on the same port.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	require.NoError(s.t, s.Launch())
}

// Root returns the export's root over NFSv3, on a new connection.
func (s *Server) Root() v3.File {
	s.t.Helper()
	root, err := s.Mount(Context(s.t))
	require.NoError(s.t, err)
	s.t.Cleanup(root.RPC.Close)
	return root
}

// Reboot is all of a power cut: it stops the disk, kills the server, mounts the
// disk afresh and starts the server again.
func (s *Server) Reboot(disk *Disk) {
	s.t.Helper()
	disk.CutPower()
	s.Kill()
	disk.Remount()
	s.Restart()
}
