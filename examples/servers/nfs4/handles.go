package main

import (
	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/nfswrite/nfswrite/nfs4"
)

func (c *compound) putRootFH() error { return c.putFH(&nfsv4.Putfh4args{Object: []byte(c.Root)}) }

func (c *compound) putFH(args *nfsv4.Putfh4args) (err error) {
	c.current, err = c.Resolve(c.ctx, args.Object)
	return err
}

func (c *compound) getFH() error {
	c.reply.opaque([]byte(c.current.ID))
	return nil
}

func (c *compound) saveFH() error {
	c.saved = c.current
	return nil
}

func (c *compound) restoreFH() error {
	if c.saved.ID == "" {
		return nfs4.Status(nfsv4.NFS4ERR_RESTOREFH)
	}
	c.current = c.saved
	return nil
}
