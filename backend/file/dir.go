package file

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/nfswrite/nfswrite/backend"
)

// Dir is a backend on the files below one directory. Nothing outside it can be
// reached, by "..", a symlink or a made-up id.
//
// Its ids are 17 bytes, and fit for use as NFS file handles: one for a file of any
// type, whatever its names, the same after a rename or a restart. An id is the
// inode number and its generation. FreeBSD and macOS tell the generation only to
// root. For other users there, a file that gets the number of one that Remove was
// told of keeps its id only until a restart, and a file removed in any other way
// can pass its id on. On those systems, other mounts below the directory are left out.
// Overlayfs before Linux 6.6 has no generation either, and the birth time stands in.
//
// Dir keeps about 200 bytes for each file that it knows. It reads the whole tree
// when first asked for an id that it has not given out, and again when a file is
// no longer where it was: use [Dir.Rename] and Remove to spare it that.
//
// A file that this process owns can be written whatever its mode, as NFS requires.
// If the mode is in the way, it is widened for the moment of opening.
type Dir struct {
	root  *os.Root
	self  *os.File // the directory, for calls that os.Root does not have
	top   fs.FileInfo
	env   *env
	index index
	// search is held while the tree is read, and keeps Rename from hiding a file
	// from that walk.
	search   sync.Mutex
	scanned  atomic.Bool
	widen    sync.Mutex
	unopened unopenedFiles
}

// OpenDir returns a backend on the existing directory at path.
func OpenDir(path string, opts Options) (*Dir, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	self, err := root.Open(".")
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	d := &Dir{root: root, self: self, env: newEnv(opts)}
	var id backend.ID
	if id, d.top, err = identifyOpen(self); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.index.init(id)
	return d, nil
}

// Close releases the directory. Close the Volume first.
func (d *Dir) Close() error {
	d.unopened.trim(0)
	_ = d.self.Close() // it was only read, and a second Close is no error
	return d.root.Close()
}

// idVersion is the first byte of an id. Clients and storage engines keep ids, so
// their layout is a stored format.
const idVersion = 1

func makeID(inode, generation uint64) backend.ID {
	id := binary.BigEndian.AppendUint64([]byte{idVersion}, inode)
	return backend.ID(binary.BigEndian.AppendUint64(id, generation))
}

var errOtherMount = errors.New("the file is on another file system")

// ownID turns what the system knows a file by into an id that is unique here.
func (d *Dir) ownID(id backend.ID, info fs.FileInfo, err error) (backend.ID, fs.FileInfo, error) {
	if err != nil {
		return "", nil, err
	}
	if !idsAreDistinct(d.top, info) {
		return "", nil, fmt.Errorf("%s: %w", info.Name(), errOtherMount)
	}
	return d.index.successor(id), info, nil
}

// identify returns the id and the Lstat of a clean name.
func (d *Dir) identify(name string) (backend.ID, fs.FileInfo, error) {
	if name == "." {
		info, err := d.self.Stat()
		return d.index.top.id, info, err
	}
	id, info, err := identifyBeneath(d.self, name)
	if errors.Is(err, errors.ErrUnsupported) {
		id, info, err = identify(d.root, name)
	}
	return d.ownID(id, info, err)
}

// ID returns the id of the file, directory or symlink at name, which is relative
// to the directory: "." is the directory itself. A final symlink is not followed.
func (d *Dir) ID(name string) (backend.ID, error) {
	if err := checkLocal(name); err != nil {
		return "", err
	}
	n, err := d.register(filepath.Clean(name))
	if err != nil {
		return "", err
	}
	return n.id, nil
}

func checkLocal(name string) error {
	if !filepath.IsLocal(name) {
		return fmt.Errorf("name %q is not inside the directory: %w", name, fs.ErrInvalid)
	}
	return nil
}

// Find returns a present name of the file with the given id, and its Lstat.
// If there is none, the error is [backend.ErrStale].
func (d *Dir) Find(id backend.ID) (name string, info fs.FileInfo, err error) {
	err = d.at(id, func(foundName string, foundInfo fs.FileInfo) error {
		name, info = foundName, foundInfo
		return nil
	})
	return name, info, err
}

// Rename is os.Root's, and durable. If it replaces the last name of another file,
// tell the Volume with Remove.
func (d *Dir) Rename(oldName, newName string) error {
	oldName, newName = filepath.Clean(oldName), filepath.Clean(newName)
	d.search.Lock()
	var from, to *node
	err := d.root.Rename(oldName, newName)
	if err == nil {
		// It may have been removed already, which leaves nothing to find.
		_, _ = d.register(newName)
		from, err = d.register(filepath.Dir(oldName))
	}
	if err == nil {
		to, err = d.register(filepath.Dir(newName))
	}
	d.search.Unlock()
	if err != nil {
		return err
	}
	if err := d.syncDirAndName(to); err != nil || from == to {
		return err
	}
	return d.syncDir(from)
}

