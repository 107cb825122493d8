package nfs4

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Status is nfsstat4. Any but [StatusOK] is also an error: a server's functions
// may return one, also one that has no constant here, and errors.As finds one in
// the errors of [State] and [NewStore].
type Status uint32

// The statuses of files and state, from RFC 7530 §13.1 and RFC 8881 §15.1.
const (
	StatusOK              Status = 0
	StatusPerm            Status = 1
	StatusNoEnt           Status = 2
	StatusIO              Status = 5
	StatusNXIO            Status = 6
	StatusAccess          Status = 13
	StatusExist           Status = 17
	StatusXDev            Status = 18
	StatusNotDir          Status = 20
	StatusIsDir           Status = 21
	StatusInval           Status = 22
	StatusFBig            Status = 27
	StatusNoSpc           Status = 28
	StatusROFS            Status = 30
	StatusMLink           Status = 31
	StatusNameTooLong     Status = 63
	StatusNotEmpty        Status = 66
	StatusDQuot           Status = 69
	StatusStale           Status = 70
	StatusBadHandle       Status = 10001
	StatusNotSupp         Status = 10004
	StatusServerFault     Status = 10006
	StatusDelay           Status = 10008
	StatusDenied          Status = 10010
	StatusExpired         Status = 10011
	StatusLocked          Status = 10012
	StatusGrace           Status = 10013
	StatusFHExpired       Status = 10014
	StatusShareDenied     Status = 10015
	StatusClidInUse       Status = 10017
	StatusResource        Status = 10018
	StatusMoved           Status = 10019
	StatusNoFileHandle    Status = 10020
	StatusStaleClientID   Status = 10022
	StatusStaleStateid    Status = 10023
	StatusOldStateid      Status = 10024
	StatusBadStateid      Status = 10025
	StatusBadSeqid        Status = 10026
	StatusSymlink         Status = 10029
	StatusLeaseMoved      Status = 10031
	StatusNoGrace         Status = 10033
	StatusReclaimConflict Status = 10035
	StatusBadXDR          Status = 10036
	StatusLocksHeld       Status = 10037
	StatusOpenMode        Status = 10038
	StatusAdminRevoked    Status = 10047
	StatusPNFSIOHole      Status = 10075
	StatusDeadSession     Status = 10078
	StatusPNFSNoLayout    Status = 10080
	StatusWrongType       Status = 10083
	StatusDelegRevoked    Status = 10087
)

var statusNames = map[Status]string{
	StatusPerm: "PERM", StatusNoEnt: "NOENT", StatusIO: "IO",
	StatusNXIO: "NXIO", StatusAccess: "ACCESS", StatusExist: "EXIST",
	StatusXDev: "XDEV", StatusNotDir: "NOTDIR", StatusIsDir: "ISDIR",
	StatusInval: "INVAL", StatusFBig: "FBIG", StatusNoSpc: "NOSPC",
	StatusROFS: "ROFS", StatusMLink: "MLINK", StatusNameTooLong: "NAMETOOLONG",
	StatusNotEmpty: "NOTEMPTY", StatusDQuot: "DQUOT", StatusStale: "STALE",
	StatusBadHandle: "BADHANDLE", StatusNotSupp: "NOTSUPP", StatusServerFault: "SERVERFAULT",
	StatusDelay: "DELAY", StatusDenied: "DENIED", StatusExpired: "EXPIRED",
	StatusLocked: "LOCKED", StatusGrace: "GRACE", StatusFHExpired: "FHEXPIRED",
	StatusShareDenied: "SHARE_DENIED", StatusClidInUse: "CLID_INUSE", StatusResource: "RESOURCE",
	StatusMoved: "MOVED", StatusNoFileHandle: "NOFILEHANDLE", StatusStaleClientID: "STALE_CLIENTID",
	StatusStaleStateid: "STALE_STATEID", StatusOldStateid: "OLD_STATEID", StatusBadStateid: "BAD_STATEID",
	StatusBadSeqid: "BAD_SEQID", StatusSymlink: "SYMLINK", StatusLeaseMoved: "LEASE_MOVED",
	StatusNoGrace: "NO_GRACE", StatusReclaimConflict: "RECLAIM_CONFLICT", StatusBadXDR: "BADXDR",
	StatusLocksHeld: "LOCKS_HELD", StatusOpenMode: "OPENMODE", StatusAdminRevoked: "ADMIN_REVOKED",
	StatusPNFSIOHole: "PNFS_IO_HOLE", StatusDeadSession: "DEADSESSION", StatusPNFSNoLayout: "PNFS_NO_LAYOUT",
	StatusWrongType: "WRONG_TYPE", StatusDelegRevoked: "DELEG_REVOKED",
}

