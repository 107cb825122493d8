package tree

import (
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func statTimes(st *syscall.Stat_t) (atime, ctime time.Time) {
	return time.Unix(st.Atim.Unix()), time.Unix(st.Ctim.Unix())
}

func dropCache(fd uintptr) error { return unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) }

// syncAll syncs the whole file system. Where it cannot, it returns otherwise.
func syncAll(root *os.Root, _ error) error { return withDir(root, ".", unix.Syncfs) }
