//go:build linux

package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const blockSize = 4096

// Disk is an ext4 file system on a loop device. Its sparse image is on a tmpfs of
// its own, which can be filled to make the device fail.
type Disk struct {
	// Dir is the mount point.
	Dir string

	t       testing.TB
	backing string
	device  uint64 // zero while it is not mounted
}

// NewDisk makes and mounts a disk of the given size in MiB, at least 16.
func NewDisk(t testing.TB, mebibytes int64) *Disk {
	t.Helper()
	dir := TempDir(t)
	d := &Disk{Dir: filepath.Join(dir, "mnt"), t: t, backing: filepath.Join(dir, "backing")}
	require.NoError(t, os.Mkdir(d.Dir, 0o755))
	require.NoError(t, os.Mkdir(d.backing, 0o700))
	require.NoError(t, unix.Mount("backing", d.backing, "tmpfs", 0, fmt.Sprintf("size=%dm,huge=never", mebibytes+1)))
	t.Cleanup(func() { require.NoError(t, unix.Unmount(d.backing, unix.MNT_DETACH)) })

	image, err := os.Create(d.image())
	require.NoError(t, err)
	defer image.Close()
	require.NoError(t, image.Truncate(mebibytes<<20))
	Run(t, "mkfs.ext4", "-q", "-b", strconv.Itoa(blockSize), "-N", "2048", "-m", "0", "-J", "size=4",
		"-E", "lazy_itable_init=0,lazy_journal_init=0,nodiscard,packed_meta_blocks=1", d.image())
	// The metadata and the journal are given their space now, so that only data can fail.
	require.NoError(t, unix.Fallocate(int(image.Fd()), 0, 0, d.firstFreeBlock()*blockSize))

	t.Cleanup(d.unmount)
	// A loop device that mount sets up is freed with its last user, even if the test is killed.
	d.mount("-o", "loop", d.image())
	return d
}

func (d *Disk) image() string  { return filepath.Join(d.backing, "image") }
func (d *Disk) filler() string { return filepath.Join(d.backing, "filler") }

func (d *Disk) firstFreeBlock() int64 {
	match := regexp.MustCompile(`(?m)^ +Free blocks: (\d+)`).FindStringSubmatch(Run(d.t, "dumpe2fs", d.image()))
	require.NotNil(d.t, match, "dumpe2fs lists no free block")
	block, err := strconv.ParseInt(match[1], 10, 64)
	require.NoError(d.t, err)
	return block
}

func (d *Disk) mount(source ...string) {
	d.t.Helper()
	// The last two options keep ext4 from flushing by itself, which would hide a missing sync.
	options := []string{"-t", "ext4", "-o", "errors=continue,commit=600,noauto_da_alloc"}
	Run(d.t, "mount", slices.Concat(options, source, []string{d.Dir})...)
	var stat unix.Stat_t
	require.NoError(d.t, unix.Stat(d.Dir, &stat))
	d.device = stat.Dev
}

func (d *Disk) unmount() {
	d.t.Helper()
	if d.device != 0 {
		// A parallel test's child holds copies of our descriptors from its fork to its exec.
		var err error
		ctx, cancel := patientContext()
		defer cancel()
		_ = Poll(ctx, func() bool { err = unix.Unmount(d.Dir, 0); return !errors.Is(err, unix.EBUSY) })
		require.NoError(d.t, err, "unmount %s", d.Dir)
		d.device = 0
	}
}

// Remount mounts the disk afresh, with nothing cached. No server may be using it.
func (d *Disk) Remount() {
	d.t.Helper()
	// Held open, the device keeps its number, which some servers put in their handles.
	device, err := os.Open("/dev/" + d.deviceName())
	require.NoError(d.t, err)
	defer device.Close()
	d.unmount()
	require.NoError(d.t, unix.IoctlSetInt(int(device.Fd()), unix.BLKFLSBUF, 0))
	d.mount(device.Name())
}

func (d *Disk) deviceName() string {
	d.t.Helper()
	path, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(d.device), unix.Minor(d.device)))
	require.NoError(d.t, err)
	return filepath.Base(path)
}

