package pebble

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/nfswrite/nfswrite/backend"
)

// room refuses writes before the disk is full, which Pebble would not survive.
// A nil room refuses nothing.
type room struct {
	fs      vfs.FS
	path    string
	reserve uint64

	credit  atomic.Int64 // bytes that may be written before the next look at the disk
	looking sync.Mutex
}

const maxCredit = 8 << 20

// diskSize returns the size of the disk that has path or will, or zero if unknown.
func diskSize(disk vfs.FS, path string) uint64 {
	for {
		usage, err := disk.GetDiskUsage(path)
		if err == nil {
			return usage.TotalBytes
		}
		parent := disk.PathDir(path)
		if !errors.Is(err, fs.ErrNotExist) || parent == path {
			return 0
		}
		path = parent
	}
}

func (r *room) take(bytes int) error {
	if r == nil || r.credit.Add(-int64(bytes)) >= 0 {
		return nil
	}
	r.looking.Lock()
	defer r.looking.Unlock()
	if r.credit.Add(-int64(bytes)) >= 0 {
		return nil // another writer has looked meanwhile
	}
	usage, err := r.fs.GetDiskUsage(r.path)
	if err != nil { // not every file system can tell
		r.credit.Store(maxCredit)
		return nil
	}
	spare := usage.AvailBytes - min(usage.AvailBytes, r.reserve)
	if spare < uint64(bytes) {
		r.credit.Store(0)
		return backend.Held(fmt.Errorf("%w: %d bytes are free at %s, and %d are kept for Pebble's own work",
			backend.ErrNoSpace, usage.AvailBytes, r.path, r.reserve))
	}
	// Each byte is stored twice for a while: in the log and in a table.
	r.credit.Store(int64(min((spare-uint64(bytes))/2, maxCredit)))
	return nil
}
