package main

import (
	"unicode/utf8"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs4"
)

// readDir is RFC 7530 §16.24. A cookie depends only on its name, and so stays good
// through changes and restarts: the cookie verifier is always zero.
func (c *compound) readDir(args *nfsv4.Readdir4args) error {
	const lastReserved, verifierSize, endSize = 2, 8, 8
	if args.Cookie != 0 && args.Cookie <= lastReserved {
		return nfs4.Status(nfsv4.NFS4ERR_BAD_COOKIE)
	}
	wanted, err := wantedAttrs(args.AttrRequest)
	if err != nil {
		return err
	}
	var (
		list     = make(encoder, verifierSize)
		limit    = int(min(args.Maxcount, c.room))
		dirBytes uint32
		eof      = true
		entryErr error
	)
	err = c.ReadDir(c.ctx, c.who, c.current.ID, args.Cookie, wanted != 0, func(e tree.Entry) bool {
		if e.Cookie <= lastReserved || !utf8.ValidString(e.Name) { // the dots, and what no call could name
			return true
		}
		var entry encoder
		entry.bool(true)
		entry.uint64(e.Cookie)
		entry.opaque([]byte(e.Name))
		dirBytes += uint32(len(entry) - 4)
		var attrs nfsv4.Fattr4
		attrs, entryErr = c.entryAttrs(e, wanted)
		entry.put(&attrs)
		// dircount is a hint, which must not stop a listing from advancing.
		enough := args.Dircount > 0 && dirBytes > args.Dircount && len(list) > verifierSize
		if eof = entryErr == nil && !enough && len(list)+len(entry)+endSize <= limit; eof {
			list = append(list, entry...)
		}
		return eof
	})
	nothingFits := len(list)+endSize > limit || !eof && len(list) == verifierSize
	switch {
	case err != nil:
		return err
	case entryErr != nil:
		return entryErr
	case nothingFits && c.room < args.Maxcount:
		return nfs4.StatusResource
	case nothingFits:
		return nfs4.Status(nfsv4.NFS4ERR_TOOSMALL)
	}
	list.bool(false)
	list.bool(eof)
	c.room -= uint32(len(list))
	c.reply = append(c.reply, list...)
	return nil
}

func (c *compound) entryAttrs(e tree.Entry, wanted attrSet) (nfsv4.Fattr4, error) {
	if e.Complete || wanted == 0 {
		return c.encodeAttrs(e.Object, wanted)
	}
	// The caller may list the directory, but not search it.
	if !wanted.has(nfsv4.FATTR4_RDATTR_ERROR) {
		return nfsv4.Fattr4{}, nfs4.StatusAccess
	}
	var status encoder
	status.uint32(uint32(nfs4.StatusAccess))
	return nfsv4.Fattr4{Attrmask: attrSet(1 << nfsv4.FATTR4_RDATTR_ERROR).bitmap(), AttrVals: status}, nil
}
