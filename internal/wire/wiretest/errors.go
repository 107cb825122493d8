package wiretest

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/nfswrite/nfswrite"
)

// Errors returns one of each kind of error that can reach a handler, and every
// status up to the highest that a version defines.
func Errors[S interface {
	~uint32
	error
}]() []error {
	errs := []error{
		nfswrite.ErrInvalidLevel, nfswrite.ErrInvalidID, nfswrite.ErrClosed, nfswrite.ErrLost,
		nfswrite.ErrTemporary, nfswrite.ErrStale, nfswrite.ErrNotRegular, nfswrite.ErrIsDir,
		nfswrite.ErrTooBig, nfswrite.ErrReadOnly, nfswrite.ErrNoSpace, nfswrite.ErrQuota,
		nfswrite.ErrFenced, nfswrite.ErrLocked, context.Canceled, context.DeadlineExceeded,
		fs.ErrPermission, fs.ErrExist, fs.ErrInvalid, syscall.EIO, errors.ErrUnsupported,
	}
	for n := range S(100) {
		errs = append(errs, n, 10000+n)
	}
	return errs
}
