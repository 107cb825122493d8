package tree

import (
	"encoding/binary"
	"errors"
	"reflect"
	"slices"

	"github.com/go-git/go-billy/v5"
	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfsd"
	nfs "github.com/willscott/go-nfs"
)

// The handles of go-nfs's CachingHandler stand for paths, but the Volume keeps a
// file open under its handle. This file keeps the next file at a path from being
// taken for the last.

// withInodes adds the inode number to each handle, for files that are replaced
// behind the Tree's back.
type withInodes struct{ nfs.Handler }

const inodeSize = 8

func inodeAt(files billy.Filesystem, path []string) (uint64, error) {
	name := files.Join(path...)
	info, err := files.Lstat(name)
	if err != nil {
		return 0, err
	}
	return nfs.ToFileAttribute(info, name).Fileid, nil
}

func (h withInodes) ToHandle(files billy.Filesystem, path []string) []byte {
	inode, _ := inodeAt(files, path)
	return binary.BigEndian.AppendUint64(slices.Clip(h.Handler.ToHandle(files, path)), inode)
}

func (h withInodes) FromHandle(handle []byte) (billy.Filesystem, []string, error) {
	end := max(len(handle)-inodeSize, 0)
	files, path, err := h.Handler.FromHandle(handle[:end])
	if err != nil {
		return nil, nil, err
	}
	if inode, err := inodeAt(files, path); err == nil && inode != binary.BigEndian.Uint64(handle[end:]) {
		return nil, nil, nfswrite.ErrStale
	}
	return files, path, nil
}

func (h withInodes) InvalidateHandle(files billy.Filesystem, handle []byte) error {
	return h.Handler.InvalidateHandle(files, handle[:max(len(handle)-inodeSize, 0)])
}

func isWithin(path, dir []string) bool {
	return len(path) >= len(dir) && slices.Equal(path[:len(dir)], dir)
}

// dropIfByPath follows the loss of n's name. It invalidates the handles that still
// lead there: n's own, and those of open files below it.
func (t *Tree) dropIfByPath(n node) (err error) {
	if t.dir != nil {
		return nil
	}
	ids := []nfswrite.ID{n.ID}
	if t.billy != nil && n.Type == nfsd.TypeDirectory {
		ids = append(ids, t.billy.openIDs()...)
	}
	for _, id := range ids {
		files, path, stale := fromHandle(t.handler, id)
		if stale == nil && isWithin(path, n.path) && reflect.DeepEqual(files, n.fs) {
			err = errors.Join(err, t.handler.InvalidateHandle(files, []byte(id)))
			t.objects.forget(id)
		}
	}
	return err
}
