//go:build linux

package lab

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPowerCutKeepsOnlyWhatWasSynced(t *testing.T) {
	disk := NewDisk(t, 16)
	require.NoError(t, os.WriteFile(filepath.Join(disk.Dir, "synced"), []byte("kept"), 0o644))
	disk.Sync()
	require.NoError(t, os.WriteFile(filepath.Join(disk.Dir, "cached"), []byte("lost"), 0o644))
	disk.CutPower()
	disk.Remount()

	kept, err := os.ReadFile(filepath.Join(disk.Dir, "synced"))
	require.NoError(t, err)
	assert.Equal(t, "kept", string(kept))
	assert.NoFileExists(t, filepath.Join(disk.Dir, "cached"))
}

func TestBrokenDiskFailsOneFsyncAndLosesTheData(t *testing.T) {
	disk, data := NewDisk(t, 16), Data(1, 1<<20)
	file, err := os.Create(filepath.Join(disk.Dir, "file"))
	require.NoError(t, err)
	defer file.Close()
	disk.Break()
	_, err = file.Write(data)
	require.NoError(t, err)
	require.False(t, disk.HasFailed())
	require.Error(t, file.Sync())
	require.True(t, disk.HasFailed())
	disk.Heal()
	require.NoError(t, file.Sync())
	require.NoError(t, file.Close())

	disk.Remount()
	got, err := os.ReadFile(file.Name())
	require.NoError(t, err)
	RequireSame(t, make([]byte, len(got)), got)
}

func TestOnlyTheDisksOwnRootPassesTheCheckBeforeAShutdown(t *testing.T) {
	disk, other := NewDisk(t, 16), NewDisk(t, 16)
	check := func(d *Disk, path string) error {
		dir, err := os.Open(path)
		require.NoError(t, err)
		defer dir.Close()
		return d.checkRoot(dir)
	}
	require.NoError(t, check(disk, disk.Dir))
	require.Error(t, check(disk, filepath.Join(disk.Dir, "lost+found")))
	require.Error(t, check(disk, other.Dir))
	require.Error(t, check(&Disk{device: other.device, backing: disk.backing}, other.Dir), "a reused device number")
	disk.unmount()
	require.Error(t, check(disk, disk.Dir))
}
