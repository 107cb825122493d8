package file

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nfswrite/nfswrite/backend"
)

// MakeFile creates an empty regular file at name, durably, and returns its id. If
// one exists, it is left as it is.
func (d *Dir) MakeFile(name string, perm fs.FileMode) (backend.ID, error) {
	id, _, err := d.NewFile(name, perm)
	if err != nil {
		if existing, missing := d.ID(name); missing == nil {
			id, err = existing, nil
		}
	}
	if err == nil {
		err = d.Create(context.Background(), id)
	}
	if err != nil {
		return "", err
	}
	return id, nil
}

// NewFile is the first half of [Dir.MakeFile], for a server that sets a file's owner
// or mode before its one sync. It creates an empty regular file at name, or fails
// with fs.ErrExist, and returns its id and its Lstat. Nothing is durable until Create.
//
// The descriptor is kept for the file's first Open, for the last 64 such files.
func (d *Dir) NewFile(name string, perm fs.FileMode) (backend.ID, fs.FileInfo, error) {
	if err := checkLocal(name); err != nil {
		return "", nil, err
	}
	name = filepath.Clean(name)
	parent, err := d.registerParent(name)
	if err != nil {
		return "", nil, err
	}
	f, err := d.root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL|noBlock, perm)
	if err != nil {
		return "", nil, err
	}
	id, info, err := d.ownID(identifyOpen(f))
	if err != nil {
		return "", nil, errors.Join(err, f.Close())
	}
	d.index.add(id, parent, filepath.Base(name), false, 1)
	d.env.sound.add(id)
	d.unopened.put(id, f)
	return id, info, nil
}

const maxUnopened = 64

// unopenedFiles is the descriptors of new files, the oldest first. Nothing has been
// written through them.
type unopenedFiles struct {
	mu    sync.Mutex
	files []unopenedFile
}

type unopenedFile struct {
	id   backend.ID
	file *os.File
}

func (u *unopenedFiles) put(id backend.ID, f *os.File) {
	u.mu.Lock()
	u.files = append(u.files, unopenedFile{id, f})
	u.mu.Unlock()
	u.trim(maxUnopened)
}

// take returns nil if id has no descriptor.
func (u *unopenedFiles) take(id backend.ID) *os.File {
	u.mu.Lock()
	defer u.mu.Unlock()
	i := slices.IndexFunc(u.files, func(f unopenedFile) bool { return f.id == id })
	if i < 0 {
		return nil
	}
	f := u.files[i].file
	u.files = slices.Delete(u.files, i, i+1)
	return f
}

// trim closes all but the newest keep.
func (u *unopenedFiles) trim(keep int) {
	u.mu.Lock()
	oldest := slices.Clone(u.files[:max(len(u.files)-keep, 0)])
	u.files = slices.Delete(u.files, 0, len(oldest))
	u.mu.Unlock()
	for _, f := range oldest {
		_ = f.file.Close()
	}
}
