package nfs3

import (
	"fmt"

	"github.com/nfswrite/nfswrite/internal/wire"
)

// Status is nfsstat3. Any but [StatusOK] is also an error: a server's functions
// may return one, and errors.As finds one in the errors of [NewStore].
type Status uint32

// The statuses of RFC 1813 §2.6.
const (
	StatusOK          Status = 0
	StatusPerm        Status = 1
	StatusNoEnt       Status = 2
	StatusIO          Status = 5
	StatusNXIO        Status = 6
	StatusAccess      Status = 13
	StatusExist       Status = 17
	StatusXDev        Status = 18
	StatusNoDev       Status = 19
	StatusNotDir      Status = 20
	StatusIsDir       Status = 21
	StatusInval       Status = 22
	StatusFBig        Status = 27
	StatusNoSpc       Status = 28
	StatusROFS        Status = 30
	StatusMLink       Status = 31
	StatusNameTooLong Status = 63
	StatusNotEmpty    Status = 66
	StatusDQuot       Status = 69
	StatusStale       Status = 70
	StatusRemote      Status = 71
	StatusBadHandle   Status = 10001
	StatusNotSync     Status = 10002
	StatusBadCookie   Status = 10003
	StatusNotSupp     Status = 10004
	StatusTooSmall    Status = 10005
	StatusServerFault Status = 10006
	StatusBadType     Status = 10007
	StatusJukebox     Status = 10008
)

var statusNames = map[Status]string{
	StatusPerm: "PERM", StatusNoEnt: "NOENT", StatusIO: "IO", StatusNXIO: "NXIO",
	StatusAccess: "ACCES", StatusExist: "EXIST", StatusXDev: "XDEV", StatusNoDev: "NODEV",
	StatusNotDir: "NOTDIR", StatusIsDir: "ISDIR", StatusInval: "INVAL", StatusFBig: "FBIG",
	StatusNoSpc: "NOSPC", StatusROFS: "ROFS", StatusMLink: "MLINK", StatusNameTooLong: "NAMETOOLONG",
	StatusNotEmpty: "NOTEMPTY", StatusDQuot: "DQUOT", StatusStale: "STALE", StatusRemote: "REMOTE",
	StatusBadHandle: "BADHANDLE", StatusNotSync: "NOT_SYNC", StatusBadCookie: "BAD_COOKIE",
	StatusNotSupp: "NOTSUPP", StatusTooSmall: "TOOSMALL", StatusServerFault: "SERVERFAULT",
	StatusBadType: "BADTYPE", StatusJukebox: "JUKEBOX",
}

// Error returns the status's name in the RFC.
func (s Status) Error() string {
	if s == StatusOK {
		return "NFS3_OK"
	}
	if name, ok := statusNames[s]; ok {
		return "NFS3ERR_" + name
	}
	return fmt.Sprintf("nfsstat3(%d)", uint32(s))
}

// Unwrap returns the error that s stands for, if any: nfswrite.ErrTemporary for
// JUKEBOX, nfswrite.ErrNoSpace for NOSPC, fs.ErrPermission for ACCES, and so on.
func (s Status) Unwrap() error { return wire.Cause(uint32(s)) }

// StatusOf returns the status for an error of a Volume, for use in READ, SETATTR
// and the like: OK for nil, the Status that err wraps, the one for its cause, or
// else IO. A closed Volume and an ended context are JUKEBOX. A loss never is.
func StatusOf(err error) Status {
	return wire.StatusOf[Status](err)
}

// writeStatus keeps to the list of RFC 1813 §3.3.7, and JUKEBOX.
func writeStatus(err error) Status {
	switch s := StatusOf(err); s {
	case StatusOK, StatusAccess, StatusFBig, StatusDQuot, StatusNoSpc, StatusROFS, StatusInval,
		StatusStale, StatusBadHandle, StatusServerFault, StatusJukebox:
		return s
	case StatusIsDir:
		return StatusInval
	case StatusPerm:
		return StatusAccess
	case StatusNoEnt:
		return StatusStale
	}
	return StatusIO
}

// commitStatus keeps to the list of RFC 1813 §3.3.21, and JUKEBOX, which §2.6
// defines for any request and no procedure lists.
func commitStatus(err error) Status {
	switch s := writeStatus(err); s {
	case StatusOK, StatusStale, StatusBadHandle, StatusServerFault, StatusJukebox:
		return s
	}
	return StatusIO
}
