package gonfs_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	nfs "github.com/willscott/go-nfs"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

// RFC 1813 §3.3.8.
func TestCreateOverAFileSetsOnlyItsSize(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, _ := serveDir(t, opts)
		f := c.create(c.root, "f")
		c.fill(f, "hello")
		assert.Equal(t, nfs3.StatusExist, c.status(nfs.NFSProcedureCreate, c.root, "f", guarded, withSize(0)))
		assert.Equal(t, f, newHandle(c.ok(nfs.NFSProcedureCreate, c.root, "f", unchecked, withMode(0o600))))
		assert.Equal(t, "hello", c.read(f))
		assert.EqualValues(t, 0o644, c.attr(f).Mode)

		c.ok(nfs.NFSProcedureCreate, c.root, "f", unchecked, withSize(0))
		assert.Equal(t, nfs3.StatusOK, c.commit(f).Status)
		assert.Empty(t, c.read(f))
	})
}

func TestExclusiveCreateTellsARepeatFromARival(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, _ := serveDir(t, opts)
		args := encode(c.root, "f", exclusive, uint64(0x0102030405060708))
		f := newHandle(c.ok(nfs.NFSProcedureCreate, args))
		assert.Equal(t, f, newHandle(c.ok(nfs.NFSProcedureCreate, args)))
		assert.Equal(t, nfs3.StatusExist, c.status(nfs.NFSProcedureCreate, c.root, "f", exclusive, uint64(0xFF02030405060708)))
	})
}

func TestDataGoesWithTheLastName(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, _ := serveDir(t, opts)
		f := c.create(c.root, "f")
		c.fill(f, "hello")
		c.ok(nfs.NFSProcedureLink, f, c.root, "g")
		assert.Equal(t, f, c.lookup(c.root, "g"))
		assert.EqualValues(t, 2, c.write(f, 5, "!", nfswrite.Unstable).WCC.After.Nlink)
		c.ok(nfs.NFSProcedureRename, c.root, "f", c.root, "g") // two names of one file: nothing happens
		c.ok(nfs.NFSProcedureRemove, c.root, "f")
		assert.Equal(t, "hello!", c.read(f))

		c.ok(nfs.NFSProcedureRemove, c.root, "g")
		assert.Zero(t, c.server.tree.Volume().Stats().UncommittedBytes)
		assert.NotEqual(t, f, c.create(c.root, "f"))
		assert.Equal(t, nfs3.StatusStale, c.write(f, 0, "x", nfswrite.Unstable).Status)
		assert.Equal(t, nfs3.StatusStale, c.status(nfs.NFSProcedureGetAttr, f))
		assert.Equal(t, nfs3.StatusNoEnt, c.status(nfs.NFSProcedureLookup, c.root, "g"))
	})
}

func TestRenameKeepsOneFileAndDropsTheOther(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, _ := serveDir(t, opts)
		d := c.mkdir(c.root, "d")
		kept, replaced := c.create(c.root, "f"), c.create(d, "g")
		c.fill(kept, "kept")
		c.fill(replaced, "replaced")
		c.ok(nfs.NFSProcedureRename, c.root, "f", d, "g")
		assert.Equal(t, kept, c.lookup(d, "g"))
		assert.Equal(t, "kept", c.read(kept))
		assert.Equal(t, nfs3.StatusStale, c.commit(replaced).Status)
		assert.EqualValues(t, len("kept"), c.server.tree.Volume().Stats().UncommittedBytes)
	})
}

func TestALinkThatRacesARemoveLosesNoData(t *testing.T) {
	c, _ := serveDir(t, tree.Options{Engine: newEngine()})
	for i := range 30 {
		f, name := c.create(c.root, "f"), fmt.Sprint("link", i)
		c.fill(f, "data")
		c.send(nfs.NFSProcedureLink, f, c.root, name)
		c.send(nfs.NFSProcedureRemove, c.root, "f")
		c.receive()
		c.receive()
		if c.status(nfs.NFSProcedureLookup, c.root, name) != nfs3.StatusNoEnt {
			require.Equal(t, "data", c.read(f))
		}
	}
}

