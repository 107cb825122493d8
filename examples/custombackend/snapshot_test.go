//go:build unix

package main

import (
	"testing"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
)

func TestConformance(t *testing.T) {
	dir := t.TempDir()
	err := backendtest.TestBackend(backendtest.Harness{
		Backend: newBackend(dir),
		// A new backend has only what was saved, as after the death of the process.
		Crash:         func() (backend.Backend, error) { return newBackend(dir), nil },
		NoStoredTimes: true,
	})
	if err != nil {
		t.Fatal(err)
	}
}

func Example() {
	main()
	// Output: wrote 5 bytes, FILE_SYNC
}
