package tree

import (
	"io/fs"
	"path/filepath"

	nfs "github.com/willscott/go-nfs"
	"golang.org/x/sys/unix"
)

var _ nfs.UnixChange = (*dirFS)(nil)

func (d *dirFS) Mkfifo(name string, perm uint32) error { return d.Mknod(name, unix.S_IFIFO|perm, 0, 0) }
func (d *dirFS) Socket(name string) error              { return d.Mknod(name, unix.S_IFSOCK|0o600, 0, 0) }
func (d *dirFS) Link(oldName, newName string) error    { return d.HardLink(oldName, newName) }

func (d *dirFS) Mknod(name string, mode, major, minor uint32) error {
	const maxMajor, maxMinor = 1<<12 - 1, 1<<20 - 1 // the kernel would drop further bits
	if !filepath.IsLocal(name) || major > maxMajor || minor > maxMinor {
		return fs.ErrInvalid
	}
	name = filepath.Clean(name)
	return withDir(d.root, filepath.Dir(name), func(fd int) error {
		return unix.Mknodat(fd, filepath.Base(name), mode, int(unix.Mkdev(major, minor)))
	})
}
