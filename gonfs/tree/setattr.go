package tree

import (
	"context"
	"errors"
	"time"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfsd"

	"github.com/nfswrite/nfswrite/nfs3"
)

// Change is the attributes to set. A nil field is left as it is.
type Change struct {
	Mode, UID, GID *uint32
	Size           *uint64
	// Atime and Mtime point to the zero time for the server's present time.
	Atime, Mtime *time.Time
	// IfCtime, unless nil, must be the file's ctime, or nothing changes.
	IfCtime *time.Time
}

// SetAttr changes a file's attributes, and returns the new ones.
func (t *Tree) SetAttr(ctx context.Context, who nfsd.Credentials, id nfswrite.ID, c Change) (nfsd.Object, error) {
	err := t.changeFile(ctx, id, func(ctx context.Context, n node) error { return t.setAttr(ctx, who, n, c) })
	if err != nil {
		return nfsd.Object{}, err
	}
	return t.Stat(ctx, id)
}

func (t *Tree) changeFile(ctx context.Context, id nfswrite.ID, do func(context.Context, node) error) error {
	return t.locks.change(ctx, t.locks.paths.RLocker(), func(ctx context.Context) error {
		defer t.locks.hold(fileKey(id))()
		n, err := t.find(id)
		if err != nil {
			return err
		}
		return do(ctx, n)
	})
}

// setAttr needs the file held.
func (t *Tree) setAttr(ctx context.Context, who nfsd.Credentials, n node, c Change) error {
	if n.readOnly {
		return nfswrite.ErrReadOnly
	}
	if c.Size != nil && n.Type != nfsd.TypeRegular {
		return nfs3.StatusInval
	}
	c, err := t.permit(who, n.Object, c)
	if err != nil {
		return err
	}
	if c.IfCtime != nil {
		now, err := t.withData(ctx, n.Object)
		if err != nil {
			return err
		}
		if !now.Attr.Ctime.Equal(*c.IfCtime) {
			return nfs3.StatusNotSync
		}
	}
	return t.apply(ctx, n, c)
}

// apply makes a permitted change to a held file, durably.
func (t *Tree) apply(ctx context.Context, n node, c Change) error {
	regular := n.Type == nfsd.TypeRegular
	if c.Mode != nil || c.UID != nil || c.GID != nil || !regular {
		if err := checkSync(n); err != nil {
			return err
		}
		err := t.setInode(n, c)
		if err == nil {
			err = syncNode(n)
		}
		if err == nil && t.dir != nil && !regular && n.Type != nfsd.TypeDirectory {
			// It cannot be opened, and not every file system syncs it with its directory.
			err = syncAll(t.dir.fs.root, nil)
		}
		// Part of it may have been made, even after a failure.
		if err = errors.Join(err, t.inodeChanged(ctx, n)); err != nil {
			return err
		}
	}
	if !regular {
		return nil
	}
	return t.setData(ctx, n.ID, c)
}

// inodeChanged follows a change of a file's mode, owner or number of names.
func (t *Tree) inodeChanged(ctx context.Context, n node) error {
	t.objects.forget(n.ID)
	if n.Type != nfsd.TypeRegular {
		return nil
	}
	if err := t.volume.File(n.ID).MetadataChanged(ctx); !errors.Is(err, nfswrite.ErrStale) {
		return err
	}
	return nil
}

// setInode sets what the file system holds: owner, mode, and the times of
// anything but a regular file. It does not sync.
func (t *Tree) setInode(n node, c Change) error {
	uid, gid := valueOr(c.UID, n.UID), valueOr(c.GID, n.GID)
	chown := uid != n.UID || gid != n.GID
	// A symlink has no mode of its own, and a change of owner clears set-id bits.
	chmod := c.Mode != nil && n.Type != nfsd.TypeSymlink && (*c.Mode&0o7777 != n.Mode || chown && *c.Mode&(setUID|setGID) != 0)
	chtimes := (c.Atime != nil || c.Mtime != nil) && n.Type != nfsd.TypeRegular
	if !chown && !chmod && !chtimes {
		return nil
	}
	defer t.objects.forget(n.ID)
	changer := t.handler.Change(n.fs)
	// The Chtimes of billy follows a symlink, wherever it leads.
	if changer == nil || chtimes && n.Type == nfsd.TypeSymlink && t.dir == nil {
		return nfs3.StatusNotSupp
	}
	var err error
	if chown {
		err = changer.Lchown(n.name(), int(uid), int(gid))
	}
	if chmod && err == nil {
		err = changer.Chmod(n.name(), fileMode(*c.Mode))
	}
	if chtimes && err == nil {
		err = changer.Chtimes(n.name(), timeOr(c.Atime, n.Attr.Atime), timeOr(c.Mtime, n.Attr.Mtime))
	}
	return withStatus(err)
}

// setData sets what the Volume holds: a regular file's size and times.
func (t *Tree) setData(ctx context.Context, id nfswrite.ID, c Change) (err error) {
	file := t.volume.File(id)
	if c.Size != nil {
		if _, err = file.Truncate(ctx, *c.Size); c.Atime == nil && valueOr(c.Mtime, time.Time{}).IsZero() {
			return err // it has set mtime to the present
		}
	}
	if err == nil && (c.Atime != nil || c.Mtime != nil) {
		_, err = file.SetTimes(ctx, timeOr(c.Atime, time.Time{}), timeOr(c.Mtime, time.Time{}))
	}
	return err
}

func timeOr(t *time.Time, unchanged time.Time) time.Time {
	if t != nil && t.IsZero() {
		return time.Now()
	}
	return valueOr(t, unchanged)
}
