package wire

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/xdr"
)

// The statuses that have one number in both versions.
const (
	OK          = 0
	Perm        = 1
	NoEnt       = 2
	IO          = 5
	Access      = 13
	Exist       = 17
	IsDir       = 21
	Inval       = 22
	FBig        = 27
	NoSpc       = 28
	ROFS        = 30
	DQuot       = 69
	Stale       = 70
	BadHandle   = 10001
	NotSupp     = 10004
	ServerFault = 10006
	Delay       = 10008
)

// causes is searched in order. The first error of a status is its meaning.
var causes = []struct {
	status uint32
	err    error
}{
	{Delay, nfswrite.ErrTemporary},
	// A client that tries again reaches the next server, and loses nothing.
	{Delay, nfswrite.ErrClosed},
	{Delay, context.Canceled},
	{Delay, context.DeadlineExceeded},
	{Stale, nfswrite.ErrStale},
	{Stale, fs.ErrNotExist},
	{Stale, syscall.ESTALE},
	{BadHandle, nfswrite.ErrInvalidID},
	{IsDir, nfswrite.ErrIsDir},
	{FBig, nfswrite.ErrTooBig},
	{FBig, syscall.EFBIG},
	{ROFS, nfswrite.ErrReadOnly},
	{ROFS, syscall.EROFS},
	{DQuot, nfswrite.ErrQuota},
	{DQuot, syscall.EDQUOT},
	{NoSpc, nfswrite.ErrNoSpace},
	{NoSpc, syscall.ENOSPC},
	{Access, fs.ErrPermission},
	{Inval, fs.ErrInvalid},
	{Inval, nfswrite.ErrNotRegular},
	{Inval, nfswrite.ErrInvalidLevel},
	{Inval, xdr.ErrMalformed},
}

// Status is a version's status type.
type Status interface {
	~uint32
	error
}

// StatusOf returns the S that err wraps, or else the one for its cause.
func StatusOf[S Status](err error) S {
	if err == nil {
		return OK
	}
	// A client that only retried after a loss would take the next success for
	// durability.
	lost := errors.Is(err, nfswrite.ErrLost)
	if s, ok := errors.AsType[S](err); ok && s != OK && !lost {
		return s
	}
	for _, c := range causes {
		if errors.Is(err, c.err) && (!lost || c.status != Delay) {
			return S(c.status)
		}
	}
	return IO
}

// Cause returns the error that a shared status stands for, or nil.
func Cause(status uint32) error {
	switch status {
	case Perm:
		return fs.ErrPermission
	case NoEnt:
		return fs.ErrNotExist
	case Exist:
		return fs.ErrExist
	case NotSupp:
		return errors.ErrUnsupported
	}
	for _, c := range causes {
		if c.status == status {
			return c.err
		}
	}
	return nil
}
