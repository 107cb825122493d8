//go:build linux || freebsd

package file

import (
	"os"

	"golang.org/x/sys/unix"
)

func dropCache(f *os.File) error {
	return control(f, "fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
}
