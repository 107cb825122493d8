package tree

import (
	"context"
	"slices"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfsd"

	"github.com/nfswrite/nfswrite/nfs3"
)

const (
	mayRead    = 4
	mayWrite   = 2
	mayExecute = 1
)

// The bits of ACCESS, which are the same in NFSv3 and NFSv4.
const (
	accessRead = 1 << iota
	accessLookup
	accessModify
	accessExtend
	accessDelete
	accessExecute
)

// Access answers ACCESS (RFC 1813 §3.3.4): it returns the file's attributes, and
// those of the asked bits that the caller has.
func (t *Tree) Access(ctx context.Context, who nfsd.Credentials, id nfswrite.ID, asked uint32) (nfsd.Object, uint32, error) {
	n, err := t.findSettled(id)
	if err != nil {
		return nfsd.Object{}, 0, err
	}
	may, isDir := t.granted(who, n.Object), n.Type == nfsd.TypeDirectory
	var bits uint32
	if may&mayRead != 0 {
		bits |= accessRead
	}
	if may&mayExecute != 0 && isDir {
		bits |= accessLookup
	} else if may&mayExecute != 0 {
		bits |= accessExecute
	}
	switch {
	case n.readOnly || may&mayWrite == 0:
	case !isDir:
		bits |= accessModify | accessExtend
	case may&mayExecute != 0:
		bits |= accessModify | accessExtend | accessDelete
	}
	o, err := t.withData(ctx, n.Object)
	return o, bits & asked, err
}

// Authorize refuses a write to a read-only file system. With CheckPermissions it
// applies nfsd.AuthorizeByMode, and a write by anyone but root clears the set-id
// bits. So it is for nfs3's Options.Authorize, and for nfs4's Options.BeforeWrite,
// which runs only once the stateid is accepted.
func (t *Tree) Authorize(ctx context.Context, r nfsd.Request) error {
	if r.Commit {
		return nil
	}
	k, err := t.recall(r.Object.ID)
	switch {
	case err != nil:
		return err
	case k.readOnly:
		return nfswrite.ErrReadOnly
	case t.isRoot(r.Credentials):
		return nil
	}
	if err := nfsd.AuthorizeByMode(ctx, r); err != nil || r.Count == 0 || withoutSetID(k.Mode) == k.Mode {
		return err
	}
	return t.changeFile(ctx, k.ID, func(ctx context.Context, n node) error {
		return t.apply(ctx, n, Change{Mode: new(withoutSetID(n.Mode))})
	})
}

// withoutSetID leaves set-group-id where it does not mean that: without execute.
func withoutSetID(mode uint32) uint32 {
	if mode&0o010 != 0 {
		mode &^= setGID
	}
	return mode &^ setUID
}

func (t *Tree) isRoot(who nfsd.Credentials) bool {
	return !t.checks || who.Flavor != nfsd.AuthNone && who.UID == 0
}

func (t *Tree) owns(who nfsd.Credentials, o nfsd.Object) bool {
	return t.isRoot(who) || who.Flavor != nfsd.AuthNone && who.UID == o.UID
}

func inGroup(who nfsd.Credentials, gid uint32) bool {
	return who.Flavor != nfsd.AuthNone && (who.GID == gid || slices.Contains(who.Groups, gid))
}

// granted returns the caller's three bits of the mode.
func (t *Tree) granted(who nfsd.Credentials, o nfsd.Object) uint32 {
	switch {
	case t.isRoot(who) && o.Type != nfsd.TypeDirectory && o.Mode&0o111 == 0:
		return mayRead | mayWrite
	case t.isRoot(who):
		return mayRead | mayWrite | mayExecute
	case t.owns(who, o):
		return o.Mode >> 6 & 7
	case inGroup(who, o.GID):
		return o.Mode >> 3 & 7
	}
	return o.Mode & 7
}

// checkUnlink applies the sticky bit.
func (t *Tree) checkUnlink(who nfsd.Credentials, dir, file node) error {
	if dir.Mode&sticky != 0 && !t.owns(who, dir.Object) && !t.owns(who, file.Object) {
		return nfs3.StatusAccess
	}
	return nil
}

// permit returns the change that the caller gets by asking for c.
func (t *Tree) permit(who nfsd.Credentials, o nfsd.Object, c Change) (Change, error) {
	if t.isRoot(who) {
		return c, nil
	}
	owner := t.owns(who, o)
	setsTime := c.Atime != nil || c.Mtime != nil
	switch {
	case c.UID != nil && *c.UID != o.UID,
		c.GID != nil && *c.GID != o.GID && (!owner || !inGroup(who, *c.GID)),
		// A client that is about to write may clear the set-id bits itself.
		c.Mode != nil && !owner && (*c.Mode != withoutSetID(o.Mode) || t.granted(who, o)&mayWrite == 0),
		!owner && (c.Atime != nil && !c.Atime.IsZero() || c.Mtime != nil && !c.Mtime.IsZero()):
		return c, nfs3.StatusPerm
	case (c.Size != nil || setsTime) && !owner && t.granted(who, o)&mayWrite == 0:
		return c, nfs3.StatusAccess
	}
	if c.Mode != nil && owner && o.Type != nfsd.TypeDirectory && !inGroup(who, valueOr(c.GID, o.GID)) {
		c.Mode = new(*c.Mode &^ setGID)
	}
	if c.Mode == nil && c.Size != nil && withoutSetID(o.Mode) != o.Mode {
		c.Mode = new(withoutSetID(o.Mode))
	}
	return c, nil
}

func valueOr[T any](p *T, otherwise T) T {
	if p != nil {
		return *p
	}
	return otherwise
}