// Error returns the status's name in the RFC.
func (s Status) Error() string {
	if s == StatusOK {
		return "NFS4_OK"
	}
	if name, ok := statusNames[s]; ok {
		return "NFS4ERR_" + name
	}
	return fmt.Sprintf("nfsstat4(%d)", uint32(s))
}

// Unwrap returns the error that s stands for, if any: nfswrite.ErrLocked for
// LOCKED; nfswrite.ErrTemporary for DELAY, GRACE, RESOURCE and OLD_STATEID;
// fs.ErrClosed where the state is gone; nfswrite.ErrNoSpace for NOSPC, and so on.
func (s Status) Unwrap() error {
	switch s {
	case StatusLocked:
		return nfswrite.ErrLocked
	case StatusGrace, StatusResource, StatusOldStateid:
		return nfswrite.ErrTemporary
	case StatusExpired, StatusBadStateid, StatusStaleStateid, StatusAdminRevoked, StatusDelegRevoked:
		return fs.ErrClosed
	case StatusOpenMode:
		return fs.ErrPermission
	case StatusSymlink, StatusWrongType:
		return nfswrite.ErrNotRegular
	case StatusFHExpired:
		return nfswrite.ErrStale
	case StatusBadXDR, StatusNoFileHandle:
		return fs.ErrInvalid
	}
	return wire.Cause(uint32(s))
}

// StatusOf returns the status for an error of a Volume or a [State]: OK for nil,
// the Status that err wraps, the one for its cause, or else IO. A closed Volume
// and an ended context are DELAY. A loss never is. fs.ErrNotExist is STALE, so for
// a missing name use [StatusNoEnt] itself.
func StatusOf(err error) Status {
	s := wire.StatusOf[Status](err)
	switch {
	case s == StatusIO && errors.Is(err, nfswrite.ErrLocked):
		return StatusLocked
	case s == StatusInval && errors.Is(err, ErrMalformed):
		return StatusBadXDR
	}
	return s
}

// writeStatus keeps to WRITE's list in RFC 7530 §13.2 or RFC 8881 §15.2.
func writeStatus(err error, minor uint32, t nfsd.FileType) Status {
	s := StatusOf(err)
	if s == StatusInval && errors.Is(err, nfswrite.ErrNotRegular) {
		s = StatusWrongType
		if t == nfsd.TypeSymlink {
			s = StatusSymlink
		}
	}
	switch s {
	case StatusOK, StatusAccess, StatusAdminRevoked, StatusBadStateid, StatusBadXDR, StatusDelay,
		StatusDQuot, StatusExpired, StatusFBig, StatusFHExpired, StatusGrace, StatusInval, StatusIsDir,
		StatusLocked, StatusMoved, StatusNoFileHandle, StatusNoSpc, StatusOldStateid, StatusOpenMode,
		StatusROFS, StatusServerFault, StatusStale:
		return s
	case StatusPerm:
		return StatusAccess
	case StatusNoEnt:
		return StatusStale
	case StatusSymlink, StatusWrongType:
		return byMinor(minor, StatusInval, s) // RFC 7530 §16.36.5
	case StatusDelegRevoked:
		return byMinor(minor, StatusAdminRevoked, s)
	case StatusDeadSession, StatusPNFSIOHole, StatusPNFSNoLayout:
		return byMinor(minor, StatusIO, s)
	case StatusBadHandle:
		return byMinor(minor, s, StatusStale)
	case StatusStaleStateid:
		return byMinor(minor, s, StatusBadStateid)
	case StatusResource:
		return byMinor(minor, s, StatusDelay)
	case StatusLeaseMoved, StatusNXIO:
		return byMinor(minor, s, StatusIO)
	}
	return StatusIO
}

// commitStatus keeps to COMMIT's list in the same sections.
func commitStatus(err error, minor uint32, t nfsd.FileType) Status {
	switch s := writeStatus(err, minor, t); s {
	case StatusOK, StatusAccess, StatusBadHandle, StatusBadXDR, StatusDeadSession, StatusDelay,
		StatusFHExpired, StatusIsDir, StatusMoved, StatusNoFileHandle, StatusResource,
		StatusServerFault, StatusStale, StatusSymlink, StatusWrongType:
		return s
	case StatusInval, StatusROFS:
		return byMinor(minor, s, StatusIO)
	}
	return StatusIO
}

func byMinor(minor uint32, first, later Status) Status {
	if minor == 0 {
		return first
	}
	return later
}
