package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
)

// markName is an extended attribute, with no value, of the served directory.
const markName = "user.nfswrite.nfs4-opened.v1"

// graceMark records that a file has been opened, so that the next start knows
// whether a client can have anything to reclaim (RFC 7530 §9.6.2).
type graceMark struct {
	dir string

	mu   sync.Mutex
	done bool
}

// needsGrace is false if there is no file, or if none was ever opened. Setting the
// mark shows both that it was absent and that an earlier process could have set it.
func (m *graceMark) needsGrace() bool {
	dir, err := os.Open(m.dir)
	if err != nil {
		return true
	}
	defer dir.Close()
	if _, err := dir.Readdirnames(1); errors.Is(err, io.EOF) {
		return false
	}
	return createMark(dir) != nil || removeMark(dir) != nil
}

// set makes the mark durable, before an open is granted.
func (m *graceMark) set() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.done {
		return nil
	}
	dir, err := os.Open(m.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	switch err = createMark(dir); {
	case err == nil, errors.Is(err, fs.ErrExist):
		err = dir.Sync()
	case errors.Is(err, errors.ErrUnsupported), errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		err = nil // needsGrace will fail in the same way
	}
	m.done = err == nil
	return err
}
