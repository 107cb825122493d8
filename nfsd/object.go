// Package nfsd is what a server tells the handlers of packages nfs3 and nfs4, in
// terms that both versions share: what a handle names, and who asks.
package nfsd

import "github.com/nfswrite/nfswrite"

// FileType is ftype3 and nfs_ftype4, whose values agree.
type FileType uint32

// The types of file.
const (
	TypeRegular FileType = iota + 1
	TypeDirectory
	TypeBlockDevice
	TypeCharDevice
	TypeSymlink
	TypeSocket
	TypeFIFO
)

// Object is what a handle names, with the attributes that the server owns.
type Object struct {
	// ID is the file's id in the Volume. Only a regular file needs one.
	ID nfswrite.ID
	// Type is the type of file.
	Type FileType
	// Mode is the permission bits, with set-user-id, set-group-id and sticky.
	Mode uint32
	// Nlink is the number of names, and UID and GID are the owner.
	Nlink, UID, GID uint32
	// Major and Minor are the number of a device.
	Major, Minor uint32
	// FSID names the file system, and FileID the file within it.
	FSID, FileID uint64
	// Attr is the size and times of anything but a regular file. Those of a
	// regular file come from the Volume.
	Attr nfswrite.Attr
}

// Limits is what a server advertises about writes.
type Limits struct {
	// MaxWrite is wtmax and wtpref, or NFSv4's maxwrite.
	MaxWrite uint32
	// WriteMultiple is wtmult.
	WriteMultiple uint32
	// MaxFileSize is maxfilesize.
	MaxFileSize uint64
}
