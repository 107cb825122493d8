package main

import (
	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

// opened is what an OPEN found or made. The State keeps it for a retransmission.
type opened struct {
	file     nfsd.Object
	dir      nfsv4.ChangeInfo4
	attrsSet attrSet

	created, truncate bool
}

func (c *compound) open(args *nfsv4.Open4args) error {
	open := nfs4.OpenArgs{
		Owner: ownerOf(args.Owner), Seqid: args.Seqid, Access: nfs4.Share(args.ShareAccess), Deny: nfs4.Share(args.ShareDeny),
		Reclaim: args.Claim.GetClaim() == nfsv4.CLAIM_PREVIOUS,
	}
	// All that can fail is inside the function, so that it counts in the owner's sequence.
	res, err := c.state.Open(c.ctx, open, func() (nfs4.OpenTarget, error) {
		if err := c.mark.set(); err != nil {
			return nfs4.OpenTarget{}, err
		}
		o, err := c.findTarget(args)
		if err == nil && !o.created {
			err = c.checkOpen(o, open)
		}
		target := nfs4.OpenTarget{File: o.file.ID, Reply: o}
		if o.truncate {
			target.Finish = func() error {
				_, err := c.SetAttr(c.ctx, c.who, o.file.ID, tree.Change{Size: new(uint64(0))})
				return err
			}
		}
		return target, err
	})
	if err != nil {
		return err
	}
	o, flags := res.Reply.(opened), uint32(nfsv4.OPEN4_RESULT_LOCKTYPE_POSIX)
	if res.Confirm {
		flags |= nfsv4.OPEN4_RESULT_CONFIRM
	}
	c.current = o.file
	c.reply.put(&nfsv4.Open4resok{
		Stateid: nfsv4.Stateid4(res.Stateid), Cinfo: o.dir, Rflags: flags, Attrset: o.attrsSet.bitmap(),
		Delegation: &nfsv4.OpenDelegation4_OPEN_DELEGATE_NONE{},
	})
	return nil
}

func (c *compound) findTarget(args *nfsv4.Open4args) (o opened, err error) {
	switch claim := args.Claim.(type) {
	case *nfsv4.OpenClaim4_CLAIM_PREVIOUS:
		return opened{file: c.current}, nil
	case *nfsv4.OpenClaim4_CLAIM_NULL:
		if err := checkName(c.current, claim.File); err != nil {
			return o, err
		}
		changeInfo := c.watch(c.current)
		if create, ok := args.Openhow.(*nfsv4.Openflag4_OPEN4_CREATE); ok {
			o, err = c.createFile(claim.File, create.How)
		} else {
			o.file, err = c.Lookup(c.ctx, c.who, c.current.ID, claim.File)
		}
		o.dir = changeInfo()
		return o, err
	}
	return o, nfs4.StatusNotSupp
}

// createFile has the three create modes (RFC 7530 §16.16.5).
func (c *compound) createFile(name string, how nfsv4.Createhow4) (o opened, err error) {
	spec := tree.NewFile{Type: nfsd.TypeRegular}
	switch how := how.(type) {
	case *nfsv4.Createhow4_UNCHECKED4:
		spec.Attr, o.attrsSet, err = c.decodeChange(how.Createattrs)
	case *nfsv4.Createhow4_GUARDED4:
		spec.Attr, o.attrsSet, err = c.decodeChange(how.Createattrs)
	case *nfsv4.Createhow4_EXCLUSIVE4:
		// The client will set the mode, and the times, which hold the verifier.
		spec.Verifier, spec.Attr.Mode = how.Createverf[:], new(uint32(0o600))
		o.attrsSet = 1<<nfsv4.FATTR4_TIME_ACCESS | 1<<nfsv4.FATTR4_TIME_MODIFY
	default:
		err = nfs4.StatusInval
	}
	if err != nil {
		return o, err
	}
	o.file, err = c.Create(c.ctx, c.who, c.current.ID, name, spec)
	if o.created = err == nil; o.created || how.GetMode() != nfsv4.UNCHECKED4 {
		return o, err
	}

	// Of the attributes, a file that exists takes only a size of zero.
	o = opened{truncate: spec.Attr.Size != nil && *spec.Attr.Size == 0}
	if o.truncate {
		o.attrsSet = 1 << nfsv4.FATTR4_SIZE
	}
	if statusOf(err) == nfs4.StatusExist { // this syncs it, in case its creator died first
		o.file, err = c.Create(c.ctx, c.who, c.current.ID, name, tree.NewFile{Type: nfsd.TypeRegular, Unchecked: true})
	}
	switch statusOf(err) {
	case nfs4.StatusExist, nfs4.StatusAccess, nfs4.StatusROFS: // another type, or a directory that takes no new name
		if file, lookupErr := c.Lookup(c.ctx, c.who, c.current.ID, name); lookupErr == nil {
			o.file, err = file, nil
		}
	}
	return o, err
}

// checkOpen applies the type and the mode of a file that was already there.
func (c *compound) checkOpen(o opened, open nfs4.OpenArgs) error {
	reads, writes := open.Access&nfs4.ShareRead != 0, open.Access&nfs4.ShareWrite != 0
	switch {
	case o.file.Type == nfsd.TypeDirectory:
		return nfs4.StatusIsDir
	case o.file.Type != nfsd.TypeRegular:
		return nfs4.StatusSymlink // for special files too (RFC 7530 §16.16.6)
	case o.truncate && !writes:
		return nfs4.StatusInval
	case open.Reclaim && c.who.Flavor == nfsd.AuthSys && c.who.UID == o.file.UID:
		return nil // it may have created the file read-only
	}
	const toRead = nfsv4.ACCESS4_READ | nfsv4.ACCESS4_EXECUTE
	_, may, err := c.Access(c.ctx, c.who, o.file.ID, toRead|nfsv4.ACCESS4_MODIFY)
	if err == nil && (reads && may&toRead == 0 || writes && may&nfsv4.ACCESS4_MODIFY == 0) {
		return nfs4.StatusAccess
	}
	return err
}

func (c *compound) confirmOpen(args *nfsv4.OpenConfirm4args) error {
	return c.replyStateid(c.state.ConfirmOpen(c.ctx, c.ref(args.OpenStateid, args.Seqid)))
}

func (c *compound) downgrade(args *nfsv4.OpenDowngrade4args) error {
	access, deny := nfs4.Share(args.ShareAccess), nfs4.Share(args.ShareDeny)
	return c.replyStateid(c.state.Downgrade(c.ctx, c.ref(args.OpenStateid, args.Seqid), access, deny))
}

func (c *compound) closeOpen(args *nfsv4.Close4args) error {
	return c.replyStateid(c.state.CloseOpen(c.ctx, c.ref(args.OpenStateid, args.Seqid)))
}
