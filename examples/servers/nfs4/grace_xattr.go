//go:build linux || darwin

package main

import (
	"os"

	"golang.org/x/sys/unix"
)

func createMark(dir *os.File) error {
	return unix.Fsetxattr(int(dir.Fd()), markName, nil, unix.XATTR_CREATE)
}

func removeMark(dir *os.File) error { return unix.Fremovexattr(int(dir.Fd()), markName) }
