package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/go-git/go-billy/v5"

	"github.com/nfswrite/nfswrite/nfs3"
)

// ErrCannotSync means that a billy file or directory has no Sync, so that no
// change to it could be made durable. Its text says what to do.
var ErrCannotSync = errors.New("this billy file system cannot sync, so nothing written to it would be durable: " +
	"serve a directory with tree.OpenDir or osfs.New(dir, osfs.WithBoundOS()), or give its files a method " +
	"Sync() error and the file system a method Sync(name string) error, with no chroot wrapper around them")

// nameErrors is searched in order: ENOTEMPTY is also fs.ErrExist.
var nameErrors = []struct {
	cause  error
	status nfs3.Status
}{
	{fs.ErrNotExist, nfs3.StatusNoEnt},
	{syscall.ENOTEMPTY, nfs3.StatusNotEmpty},
	{fs.ErrExist, nfs3.StatusExist},
	{syscall.EPERM, nfs3.StatusPerm},
	{syscall.ENOTDIR, nfs3.StatusNotDir},
	{syscall.EISDIR, nfs3.StatusIsDir},
	{syscall.EINVAL, nfs3.StatusInval},
	{syscall.EXDEV, nfs3.StatusXDev},
	{syscall.EMLINK, nfs3.StatusMLink},
	{syscall.ENAMETOOLONG, nfs3.StatusNameTooLong},
	{syscall.EMFILE, nfs3.StatusJukebox},
	{errors.ErrUnsupported, nfs3.StatusNotSupp},
	{billy.ErrNotSupported, nfs3.StatusNotSupp},
	{billy.ErrReadOnly, nfs3.StatusROFS},
	{billy.ErrCrossedBoundary, nfs3.StatusAccess},
}

// withStatus gives an error of the file system the status that it has for a name.
func withStatus(err error) error {
	if err == nil {
		return nil
	}
	for _, e := range nameErrors {
		if errors.Is(err, e.cause) {
			return fmt.Errorf("%w: %w", e.status, err)
		}
	}
	return err
}

func missing(err error) bool { return errors.Is(err, nfs3.StatusNoEnt) }
