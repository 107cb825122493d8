package tree

import (
	"context"
	"errors"
	"reflect"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfsd"

	"github.com/nfswrite/nfswrite/nfs3"
)

type hardLinker interface {
	HardLink(oldName, newName string) error
}

// Link gives the file id another name in dir.
func (t *Tree) Link(ctx context.Context, who nfsd.Credentials, id, dir nfswrite.ID, name string) error {
	return t.locks.change(ctx, t.locks.paths.RLocker(), func(ctx context.Context) error {
		defer t.locks.hold(nameKey(dir, name))()
		defer t.locks.hold(fileKey(id))()
		parent, err := t.findParent(who, dir, name)
		if err != nil {
			return err
		}
		n, err := t.find(id)
		if err != nil {
			return err
		}
		linker, ok := parent.fs.(hardLinker)
		switch {
		case !ok:
			return nfs3.StatusNotSupp
		case n.Type == nfsd.TypeDirectory:
			return nfs3.StatusInval
		case !reflect.DeepEqual(n.fs, parent.fs):
			return nfs3.StatusXDev
		}
		if err := linker.HardLink(n.name(), parent.nameOf(name)); err != nil {
			return withStatus(err)
		}
		t.listings.forget(dir)
		_, err = t.child(parent, name) // the handler learns the name
		return errors.Join(err, syncNode(parent), syncNode(n), t.inodeChanged(ctx, n))
	})
}

// Remove removes name, which is not a directory, from dir. The file's data goes
// with its last name.
func (t *Tree) Remove(ctx context.Context, who nfsd.Credentials, dir nfswrite.ID, name string) error {
	return t.remove(ctx, who, dir, name, false)
}

// RemoveDir removes the empty directory name from dir.
func (t *Tree) RemoveDir(ctx context.Context, who nfsd.Credentials, dir nfswrite.ID, name string) error {
	return t.remove(ctx, who, dir, name, true)
}

func (t *Tree) remove(ctx context.Context, who nfsd.Credentials, dir nfswrite.ID, name string, isDir bool) error {
	return t.locks.change(ctx, t.locks.paths.RLocker(), func(ctx context.Context) error {
		defer t.locks.hold(nameKey(dir, name))()
		parent, err := t.findParent(who, dir, name)
		if err != nil {
			return err
		}
		n, err := t.child(parent, name)
		if err != nil {
			return err
		}
		defer t.locks.hold(fileKey(n.ID))()
		if n, err = t.child(parent, name); err != nil { // only now is its count of names settled
			return err
		}
		if err := errors.Join(checkKind(n, isDir), t.checkUnlink(who, parent, n)); err != nil {
			return err
		}
		return t.unlink(ctx, parent, n)
	})
}

func checkKind(n node, wantDir bool) error {
	switch isDir := n.Type == nfsd.TypeDirectory; {
	case isDir && !wantDir:
		return nfs3.StatusIsDir
	case wantDir && !isDir:
		return nfs3.StatusNotDir
	}
	return nil
}

func (n *node) hasOneName() bool { return n.Nlink <= 1 || n.Type == nfsd.TypeDirectory }

// unlink needs the name and the file held.
func (t *Tree) unlink(ctx context.Context, parent, n node) error {
	if err := n.fs.Remove(n.name()); err != nil {
		return withStatus(err)
	}
	t.objects.forget(n.ID)
	// The data must outlast the name, or a crash would leave the file there, empty.
	if !t.inPlace || !n.hasOneName() {
		if err := syncNode(parent); err != nil {
			return err
		}
	}
	return t.unnamed(ctx, n)
}