func TestNamesFailWithTheirOwnStatus(t *testing.T) {
	c, _ := serveDir(t, tree.Options{})
	d, empty := c.mkdir(c.root, "d"), c.mkdir(c.root, "empty")
	f := c.create(d, "f")
	for i, test := range []struct {
		proc nfs.NFSProcedure
		args []byte
		want nfs3.Status
	}{
		{nfs.NFSProcedureMkDir, encode(c.root, "d", noAttr), nfs3.StatusExist},
		{nfs.NFSProcedureCreate, encode(c.root, "d", unchecked, noAttr), nfs3.StatusExist},
		{nfs.NFSProcedureCreate, encode(c.root, strings.Repeat("x", 256), unchecked, noAttr), nfs3.StatusNameTooLong},
		{nfs.NFSProcedureLookup, encode(f, "x"), nfs3.StatusNotDir},
		{nfs.NFSProcedureRemove, encode(c.root, "missing"), nfs3.StatusNoEnt},
		{nfs.NFSProcedureRemove, encode(c.root, "empty"), nfs3.StatusIsDir},
		{nfs.NFSProcedureRmDir, encode(d, "f"), nfs3.StatusNotDir},
		{nfs.NFSProcedureRmDir, encode(c.root, "d"), nfs3.StatusNotEmpty},
		{nfs.NFSProcedureRename, encode(c.root, "empty", c.root, "d"), nfs3.StatusNotEmpty},
		{nfs.NFSProcedureRename, encode(c.root, "d", d, "inside"), nfs3.StatusInval},
		{nfs.NFSProcedureRename, encode(d, "f", c.root, "empty"), nfs3.StatusIsDir},
		{nfs.NFSProcedureLink, encode(f, d, "f"), nfs3.StatusExist},
		{nfs.NFSProcedureLink, encode(d, c.root, "x"), nfs3.StatusInval},
		{nfs.NFSProcedureMkNod, encode(c.root, "d", int(nfsd.TypeFIFO), noAttr), nfs3.StatusExist},
		{nfs.NFSProcedureMkNod, encode(c.root, "x", int(nfsd.TypeRegular)), nfs3.StatusBadType},
		{nfs.NFSProcedureReadlink, encode(f), nfs3.StatusInval},
		{nfs.NFSProcedureReadDir, encode(d, uint64(0), uint64(0), 16), nfs3.StatusTooSmall},
		{nfs.NFSProcedureRename, encode(c.root, "d", c.root, "empty"), nfs3.StatusOK},
		{nfs.NFSProcedureGetAttr, encode(empty), nfs3.StatusStale},
	} {
		assert.Equal(t, test.want, c.status(test.proc, test.args), "%d: %v", i, test.proc)
	}
	assert.Equal(t, f, c.lookup(c.lookup(c.root, "empty"), "f"))
}

func TestNothingOutsideTheDirectoryIsReached(t *testing.T) {
	outside := t.TempDir()
	secret := filepath.Join(outside, "secret")
	require.NoError(t, os.WriteFile(secret, []byte("secret"), 0o600))
	before, err := os.Stat(secret)
	require.NoError(t, err)
	c, _ := serveDir(t, tree.Options{})
	toDir := newHandle(c.ok(nfs.NFSProcedureSymlink, c.root, "dir", noAttr, outside))
	toFile := newHandle(c.ok(nfs.NFSProcedureSymlink, c.root, "file", noAttr, secret))
	r := c.ok(nfs.NFSProcedureReadlink, toFile)
	r.Fixed(4 + 84)
	assert.Equal(t, secret, string(r.Opaque(4096)))

	assert.Equal(t, c.root, c.lookup(c.root, ".."))
	assert.Equal(t, nfs3.StatusNotDir, c.status(nfs.NFSProcedureLookup, toDir, "secret"))
	for _, name := range []string{"dir/secret", "../x", secret, "", "a\x00b"} {
		assert.Equal(t, nfs3.StatusAccess, c.status(nfs.NFSProcedureLookup, c.root, name), name)
		assert.Equal(t, nfs3.StatusAccess, c.status(nfs.NFSProcedureCreate, c.root, name, unchecked, noAttr), name)
	}
	assert.Equal(t, nfs3.StatusInval, c.write(toFile, 0, "x", nfswrite.FileSync).Status)
	assert.Equal(t, nfs3.StatusInval, c.status(nfs.NFSProcedureRead, toFile, uint64(0), 6))
	assert.Equal(t, nfs3.StatusExist, c.status(nfs.NFSProcedureCreate, c.root, "file", unchecked, withSize(0)))
	foreign := openDir(t, outside).ToHandle(nil, []string{"secret"})
	assert.Equal(t, nfs3.StatusStale, c.status(nfs.NFSProcedureRead, string(foreign), uint64(0), 6))
	status, _ := c.mountPath("/dir")
	assert.Equal(t, nfs.MountStatusErrNotDir, status)
	_, root := c.mountPath("/../..")
	assert.Equal(t, c.root, root)

	after, err := os.Stat(secret)
	require.NoError(t, err)
	assert.Equal(t, before, after)
}