// Sync makes all that is on the disk durable.
func (d *Disk) Sync() {
	d.t.Helper()
	d.onRoot(unix.Syncfs)
}

// CutPower stops the file system with nothing flushed, until Remount.
//
// It makes the system call of "xfs_io -x -c shutdown" itself: in the milliseconds
// that a command takes to start, later syncs would cover for a missing one.
func (d *Disk) CutPower() {
	d.t.Helper()
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	d.onRoot(func(fd int) error { return unix.IoctlSetPointerInt(fd, shutdown, noLogFlush) })
}

// In returns the disk for use in a subtest, which must not remount it.
func (d *Disk) In(t testing.TB) *Disk {
	return &Disk{Dir: d.Dir, t: t, backing: d.backing, device: d.device}
}

// AfterPowerCut mounts a copy of the device until the test ends, and returns where: the
// disk as a power cut would leave it now. The disk itself runs on, and must be idle.
func (d *Disk) AfterPowerCut() string {
	t := d.t
	t.Helper()
	dir := TempDir(t)
	copied := &Disk{Dir: filepath.Join(dir, "mnt"), t: t, backing: dir}
	require.NoError(t, os.Mkdir(copied.Dir, 0o755))
	Run(t, "cp", d.image(), copied.image())
	t.Cleanup(copied.unmount)
	copied.mount("-o", "loop", copied.image())
	return copied.Dir
}

// Trim makes the free blocks count as never written, so that Break fails them again.
func (d *Disk) Trim() {
	d.t.Helper()
	d.onRoot(func(fd int) error {
		_ = unix.Syncfs(fd) // takes the report of an earlier Break
		return unix.Syncfs(fd)
	})
	Run(d.t, "fstrim", d.Dir)
}

// onRoot passes the mount point to call, once it is sure that the descriptor is on
// this disk: a shutdown stops whatever file system it is given.
func (d *Disk) onRoot(call func(fd int) error) {
	d.t.Helper()
	root, err := os.Open(d.Dir)
	require.NoError(d.t, err)
	defer root.Close()
	require.NoError(d.t, d.checkRoot(root))
	require.NoError(d.t, call(int(root.Fd())))
}

// checkRoot returns nil only for the root of a loop device that has d's image.
func (d *Disk) checkRoot(dir *os.File) error {
	const rootInode = 2
	var stat unix.Stat_t
	if err := unix.Fstat(int(dir.Fd()), &stat); err != nil {
		return err
	}
	if stat.Dev != d.device || stat.Ino != rootInode {
		return fmt.Errorf("%s is not where this disk is mounted", dir.Name())
	}
	backing := fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	name, err := os.ReadFile(backing)
	if err != nil {
		return fmt.Errorf("%s is not on a loop device: %w", dir.Name(), err)
	}
	image, err := filepath.EvalSymlinks(d.image())
	if err != nil || string(name) != image+"\n" {
		return errors.Join(fmt.Errorf("%s is on %q, not on this disk's image", dir.Name(), name), err)
	}
	return nil
}

// Break makes the device fail every write to a block that has never been written.
// The file system still takes such writes into its cache; their fsync fails.
func (d *Disk) Break() {
	d.t.Helper()
	filler, err := os.Create(d.filler())
	require.NoError(d.t, err)
	defer filler.Close()
	// Small steps, since a write-back that is under way competes for the space.
	for size, step := int64(0), int64(1<<20); step >= blockSize; {
		if err := unix.Fallocate(int(filler.Fd()), 0, size, step); errors.Is(err, unix.ENOSPC) {
			step /= 2
		} else if !errors.Is(err, unix.EINTR) {
			require.NoError(d.t, err)
			size += step
		}
	}
}

// Heal undoes Break.
func (d *Disk) Heal() {
	d.t.Helper()
	require.NoError(d.t, os.Truncate(d.filler(), 0))
}

// HasFailed reports whether ext4 has seen a write fail since it was mounted.
func (d *Disk) HasFailed() bool {
	d.t.Helper()
	warnings, err := os.ReadFile(filepath.Join("/sys/fs/ext4", d.deviceName(), "warning_count"))
	require.NoError(d.t, err)
	return string(warnings) != "0\n"
}