// unnamed follows the loss of the name under which n was found.
func (t *Tree) unnamed(ctx context.Context, n node) error {
	t.objects.forget(n.ID)
	if !n.hasOneName() {
		return errors.Join(t.inodeChanged(ctx, n), t.dropIfByPath(n))
	}
	if n.Type == nfsd.TypeRegular {
		if err := t.volume.File(n.ID).Remove(ctx); err != nil || t.inPlace {
			return err
		}
	}
	if t.dir != nil { // InvalidateHandle would first search the whole tree for it
		return t.dir.forget(n.ID)
	}
	return t.handler.InvalidateHandle(n.fs, []byte(n.ID))
}

var errIsDirectory = errors.New("renaming a directory needs every path held")

// Rename moves a file to a new name, and replaces a file that has that name.
// Renaming a directory waits for the lookups and changes under way.
func (t *Tree) Rename(ctx context.Context, who nfsd.Credentials, fromDir nfswrite.ID, fromName string, toDir nfswrite.ID, toName string) error {
	alone := false
	do := func(ctx context.Context) error {
		defer t.locks.holdAll(nameKey(fromDir, fromName), nameKey(toDir, toName))()
		from, to := place{name: fromName}, place{name: toName}
		var err error
		if from.dir, err = t.findParent(who, fromDir, fromName); err != nil {
			return err
		}
		if to.dir, err = t.findParent(who, toDir, toName); err != nil {
			return err
		}
		if err := t.look(&from, &to); err != nil {
			return err
		}
		if from.file.Type == nfsd.TypeDirectory && !alone {
			return errIsDirectory
		}
		files := []lockKey{fileKey(from.file.ID)}
		if to.taken {
			files = append(files, fileKey(to.file.ID))
		}
		defer t.locks.holdAll(files...)()
		if err := t.look(&from, &to); err != nil || from.file.ID == to.file.ID {
			return err
		}
		if err := t.checkRename(who, from, to); err != nil {
			return err
		}
		return t.rename(ctx, from, to)
	}
	if err := t.locks.change(ctx, t.locks.paths.RLocker(), do); !errors.Is(err, errIsDirectory) {
		return err
	}
	alone = true
	return t.locks.change(ctx, &t.locks.paths, do)
}

// place is one end of a rename.
type place struct {
	dir, file node
	name      string
	taken     bool
}

func (t *Tree) look(from, to *place) (err error) {
	if from.file, err = t.child(from.dir, from.name); err != nil {
		return err
	}
	to.file, err = t.child(to.dir, to.name)
	if to.taken = err == nil; missing(err) {
		return nil
	}
	return err
}

func (t *Tree) checkRename(who nfsd.Credentials, from, to place) error {
	isDir := from.file.Type == nfsd.TypeDirectory
	switch {
	case !reflect.DeepEqual(from.dir.fs, to.dir.fs):
		return nfs3.StatusXDev
	case isDir && isWithin(to.dir.path, from.file.path):
		return nfs3.StatusInval
	case isDir && from.dir.ID != to.dir.ID && t.granted(who, from.file.Object)&mayWrite == 0:
		return nfs3.StatusAccess
	case to.taken:
		return errors.Join(checkKind(to.file, isDir), t.checkUnlink(who, from.dir, from.file), t.checkUnlink(who, to.dir, to.file))
	}
	return t.checkUnlink(who, from.dir, from.file)
}

func (t *Tree) rename(ctx context.Context, from, to place) error {
	files := from.dir.fs
	defer t.listings.forget(to.dir.ID)
	// Go refuses to rename over a directory, even an empty one.
	if to.taken && to.file.Type == nfsd.TypeDirectory {
		if err := t.unlink(ctx, to.dir, to.file); err != nil {
			return err
		}
		to.taken = false
	}
	if err := files.Rename(from.file.name(), to.dir.nameOf(to.name)); err != nil {
		return withStatus(err)
	}
	if t.dir == nil { // a Dir's rename is durable
		t.objects.forget(from.file.ID)
		if err := errors.Join(t.dropIfByPath(from.file), syncNode(to.dir), syncNode(from.dir)); err != nil {
			return err
		}
	}
	if to.taken {
		return t.unnamed(ctx, to.file)
	}
	return nil
}
