package nfs4

import (
	"context"

	"github.com/nfswrite/nfswrite/internal/wire"
)

// Object is what a handle names, with the attributes that the server owns. It is
// the same type in package nfs3.
//
//	ID              nfswrite.ID    the id in the Volume; only for a regular file
//	Type            FileType
//	Mode            uint32         permission bits
//	Nlink, UID, GID uint32
//	Major, Minor    uint32         the number of a device
//	FSID, FileID    uint64
//	Attr            nfswrite.Attr  size and times; ignored for a regular file
type Object = wire.Object

// FileType is nfs_ftype4.
type FileType = wire.FileType

// The types of file.
const (
	TypeRegular     = wire.Regular
	TypeDirectory   = wire.Directory
	TypeBlockDevice = wire.BlockDevice
	TypeCharDevice  = wire.CharDevice
	TypeSymlink     = wire.Symlink
	TypeSocket      = wire.Socket
	TypeFIFO        = wire.FIFO
)

// Credentials says who made a call. It is the same type in package nfs3.
//
//	Flavor   uint32    AuthNone, AuthSys or another RPC auth flavor
//	UID, GID uint32    they grant nothing with AuthNone
//	Groups   []uint32
type Credentials = wire.Credentials

// The auth flavors of RFC 5531 that [ParseCredentials] knows.
const (
	AuthNone = wire.AuthNone
	AuthSys  = wire.AuthSys
)

// ParseCredentials decodes the credential of an RPC call. AUTH_NONE is user and
// group 65534. The error matches [ErrMalformed], or errors.ErrUnsupported for
// another flavor. AUTH_SYS is the client's word, and not authentication.
func ParseCredentials(flavor uint32, body []byte) (Credentials, error) {
	return wire.ParseCredentials(flavor, body)
}

// Request is a WRITE or COMMIT that is about to run. It is the same type in
// package nfs3.
//
//	Credentials   Credentials
//	Object        Object  a regular file
//	Commit        bool    false for a WRITE
//	Offset, Count uint64  as the client sent them
type Request = wire.Request

// AuthorizeByMode is an Options.Authorize with the usual rule. Root may write, and
// so may the owner whatever the mode, as through a descriptor that it opened
// earlier. Others need the write bit of their class, or get fs.ErrPermission.
// Anyone may commit.
func AuthorizeByMode(ctx context.Context, r Request) error {
	return wire.AuthorizeByMode(ctx, r)
}

// Limits is what GETATTR says about writes.
//
//	MaxWrite      uint32  maxwrite
//	WriteMultiple uint32  the best multiple, which only NFSv3 advertises
//	MaxFileSize   uint64  maxfilesize
type Limits = wire.Limits
