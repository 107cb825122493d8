package file

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/nfswrite/nfswrite/backend"
)

// errMoved means that a file is not under the name where it was last seen.
var errMoved = errors.New("the file has moved")

// register adds a clean name, and the directories above it, to the index.
func (d *Dir) register(name string) (*node, error) {
	if name == "." {
		return d.index.top, nil
	}
	id, info, err := d.identify(name)
	if err != nil {
		return nil, err
	}
	if n := d.index.get(id); n != nil && info.IsDir() && d.index.paths(n)[0] == name {
		return n, nil // with all that is above it
	}
	parent, err := d.registerParent(name)
	if err != nil {
		return nil, err
	}
	return d.index.add(id, parent, filepath.Base(name), info.IsDir(), linkCount(info)), nil
}

func (d *Dir) registerParent(name string) (*node, error) {
	parent, err := d.register(filepath.Dir(name))
	if err == nil && parent.syncs == nil {
		return nil, fmt.Errorf("name %q leads through a symlink or a file: %w", name, syscall.ENOTDIR)
	}
	return parent, err
}

// at calls use with a name that the file has just been seen under. It looks again
// if use fails with errMoved or fs.ErrNotExist.
func (d *Dir) at(id backend.ID, use func(name string, info fs.FileInfo) error) error {
	try := func() error { return d.atKnownName(d.index.get(id), use) }
	// After one scan, the index has every id that was ever given out and still
	// exists, so that a stale or made-up one costs no other.
	worthAScan := func() bool { return d.index.get(id) != nil || !d.scanned.Load() }

	err := try()
	if !errors.Is(err, errMoved) {
		return err
	}
	if worthAScan() {
		d.search.Lock()
		defer d.search.Unlock()
		if err = try(); errors.Is(err, errMoved) && worthAScan() {
			if err := d.scan(); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, errMoved) {
		err = try()
	}
	if errors.Is(err, errMoved) {
		return fmt.Errorf("no file has the id %x: %w", id, backend.ErrStale)
	}
	return err
}

func (d *Dir) atKnownName(n *node, use func(name string, info fs.FileInfo) error) error {
	if n == nil {
		return errMoved
	}
	for _, name := range d.index.paths(n) {
		id, info, err := d.identify(name)
		if err == nil && id != n.id || gone(err) {
			continue
		}
		if err == nil {
			err = use(name, info)
		}
		if !errors.Is(err, errMoved) && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return errMoved
}

// gone reports whether err means that a name leads nowhere inside the directory.
// Running out of descriptors, say, must not make a file stale.
func gone(err error) bool {
	if err == nil || errors.Is(err, fs.ErrClosed) {
		return false
	}
	errno, isErrno := errors.AsType[syscall.Errno](err)
	// The refusal of os.Root to follow a symlink out is not an Errno.
	return !isErrno || errors.Is(err, fs.ErrNotExist) || errno == syscall.ENOTDIR || errno == syscall.ELOOP
}

// scan reads the whole tree into the index, and drops what is gone. It needs
// search held.
func (d *Dir) scan() error {
	d.index.beginScan()
	visited := map[*node]bool{d.index.top: true}
	for queue := []*node{d.index.top}; len(queue) > 0; queue = queue[1:] {
		err := d.scanDir(queue[0], func(subdir *node) {
			if !visited[subdir] { // a bind mount can make a loop
				visited[subdir] = true
				queue = append(queue, subdir)
			}
		})
		if err != nil && !unreachable(err) {
			return err
		}
	}
	for _, n := range d.index.unseen() {
		if errors.Is(d.atKnownName(n, func(string, fs.FileInfo) error { return nil }), errMoved) {
			d.index.forget(n)
		}
	}
	d.scanned.Store(true)
	return nil
}

func unreachable(err error) bool {
	return gone(err) || errors.Is(err, fs.ErrPermission)
}

func (d *Dir) scanDir(dir *node, foundDir func(*node)) error {
	root, err := d.root.OpenRoot(d.index.paths(dir)[0])
	if err != nil {
		return err
	}
	defer root.Close()
	listing, err := root.Open(".")
	if err != nil {
		return err
	}
	defer listing.Close()
	for {
		names, err := listing.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := d.scanEntry(root, dir, name, foundDir); err != nil && !unreachable(err) {
				return err
			}
		}
	}
}

func (d *Dir) scanEntry(root *os.Root, dir *node, name string, foundDir func(*node)) error {
	id, info, err := d.ownID(identify(root, name))
	if err != nil {
		return err
	}
	if n := d.index.add(id, dir, name, info.IsDir(), linkCount(info)); info.IsDir() {
		foundDir(n)
	}
	return nil
}
