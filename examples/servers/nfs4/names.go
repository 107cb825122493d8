package main

import (
	"strings"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

// The export checks permissions, keeps the Volume in step with the names, and makes
// each change durable before it returns.

func (c *compound) lookup(args *nfsv4.Lookup4args) (err error) {
	if c.current.Type == nfsd.TypeSymlink {
		return nfs4.StatusSymlink
	}
	if err = checkName(c.current, args.Objname); err == nil {
		c.current, err = c.Lookup(c.ctx, c.who, c.current.ID, args.Objname)
	}
	return err
}

func (c *compound) create(args *nfsv4.Create4args) error {
	if err := checkName(c.current, args.Objname); err != nil {
		return err
	}
	change, set, err := c.decodeChange(args.Createattrs)
	if err != nil {
		return err
	}
	spec := tree.NewFile{Type: nfsd.FileType(args.Objtype.GetType()), Attr: change}
	switch object := args.Objtype.(type) {
	case *nfsv4.Createtype4_NF4LNK:
		spec.Target = string(object.Linkdata)
	case *nfsv4.Createtype4_NF4BLK:
		spec.Major, spec.Minor = object.Devdata.Specdata1, object.Devdata.Specdata2
	case *nfsv4.Createtype4_NF4CHR:
		spec.Major, spec.Minor = object.Devdata.Specdata1, object.Devdata.Specdata2
	case *nfsv4.Createtype4_default: // OPEN makes regular files
		return nfs4.Status(nfsv4.NFS4ERR_BADTYPE)
	}
	if change.Size != nil || spec.Type == nfsd.TypeSymlink && spec.Target == "" {
		return nfs4.StatusInval
	}
	changeInfo := c.watch(c.current)
	if c.current, err = c.Create(c.ctx, c.who, c.current.ID, args.Objname, spec); err == nil {
		c.reply.put(&nfsv4.Create4resok{Cinfo: changeInfo(), Attrset: set.bitmap()})
	}
	return err
}

func (c *compound) remove(args *nfsv4.Remove4args) error {
	if err := checkName(c.current, args.Target); err != nil {
		return err
	}
	// If the look-up fails, Remove says why.
	victim, _ := c.Lookup(c.ctx, c.who, c.current.ID, args.Target)
	remove, changeInfo := c.Remove, c.watch(c.current)
	if victim.Type == nfsd.TypeDirectory {
		remove = c.RemoveDir
	}
	if err := remove(c.ctx, c.who, c.current.ID, args.Target); err != nil {
		return err
	}
	c.forgetIfGone(victim)
	c.reply.put(&nfsv4.Remove4resok{Cinfo: changeInfo()})
	return nil
}

func (c *compound) rename(args *nfsv4.Rename4args) error {
	from, to := c.saved, c.current
	if from.ID == "" {
		return nfs4.StatusNoFileHandle
	}
	if err := checkName(from, args.Oldname); err != nil {
		return err
	}
	if err := checkName(to, args.Newname); err != nil {
		return err
	}
	victim, _ := c.Lookup(c.ctx, c.who, to.ID, args.Newname)
	fromInfo, toInfo := c.watch(from), c.watch(to)
	switch err := c.Rename(c.ctx, c.who, from.ID, args.Oldname, to.ID, args.Newname); statusOf(err) {
	case nfs4.StatusOK:
	case nfs4.StatusIsDir, nfs4.StatusNotDir, nfs4.StatusNotEmpty:
		return nfs4.StatusExist // RFC 7530 §16.27.4
	default:
		return err
	}
	c.forgetIfGone(victim)
	c.reply.put(&nfsv4.Rename4resok{SourceCinfo: fromInfo(), TargetCinfo: toInfo()})
	return nil
}

func (c *compound) readLink() error {
	if c.current.Type != nfsd.TypeSymlink {
		return nfs4.StatusInval
	}
	files, path, err := c.Handler().FromHandle([]byte(c.current.ID))
	if err != nil {
		return err
	}
	target, err := files.Readlink(files.Join(path...))
	if err == nil {
		c.reply.opaque([]byte(target))
	}
	return err
}

// forgetIfGone frees the opens and locks of a file that has lost its last name.
func (c *compound) forgetIfGone(o nfsd.Object) {
	if o.Type != nfsd.TypeRegular {
		return
	}
	if _, err := c.Stat(c.ctx, o.ID); statusOf(err) == nfs4.StatusStale {
		c.state.Forget(o.ID)
	}
}

// watch notes a directory's change attribute, and its result does so again. The
// pair is not atomic, so a client takes it only as a reason to look afresh.
func (c *compound) watch(dir nfsd.Object) func() nfsv4.ChangeInfo4 {
	before, _ := c.Stat(c.ctx, dir.ID)
	return func() nfsv4.ChangeInfo4 {
		after, _ := c.Stat(c.ctx, dir.ID)
		return nfsv4.ChangeInfo4{Before: before.Attr.Change, After: after.Attr.Change}
	}
}

// checkName admits only what can be one entry of dir (RFC 7530 §12.7).
func checkName(dir nfsd.Object, name string) error {
	switch {
	case dir.Type != nfsd.TypeDirectory:
		return nfs4.StatusNotDir
	case name == "":
		return nfs4.StatusInval
	case name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return nfs4.Status(nfsv4.NFS4ERR_BADNAME)
	}
	return nil
}
