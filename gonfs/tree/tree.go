// Package tree keeps the names of a go-nfs Handler and the data of a Volume in
// step. It knows no wire format: package gonfs serves a [Tree] over NFSv3, and a
// server of another version can call it directly.
//
// A file's handle is its id in the Volume. Every change is durable before it
// returns. nfs3.StatusOf gives the status of any error, and NFSv4 has the same
// number for it.
//
// # What a billy file system needs
//
// [OpenDir] returns a Handler that has all of this. For one of your own:
//
//	Sync() error                              on each file, unless there is an Engine
//	Sync(name string) error                   on the file system, unless its files and directories open and have Sync
//	Fd() uintptr                              on each file that is one of the operating system's, to recover from a failed sync
//	HardLink(oldName, newName string) error   on the file system, for LINK
//
// Without a way to sync, a change fails with [ErrCannotSync] and is not made.
package tree

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/nfsd"
	nfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"

	"github.com/nfswrite/nfswrite/nfs3"
)

// Options configures a [Tree]. The zero value of each field is its default.
type Options struct {
	// Engine holds the data, and each name in the file system is an empty
	// placeholder. By default the data is in the file system's own files.
	Engine backend.Backend
	// Wrap is put around the backend: a write-back buffer, say.
	//
	// With Engine or Wrap, a file must keep one handle for its life, through renames
	// and restarts. Those of go-nfs's CachingHandler do not, and are refused.
	Wrap func(backend.Backend) backend.Backend
	// Volume configures the Volume.
	Volume nfswrite.Options
	// CheckPermissions applies modes and owners to each caller's credentials, and
	// gives a new file to its creator if the process may. By default, as in go-nfs,
	// a caller may do all that the process may.
	CheckPermissions bool
}

// Tree is a go-nfs Handler's files on a Volume. It is safe for concurrent use.
type Tree struct {
	handler nfs.Handler
	volume  *nfswrite.Volume
	dir     *Dir          // the handler, if it is one
	billy   *billyBackend // set if the data is in the files of another handler
	// inPlace means that the Volume's Create and Remove make the name durable too.
	inPlace   bool
	hasEngine bool
	wrapped   bool // a wrapper must see each Create
	checks    bool
	readOnly  bool

	locks    locks
	objects  cache[known]
	listings cache[[]listed]
}

// New returns a Tree with a new Volume. From then on, every change to the files
// must go through the Tree or that Volume.
func New(handler nfs.Handler, opts Options) (*Tree, error) {
	if handler == nil {
		return nil, fmt.Errorf("%w: the handler is nil", nfswrite.ErrInvalidOptions)
	}
	if _, byPath := handler.(*helpers.CachingHandler); byPath {
		if opts.Engine != nil || opts.Wrap != nil {
			return nil, fmt.Errorf("%w: CachingHandler changes a file's handle at a rename or a restart, which would lose "+
				"its data: use tree.OpenDir, or a Handler whose handles last", nfswrite.ErrInvalidOptions)
		}
		handler = withInodes{handler}
	}
	t := &Tree{handler: handler, hasEngine: opts.Engine != nil, wrapped: opts.Wrap != nil, checks: opts.CheckPermissions}
	t.dir, _ = handler.(*Dir)
	t.locks.init()
	t.objects.init(maxObjects, objectAge)
	t.listings.init(maxListed, listingAge)

	data := opts.Engine
	switch {
	case data != nil:
	case t.dir != nil:
		data, t.inPlace = t.dir.fs.data(), true
	default:
		t.billy = newBillyBackend(handler, cmp.Or(opts.Volume.Logger, slog.Default()))
		data = t.billy
	}
	if opts.Wrap != nil {
		data = opts.Wrap(data)
	}
	var err error
	if t.volume, err = nfswrite.New(data, opts.Volume); err != nil {
		return nil, err
	}
	t.readOnly = t.volume.Options().ReadOnly
	return t, nil
}

// Handler returns the handler whose handles are the Tree's ids.
func (t *Tree) Handler() nfs.Handler { return t.handler }

// Volume returns the Volume. Close it when the server has stopped, and heed its error.
func (t *Tree) Volume() *nfswrite.Volume { return t.volume }

// Stat returns a file's attributes, with every acknowledged write.
func (t *Tree) Stat(ctx context.Context, id nfswrite.ID) (nfsd.Object, error) {
	n, err := t.findSettled(id)
	if err != nil {
		return nfsd.Object{}, err
	}
	return t.withData(ctx, n.Object)
}

// Resolve is for Options.Resolve of packages nfs3 and nfs4. For a file in use it
// makes no system call, and the size and times that it returns mean nothing. A
// change of mode or owner behind the Tree's back shows within a second.
func (t *Tree) Resolve(_ context.Context, handle []byte) (nfsd.Object, error) {
	k, err := t.recall(nfswrite.ID(handle))
	return k.Object, err
}

// Read reads a regular file. Its owner may, whatever the mode, as through a
// descriptor opened earlier. The Object has the attributes after the read.
func (t *Tree) Read(ctx context.Context, who nfsd.Credentials, id nfswrite.ID, offset uint64, p []byte) (nfsd.Object, nfswrite.ReadResult, error) {
	k, err := t.recall(id)
	if err == nil {
		err = needRegular(k.Object)
	}
	if err == nil && !t.owns(who, k.Object) && t.granted(who, k.Object)&(mayRead|mayExecute) == 0 {
		err = nfs3.StatusAccess
	}
	if err != nil {
		return nfsd.Object{}, nfswrite.ReadResult{}, err
	}
	res, err := t.volume.File(k.ID).Read(ctx, offset, p)
	k.Attr = res.Attr
	return k.Object, res, err
}

// Lookup returns the file that has name in dir. The parent of the root is the root.
func (t *Tree) Lookup(ctx context.Context, who nfsd.Credentials, dir nfswrite.ID, name string) (nfsd.Object, error) {
	t.locks.paths.RLock()
	defer t.locks.paths.RUnlock()
	defer t.locks.hold(nameKey(dir, name))()
	parent, err := t.findDir(who, dir, mayExecute)
	if err == nil && !isDots(name) {
		err = checkName(name)
	}
	if err != nil {
		return nfsd.Object{}, err
	}
	n, err := t.child(parent, name)
	if err != nil {
		return nfsd.Object{}, err
	}
	return t.adopt(ctx, n)
}