func TestADirectoryBelowTheRootCanBeMounted(t *testing.T) {
	c, _ := serveDir(t, tree.Options{})
	d := c.mkdir(c.root, "d")
	_, handle := c.mountPath("/d")
	assert.Equal(t, d, handle)
	status, _ := c.mountPath("/missing")
	assert.Equal(t, nfs.MountStatusErrNoEnt, status)
}

// rm -r removes each page before it asks for the next.
func TestAListingSurvivesChangesToItsDirectory(t *testing.T) {
	c, path := serveDir(t, tree.Options{})
	want := []string{".", ".."}
	for i := range 60 {
		want = append(want, fmt.Sprint("file", i))
		require.NoError(t, os.WriteFile(filepath.Join(path, want[i+2]), nil, 0o644))
	}
	var got []string
	for cookie, eof := uint64(0), false; !eof; {
		var entries []entry
		entries, eof = c.page(c.root, cookie, 1024)
		for _, e := range entries {
			got, cookie = append(got, e.name), e.cookie
			if e.attr.Type == nfsd.TypeRegular {
				require.NoError(t, os.Remove(filepath.Join(path, e.name)))
			}
		}
		c.create(c.root, "passing")
		c.ok(nfs.NFSProcedureRemove, c.root, "passing")
	}
	assert.ElementsMatch(t, want, got)

	c.page(c.root, 0, 1024)
	c.create(c.root, "new")
	entries, _ := c.page(c.root, 2, 1024)
	assert.Len(t, entries, 1)
}

func TestACreateThatACrashCutShortIsFinished(t *testing.T) {
	c, path := serveDir(t, tree.Options{Engine: newEngine()})
	require.NoError(t, os.WriteFile(filepath.Join(path, "placeholder"), nil, 0o644))
	f := c.lookup(c.root, "placeholder")
	c.fill(f, "data")
	assert.Equal(t, "data", c.read(f))

	require.NoError(t, os.WriteFile(filepath.Join(path, "foreign"), []byte("data"), 0o644))
	assert.Equal(t, nfs3.StatusIO, c.status(nfs.NFSProcedureLookup, c.root, "foreign"), "it must not pass for empty")
}

func TestCreateOverACleanFileLeavesItsChangeAttribute(t *testing.T) {
	c, _ := serveDir(t, tree.Options{})
	f := c.create(c.root, "f")
	c.fill(f, "hello")
	c.commit(f)
	before, err := c.server.tree.Stat(t.Context(), nfswrite.ID(f))
	require.NoError(t, err)
	c.ok(nfs.NFSProcedureCreate, c.root, "f", unchecked, withMode(0o644))
	after, err := c.server.tree.Stat(t.Context(), nfswrite.ID(f))
	require.NoError(t, err)
	assert.Equal(t, before.Attr.Change, after.Attr.Change)
}

func TestAWrapperSeesEachCreate(t *testing.T) {
	var creates atomic.Int32
	count := func(_ context.Context, call backendtest.Call) error {
		if call.Op == backendtest.OpCreate {
			creates.Add(1)
		}
		return nil
	}
	c, _ := serveDir(t, tree.Options{Wrap: func(b backend.Backend) backend.Backend {
		return backendtest.Inject(b, backendtest.Hooks{Before: count})
	}})
	c.create(c.root, "f")
	assert.EqualValues(t, 1, creates.Load())
}
