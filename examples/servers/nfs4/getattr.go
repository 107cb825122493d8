package main

import (
	"strconv"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	gonfs "github.com/willscott/go-nfs"

	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

// attrSet is a bitmap4. NFSv4.0 has fewer than 64 attributes.
type attrSet uint64

const (
	writeOnlyAttrs attrSet = 1<<nfsv4.FATTR4_TIME_ACCESS_SET | 1<<nfsv4.FATTR4_TIME_MODIFY_SET
	spaceAttrs     attrSet = 1<<nfsv4.FATTR4_FILES_AVAIL | 1<<nfsv4.FATTR4_FILES_FREE | 1<<nfsv4.FATTR4_FILES_TOTAL |
		1<<nfsv4.FATTR4_SPACE_AVAIL | 1<<nfsv4.FATTR4_SPACE_FREE | 1<<nfsv4.FATTR4_SPACE_TOTAL
)

func attrSetOf(bitmap []uint32) (s attrSet) {
	for i, word := range bitmap[:min(len(bitmap), 2)] {
		s |= attrSet(word) << (32 * i)
	}
	return s
}

func (s attrSet) has(attr int) bool { return s&(1<<attr) != 0 }
func (s attrSet) bitmap() []uint32  { return []uint32{uint32(s), uint32(s >> 32)} }

func wantedAttrs(bitmap []uint32) (attrSet, error) {
	wanted := attrSetOf(bitmap)
	if wanted&writeOnlyAttrs != 0 {
		return 0, nfs4.StatusInval
	}
	return wanted, nil
}

func (c *compound) access(args *nfsv4.Access4args) error {
	const known = nfsv4.ACCESS4_EXECUTE<<1 - 1
	_, granted, err := c.Access(c.ctx, c.who, c.current.ID, args.Access)
	if err == nil {
		c.reply.put(&nfsv4.Access4resok{Supported: args.Access & known, Access: granted})
	}
	return err
}

func (c *compound) getAttr(args *nfsv4.Getattr4args) error {
	wanted, err := wantedAttrs(args.AttrRequest)
	if err != nil {
		return err
	}
	// The size, times and change attribute of a regular file are the Volume's.
	o, err := c.Stat(c.ctx, c.current.ID)
	if err != nil {
		return err
	}
	attrs, err := c.encodeAttrs(o, wanted)
	if err == nil {
		c.reply.put(&attrs)
	}
	return err
}

// encodeAttrs leaves out the wanted attributes that are not supported.
func (c *compound) encodeAttrs(o nfsd.Object, wanted attrSet) (nfsv4.Fattr4, error) {
	var space gonfs.FSStat
	if wanted&spaceAttrs != 0 {
		if err := c.Handler().FSStat(c.ctx, nil, &space); err != nil {
			return nfsv4.Fattr4{}, err
		}
	}
	var values encoder
	for attr := range 64 {
		if wanted.has(attr) && !c.encodeAttr(&values, attr, &o, &space) {
			wanted &^= 1 << attr
		}
	}
	return nfsv4.Fattr4{Attrmask: wanted.bitmap(), AttrVals: values}, nil
}

// supportedAttrs is those that can be set, and those that encodeAttr knows.
func (c *compound) supportedAttrs() attrSet {
	const itself = 1 << nfsv4.FATTR4_SUPPORTED_ATTRS
	others, _ := c.encodeAttrs(nfsd.Object{}, ^(itself | spaceAttrs))
	return itself | spaceAttrs | writeOnlyAttrs | attrSetOf(others.Attrmask)
}

// encodeAttr appends one attribute of RFC 7530 §5, or returns false.
func (c *compound) encodeAttr(e *encoder, attr int, o *nfsd.Object, space *gonfs.FSStat) bool {
	switch attr {
	case nfsv4.FATTR4_SUPPORTED_ATTRS:
		_, _ = nfsv4.WriteBitmap4(e, c.supportedAttrs().bitmap())
	case nfsv4.FATTR4_TYPE:
		e.uint32(uint32(o.Type))
	case nfsv4.FATTR4_CHANGE:
		e.uint64(o.Attr.Change)
	case nfsv4.FATTR4_SIZE:
		e.uint64(o.Attr.Size)
	case nfsv4.FATTR4_SPACE_USED:
		e.uint64(o.Attr.Used)
	case nfsv4.FATTR4_TIME_ACCESS:
		e.put(timeOf(o.Attr.Atime))
	case nfsv4.FATTR4_TIME_METADATA:
		e.put(timeOf(o.Attr.Ctime))
	case nfsv4.FATTR4_TIME_MODIFY:
		e.put(timeOf(o.Attr.Mtime))
	case nfsv4.FATTR4_FILEHANDLE:
		e.opaque([]byte(o.ID))
	case nfsv4.FATTR4_FILEID, nfsv4.FATTR4_MOUNTED_ON_FILEID:
		e.uint64(o.FileID)
	case nfsv4.FATTR4_MODE:
		e.uint32(o.Mode)
	case nfsv4.FATTR4_NUMLINKS:
		e.uint32(o.Nlink)
	case nfsv4.FATTR4_OWNER:
		e.opaque(strconv.AppendUint(nil, uint64(o.UID), 10))
	case nfsv4.FATTR4_OWNER_GROUP:
		e.opaque(strconv.AppendUint(nil, uint64(o.GID), 10))
	case nfsv4.FATTR4_RAWDEV:
		e.put(&nfsv4.Specdata4{Specdata1: o.Major, Specdata2: o.Minor})
	case nfsv4.FATTR4_RDATTR_ERROR:
		e.uint32(uint32(nfs4.StatusOK))

	case nfsv4.FATTR4_FSID:
		e.put(&nfsv4.Fsid4{Major: 1})
	case nfsv4.FATTR4_FH_EXPIRE_TYPE:
		e.uint32(nfsv4.FH4_PERSISTENT)
	case nfsv4.FATTR4_LEASE_TIME:
		e.uint32(uint32(lease / time.Second))
	case nfsv4.FATTR4_MAXFILESIZE:
		e.uint64(c.writes.Limits().MaxFileSize)
	case nfsv4.FATTR4_MAXWRITE:
		e.uint64(uint64(c.MaxWrite))
	case nfsv4.FATTR4_MAXREAD:
		e.uint64(maxRead)
	case nfsv4.FATTR4_MAXNAME:
		e.uint32(gonfs.PathNameMax)
	case nfsv4.FATTR4_TIME_DELTA:
		e.put(&nfsv4.Nfstime4{Nseconds: 1})
	case nfsv4.FATTR4_SYMLINK_SUPPORT, nfsv4.FATTR4_UNIQUE_HANDLES, nfsv4.FATTR4_CANSETTIME,
		nfsv4.FATTR4_CHOWN_RESTRICTED, nfsv4.FATTR4_HOMOGENEOUS, nfsv4.FATTR4_NO_TRUNC:
		e.bool(true)
	case nfsv4.FATTR4_LINK_SUPPORT, nfsv4.FATTR4_NAMED_ATTR:
		e.bool(false)

	case nfsv4.FATTR4_FILES_AVAIL:
		e.uint64(space.AvailableFiles)
	case nfsv4.FATTR4_FILES_FREE:
		e.uint64(space.FreeFiles)
	case nfsv4.FATTR4_FILES_TOTAL:
		e.uint64(space.TotalFiles)
	case nfsv4.FATTR4_SPACE_AVAIL:
		e.uint64(space.AvailableSize)
	case nfsv4.FATTR4_SPACE_FREE:
		e.uint64(space.FreeSize)
	case nfsv4.FATTR4_SPACE_TOTAL:
		e.uint64(space.TotalSize)
	default:
		return false
	}
	return true
}

func timeOf(t time.Time) *nfsv4.Nfstime4 {
	return &nfsv4.Nfstime4{Seconds: t.Unix(), Nseconds: uint32(t.Nanosecond())}
}