// SyncDir makes durable the entries and the attributes of the directory at name,
// and its own name. Concurrent calls for one directory share a sync.
func (d *Dir) SyncDir(name string) error {
	id, err := d.ID(name)
	if err != nil {
		return err
	}
	n := d.index.get(id)
	if n == nil || n.syncs == nil {
		return fmt.Errorf("sync %s: not a directory: %w", name, fs.ErrInvalid)
	}
	return d.syncDirAndName(n)
}

// Traits implements [backend.Describer].
func (*Dir) Traits() backend.Traits {
	return backend.Traits{SyncsWholeFile: true}
}

// Stat implements [backend.Stater].
func (d *Dir) Stat(_ context.Context, id backend.ID) (backend.Attr, error) {
	name, info, err := d.Find(id)
	if err == nil {
		err = checkRegular(name, info)
	}
	if err != nil {
		return backend.Attr{}, err
	}
	return infoAttr(info)
}

// Open implements [backend.Backend]. The file's first sync makes its name durable too.
func (d *Dir) Open(_ context.Context, id backend.ID) (backend.File, error) {
	h, err := openHandle(d.env, id, func(flag int) (*os.File, error) {
		if f := d.unopened.take(id); f != nil {
			if _, links, err := fileAttr(f); err == nil && links > 0 {
				return f, nil
			}
			_ = f.Close()
		}
		return d.open(id, flag, flag == os.O_RDONLY)
	})
	if err != nil {
		return nil, err
	}
	h.open = func(flag int) (*os.File, error) { return d.open(id, flag, true) }
	h.syncName = func() error { return d.syncName(d.index.get(id)) }
	return h, nil
}

// Create implements [backend.Backend]. An id comes from a file that has a name
// already, so Create only makes the two durable.
func (d *Dir) Create(ctx context.Context, id backend.ID) error {
	f, err := d.Open(ctx, id)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(ctx, nil, backend.FileSync), f.Close())
}

// Remove implements [backend.Backend]. It removes a regular file's one name. If
// the caller has removed the name already, of a file of any type, it makes that
// durable and forgets the id. A file that was renamed behind Dir's back, and not
// used since, counts as removed already.
func (d *Dir) Remove(_ context.Context, id backend.ID) error {
	if d.index.get(id) == nil {
		if _, _, err := d.Find(id); err != nil && !errors.Is(err, backend.ErrStale) {
			return backend.Held(err)
		}
	}
	n := d.index.get(id)
	if n == nil {
		return nil
	}
	if f := d.unopened.take(id); f != nil {
		_ = f.Close()
	}
	d.search.Lock()
	err := d.atKnownName(n, func(name string, info fs.FileInfo) error {
		if err := checkRegular(name, info); err != nil {
			return err
		}
		if links := linkCount(info); links > 1 {
			return fmt.Errorf("remove %s: the file still has %d names: %w", name, links, fs.ErrInvalid)
		}
		return d.root.Remove(name)
	})
	d.search.Unlock()
	if err != nil && !errors.Is(err, errMoved) {
		return backend.Held(err)
	}
	for _, l := range d.index.linksOf(n) {
		if err := d.syncDir(l.parent); err != nil {
			return err
		}
	}
	d.index.forget(n)
	d.env.sound.remove(id)
	return nil
}

// open opens a regular file. With insist, it overrides the mode if it can.
func (d *Dir) open(id backend.ID, flag int, insist bool) (f *os.File, err error) {
	err = d.at(id, func(name string, info fs.FileInfo) error {
		if err := checkRegular(name, info); err != nil {
			return err
		}
		f, err = d.root.OpenFile(name, flag|noBlock, 0)
		if insist && errors.Is(err, fs.ErrPermission) {
			f, err = d.openAsOwner(name, flag, err)
		}
		if err != nil {
			return err
		}
		// The name may have gone to another file since it was checked.
		opened, _, err := d.ownID(identifyOpen(f))
		if err == nil && opened != id {
			err = errMoved
		}
		if err != nil {
			_ = f.Close()
		}
		return err
	})
	return f, err
}

func (d *Dir) openAsOwner(name string, flag int, denied error) (*os.File, error) {
	d.widen.Lock()
	defer d.widen.Unlock()
	info, err := d.root.Lstat(name)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || d.root.Chmod(name, info.Mode()|0o600) != nil {
		return nil, denied
	}
	f, err := d.root.OpenFile(name, flag|noBlock, 0)
	if err != nil {
		return nil, errors.Join(err, d.root.Chmod(name, info.Mode()))
	}
	if err := f.Chmod(info.Mode()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}
