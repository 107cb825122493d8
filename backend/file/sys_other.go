//go:build !linux

package file

import (
	"errors"
	"io/fs"
	"os"

	"github.com/nfswrite/nfswrite/backend"
)

func systemEnv() *env {
	// On macOS, File.Sync is F_FULLFSYNC, which also flushes the drive's cache.
	return &env{sync: func(f *os.File, _ backend.Stable) error { return f.Sync() }, dropCache: dropCache}
}

func reopen(*os.File) (*os.File, error) {
	return nil, errors.ErrUnsupported
}

// infoAttr leaves the Volume to open the file.
func infoAttr(fs.FileInfo) (backend.Attr, error) {
	return backend.Attr{}, errors.ErrUnsupported
}

func identifyBeneath(*os.File, string) (backend.ID, fs.FileInfo, error) {
	return "", nil, errors.ErrUnsupported
}
