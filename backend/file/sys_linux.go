package file

import (
	"errors"
	"hash/fnv"
	"io"
	"io/fs"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nfswrite/nfswrite/backend"
)

func systemEnv() *env {
	return &env{sync: syncFile, writeStable: writeStable, dropCache: dropCache, writeOut: writeOut}
}

func syncFile(f *os.File, level backend.Stable) error {
	if level == backend.DataSync {
		return control(f, "fdatasync", unix.Fdatasync)
	}
	return control(f, "fsync", unix.Fsync)
}

func writeStable(f *os.File, p []byte, offset uint64, level backend.Stable) error {
	flag := unix.RWF_SYNC
	if level == backend.DataSync {
		flag = unix.RWF_DSYNC
	}
	for len(p) > 0 {
		err := control(f, "stable write", func(fd int) error {
			n, err := unix.Pwritev2(fd, [][]byte{p}, int64(offset), flag)
			if err != nil {
				return err
			}
			if n == 0 {
				return io.ErrShortWrite
			}
			p, offset = p[n:], offset+uint64(n)
			return nil
		})
		if errors.Is(err, errors.ErrUnsupported) {
			return errors.ErrUnsupported
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// writeOut waits for the write-back of await, then starts that of start.
func writeOut(f *os.File, start, await backend.Range) error {
	syncRange := func(r backend.Range, flag int) error {
		if r.Len() == 0 {
			return nil // to the kernel, no length means all the rest
		}
		return control(f, "write-behind", func(fd int) error {
			return unix.SyncFileRange(fd, int64(r.Start), int64(r.Len()), flag)
		})
	}
	err := syncRange(await, unix.SYNC_FILE_RANGE_WAIT_BEFORE)
	if err == nil {
		err = syncRange(start, unix.SYNC_FILE_RANGE_WRITE)
	}
	if err == nil && flushesDevice(await) {
		err = flushDevice(f, await.End)
	}
	// These say that the call was refused, not that a write-back failed.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPERM) {
		return nil
	}
	return err
}

// flushDevice empties the device's cache by syncing the one page before end. msync
// is the only sync of a range that needs no write; fsync would queue the whole stream.
func flushDevice(f *os.File, end uint64) error {
	size := os.Getpagesize()
	page, err := unix.Mmap(int(f.Fd()), int64(end)-int64(size), size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil // the flush is only a speed-up
	}
	defer unix.Munmap(page) //nolint:errcheck // It fails only for a range that is not mapped.
	return control(f, "write-behind", func(int) error { return unix.Msync(page, unix.MS_SYNC) })
}

// reopen returns a new open file description of f, unlike dup.
func reopen(f *os.File) (*os.File, error) {
	path := "/proc/self/fd/" + strconv.Itoa(int(f.Fd()))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrPermission) {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0) // on which msync does nothing
	}
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), f.Name()), nil
}

func setTimes(f *os.File, atime, mtime time.Time) error {
	return control(f, "set times", func(fd int) (err error) {
		var times [2]unix.Timespec
		for i, t := range [...]time.Time{atime, mtime} {
			if t.IsZero() {
				times[i].Nsec = unix.UTIME_OMIT
			} else if times[i], err = unix.TimeToTimespec(t); err != nil {
				return err
			}
		}
		// With no path, utimensat is futimens, which x/sys does not wrap.
		if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
			return errno
		}
		return nil
	})
}

// identify returns the id of name, which is not followed if it is a symlink.
func identify(root *os.Root, name string) (backend.ID, fs.FileInfo, error) {
	f, err := root.OpenFile(name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return "", nil, err
	}
	defer f.Close()
	return identifyOpen(f)
}

// identifyBeneath is identify with one system call for the whole path, where os.Root
// makes two for each element. It leaves all failures but the common one to os.Root.
func identifyBeneath(dir *os.File, name string) (backend.ID, fs.FileInfo, error) {
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS}
	fd, openErr := -1, error(nil)
	raw, err := dir.SyscallConn()
	if err == nil {
		err = raw.Control(func(dirFD uintptr) { fd, openErr = unix.Openat2(int(dirFD), name, &how) })
	}
	if errors.Is(openErr, unix.ENOENT) {
		return "", nil, &fs.PathError{Op: "identify", Path: name, Err: openErr}
	}
	if err != nil || openErr != nil {
		return "", nil, errors.ErrUnsupported
	}
	f := os.NewFile(uintptr(fd), name)
	defer f.Close()
	return identifyOpen(f)
}

// digest shortens the kernel's file handle to the generation in an id.
func digest(handle []byte) uint64 {
	h := fnv.New64a()
	h.Write(handle)
	return h.Sum64()
}

// handleOnlyToCompare is AT_HANDLE_FID, with which overlayfs gives a handle too.
const handleOnlyToCompare = 0x200

func identifyOpen(f *os.File) (backend.ID, fs.FileInfo, error) {
	info, err := f.Stat()
	if err != nil {
		return "", nil, err
	}
	st, _ := info.Sys().(*syscall.Stat_t)
	// ext4 hands a freed inode number to the very next file. The kernel's own file
	// handle has the generation that tells the two apart.
	for _, flag := range [...]int{0, handleOnlyToCompare} {
		handle, _, err := unix.NameToHandleAt(int(f.Fd()), "", unix.AT_EMPTY_PATH|flag)
		if err == nil {
			return makeID(st.Ino, digest(handle.Bytes())), info, nil
		}
		if errors.Is(err, unix.ENOMEM) {
			return "", nil, &fs.PathError{Op: "identify", Path: f.Name(), Err: err}
		}
	}
	var stx unix.Statx_t
	err = control(f, "identify", func(fd int) error {
		return unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &stx)
	})
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return "", nil, err
	}
	return makeID(st.Ino, uint64(stx.Btime.Sec)*1e9+uint64(stx.Btime.Nsec)), info, nil
}

func infoAttr(info fs.FileInfo) (backend.Attr, error) {
	st, _ := info.Sys().(*syscall.Stat_t)
	return backend.Attr{
		Size:  uint64(st.Size),
		Used:  uint64(st.Blocks) * 512,
		Atime: time.Unix(st.Atim.Unix()),
		Mtime: time.Unix(st.Mtim.Unix()),
		Ctime: time.Unix(st.Ctim.Unix()),
	}, nil
}

// idsAreDistinct holds across mounts too, where the generation tells inodes apart.
func idsAreDistinct(_, _ fs.FileInfo) bool { return true }
