package tree

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/go-git/go-billy/v5"

	"github.com/nfswrite/nfswrite/nfsd"
)

type (
	nameSyncer interface{ Sync(name string) error }
	fileSyncer interface{ Sync() error }
)

// checkSync is asked before a change, so that none is made that cannot be synced.
func checkSync(n node) error {
	if _, ok := n.fs.(nameSyncer); ok {
		return nil
	}
	return withOpen(n.fs, n.syncedName(), func(fileSyncer) error { return nil })
}

// sync makes a file's attributes durable, and a directory's entries.
func syncNode(n node) error {
	if files, ok := n.fs.(nameSyncer); ok {
		return files.Sync(n.syncedName())
	}
	return withOpen(n.fs, n.syncedName(), fileSyncer.Sync)
}

// syncedName is the directory of a file that cannot be opened for a sync.
func (n *node) syncedName() string {
	if n.Type == nfsd.TypeRegular || n.Type == nfsd.TypeDirectory {
		return n.name()
	}
	return n.nameOf("..")
}

func withOpen(files billy.Filesystem, name string, use func(fileSyncer) error) error {
	f, err := files.Open(name)
	if _, fromSystem := errors.AsType[syscall.Errno](err); fromSystem {
		return err
	}
	if err != nil {
		return fmt.Errorf("%w (%s)", ErrCannotSync, err.Error())
	}
	defer f.Close()
	syncer, ok := f.(fileSyncer)
	if !ok {
		return ErrCannotSync
	}
	return use(syncer)
}
