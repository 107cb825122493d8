package gonfs_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	nfs "github.com/willscott/go-nfs"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/gonfs"
	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

func TestEveryViewShowsUncommittedData(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, _ := serveDir(t, opts)
		f := c.create(c.root, "f")
		written := c.fill(f, "hello")
		assert.Equal(t, nfswrite.Unstable, written.Committed)
		want := written.WCC.After
		assert.EqualValues(t, 5, want.Size)
		assert.EqualValues(t, 0o644, want.Mode)

		assert.Equal(t, want, c.attr(f))
		entries, _ := c.page(c.root, 2, 4096)
		require.Len(t, entries, 1)
		assert.Equal(t, entry{name: "f", handle: f, cookie: entries[0].cookie, attr: want}, entries[0])
		for proc, args := range map[nfs.NFSProcedure][]byte{
			nfs.NFSProcedureAccess: encode(f, 1), nfs.NFSProcedureFSStat: encode(f), nfs.NFSProcedurePathConf: encode(f),
		} {
			r := c.ok(proc, args)
			require.True(t, r.Bool())
			assert.Equal(t, want, c.readAttr(r), proc.String())
		}
		assert.Equal(t, "hello", c.read(f))
		assert.Equal(t, written.Verifier, c.commit(f).Verifier)
	})
}

func TestSetAttrOutlastsTheFlush(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, path := serveDir(t, opts)
		f := c.create(c.root, "f")
		c.fill(f, "hello")
		c.ok(nfs.NFSProcedureSetAttr, f, withSize(2), 0)
		c.ok(nfs.NFSProcedureSetAttr, f, withMtime(1579046400), 0)
		c.ok(nfs.NFSProcedureSetAttr, f, withMode(0o600), 0)
		assert.EqualValues(t, 0o600, c.write(f, 0, "", nfswrite.Unstable).WCC.After.Mode)
		assert.Equal(t, nfs3.StatusOK, c.commit(f).Status)
		c.server.stop()

		c = start(t, openDir(t, path), opts, gonfs.Options{}).mount(t)
		assert.EqualValues(t, 1579046400, c.attr(f).Mtime.Unix())
		assert.Equal(t, "he", c.read(f))
	})
}

// RFC 1813 §3.3.2.
func TestSetAttrHeedsItsGuard(t *testing.T) {
	c, _ := serveDir(t, tree.Options{Wrap: buffered})
	f := c.create(c.root, "f")
	ctime := c.fill(f, "hello").WCC.After.Ctime
	assert.Equal(t, nfs3.StatusNotSync, c.status(nfs.NFSProcedureSetAttr, f, withSize(0), 1, 1, 1))
	assert.Equal(t, "hello", c.read(f))
	c.ok(nfs.NFSProcedureSetAttr, f, withSize(0), 1, int(ctime.Unix()), ctime.Nanosecond())
	assert.Empty(t, c.read(f))
}

func TestRestartKeepsHandlesAndChangesTheVerifier(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		c, path := serveDir(t, opts)
		f := c.create(c.mkdir(c.root, "d"), "f")
		first := c.fill(f, "one")
		c.ok(nfs.NFSProcedureRename, c.root, "d", c.root, "e")
		c.server.stop()

		c = start(t, openDir(t, path), opts, gonfs.Options{}).dial(t)
		second := c.write(f, 3, "two", nfswrite.Unstable)
		require.Equal(t, nfs3.StatusOK, second.Status)
		assert.NotEqual(t, first.Verifier, second.Verifier)
		assert.Equal(t, second.Verifier, c.commit(f).Verifier)
		assert.Equal(t, "onetwo", c.read(f))
	})
}

func TestWriteTakesWhatFSInfoAdvertises(t *testing.T) {
	const wtmax = 4 << 20
	c, _ := serveDir(t, tree.Options{Engine: newEngine(), Volume: nfswrite.Options{MaxWrite: wtmax}})
	r := c.ok(nfs.NFSProcedureFSInfo, c.root)
	r.Fixed(4 + 84 + 12)
	assert.EqualValues(t, wtmax, r.Uint32())

	f, data := c.create(c.root, "f"), strings.Repeat("x", wtmax+1)
	assert.EqualValues(t, wtmax, c.fill(f, data[1:]).Count)
	assert.EqualValues(t, wtmax, c.write(f, wtmax, data, nfswrite.Unstable).Count)
	assert.EqualValues(t, 2*wtmax, c.attr(f).Size)
}

func TestBadWritesChangeNothing(t *testing.T) {
	c, _ := serveDir(t, tree.Options{})
	f, zero := c.create(c.root, "f"), uint64(0)
	for name, test := range map[string]struct {
		args []byte
		want nfs3.Status
	}{
		"count above the data": {encode(f, zero, 4096, 0, "0123456789"), nfs3.StatusInval},
		"count and no data":    {encode(f, zero, 1, 0, ""), nfs3.StatusInval},
		"unknown level":        {writeArgs(f, 0, "x", 3), nfs3.StatusInval},
		"directory":            {writeArgs(c.root, 0, "x", 0), nfs3.StatusInval},
		"past the largest end": {writeArgs(f, 1<<63, "x", 0), nfs3.StatusFBig},
		"empty handle":         {writeArgs("", 0, "x", 0), nfs3.StatusBadHandle},
		"foreign handle":       {writeArgs("../f", 0, "x", 0), nfs3.StatusBadHandle},
		"made-up handle":       {writeArgs(f[:9]+"12345678", 0, "x", 0), nfs3.StatusStale},
	} {
		assert.Equal(t, test.want, c.status(nfs.NFSProcedureWrite, test.args), name)
	}
	assert.Empty(t, c.read(f))
	assert.Equal(t, nfswrite.FileSync, c.write(f, 0, "0123456789", nfswrite.FileSync).Committed)
}

func TestAuthorizeCanRefuseAWriteOfNoBytes(t *testing.T) {
	c := start(t, openDir(t, t.TempDir()), tree.Options{}, gonfs.Options{
		Authorize: func(_ context.Context, r nfsd.Request) error {
			if r.Credentials.UID == 7 {
				return fs.ErrPermission
			}
			return nil
		},
	}).mount(t)
	f := c.create(c.root, "f")
	c.fill(f, "")
	c.uid = 7
	assert.Equal(t, nfs3.StatusAccess, c.write(f, 0, "", nfswrite.Unstable).Status)
}

func TestOnlyTheOwnerWritesToAReadOnlyMode(t *testing.T) {
	eachBackend(t, func(t *testing.T, opts tree.Options) {
		opts.CheckPermissions = true
		c, _ := serveDir(t, opts)
		c.ok(nfs.NFSProcedureSetAttr, c.root, withMode(0o777), 0)
		c.uid = someUser()
		f := newHandle(c.ok(nfs.NFSProcedureCreate, c.root, "f", guarded, withMode(0o444)))
		assert.Equal(t, nfs3.StatusOK, c.write(f, 0, "one", nfswrite.FileSync).Status)
		assert.Equal(t, nfs3.StatusOK, c.write(f, 3, "two", nfswrite.Unstable).Status)
		assert.Equal(t, nfs3.StatusOK, c.commit(f).Status)
		assert.EqualValues(t, 0o444, c.attr(f).Mode)

		c.uid++
		assert.Equal(t, nfs3.StatusAccess, c.write(f, 0, "bad", nfswrite.FileSync).Status)
		assert.Equal(t, "onetwo", c.read(f))
	})
}

// someUser is not root, and can be given files by this process.
func someUser() uint32 {
	if uid := os.Getuid(); uid > 0 {
		return uint32(uid)
	}
	return 1000
}

func TestPermissionsApplyToEveryCall(t *testing.T) {
	c, _ := serveDir(t, tree.Options{CheckPermissions: true})
	c.ok(nfs.NFSProcedureSetAttr, c.root, withMode(0o1777), 0)
	c.uid = someUser()
	private := newHandle(c.ok(nfs.NFSProcedureMkDir, c.root, "private", withMode(0o700)))
	f := newHandle(c.ok(nfs.NFSProcedureCreate, c.root, "f", guarded, withMode(0o4777)))
	c.uid++
	c.fill(f, "x")
	assert.EqualValues(t, 0o777, c.attr(f).Mode, "a write clears set-user-id")
	c.uid--
	c.ok(nfs.NFSProcedureSetAttr, f, withMode(0o600), 0)
	assert.Equal(t, nfs3.StatusPerm, c.status(nfs.NFSProcedureSetAttr, f, encode(0, 1, 0, 0, 0, 0, 0), 0), "giving a file to root")

	c.uid++
	zero := uint64(0)
	for _, test := range []struct {
		proc nfs.NFSProcedure
		args []byte
		want nfs3.Status
	}{
		{nfs.NFSProcedureWrite, writeArgs(f, 0, "y", 0), nfs3.StatusAccess},
		{nfs.NFSProcedureRead, encode(f, zero, 1), nfs3.StatusAccess},
		{nfs.NFSProcedureSetAttr, encode(f, withSize(0), 0), nfs3.StatusAccess},
		{nfs.NFSProcedureSetAttr, encode(f, withMode(0o666), 0), nfs3.StatusPerm},
		{nfs.NFSProcedureSetAttr, encode(f, withMtime(1), 0), nfs3.StatusPerm},
		{nfs.NFSProcedureCreate, encode(c.root, "f", unchecked, withSize(0)), nfs3.StatusAccess},
		{nfs.NFSProcedureRemove, encode(c.root, "f"), nfs3.StatusAccess},
		{nfs.NFSProcedureRename, encode(c.root, "f", c.root, "g"), nfs3.StatusAccess},
		{nfs.NFSProcedureLookup, encode(private, "x"), nfs3.StatusAccess},
		{nfs.NFSProcedureCreate, encode(private, "x", guarded, noAttr), nfs3.StatusAccess},
		{nfs.NFSProcedureLink, encode(f, private, "x"), nfs3.StatusAccess},
		{nfs.NFSProcedureReadDir, encode(private, zero, zero, 4096), nfs3.StatusAccess},
	} {
		assert.Equal(t, test.want, c.status(test.proc, test.args), test.proc.String())
	}
	assert.Zero(t, c.access(f))
	c.uid--
	assert.EqualValues(t, 0b1101, c.access(f))
	assert.Equal(t, "x", c.read(f))
}

func (c *client) access(handle string) uint32 {
	r := c.ok(nfs.NFSProcedureAccess, handle, 0b111111)
	r.Fixed(4 + 84)
	return r.Uint32()
}

func TestAReadOnlyVolumeStaysReadOnly(t *testing.T) {
	c, path := serveDir(t, tree.Options{Volume: nfswrite.Options{ReadOnly: true}})
	assertReadOnly(t, c, path)
}

func assertReadOnly(t *testing.T, c *client, path string) {
	require.NoError(t, os.WriteFile(filepath.Join(path, "f"), []byte("kept"), 0o644))
	f := c.lookup(c.root, "f")
	for proc, args := range map[nfs.NFSProcedure][]byte{
		nfs.NFSProcedureWrite:   writeArgs(f, 0, "", 0),
		nfs.NFSProcedureSetAttr: encode(f, withSize(0), 0),
		nfs.NFSProcedureCreate:  encode(c.root, "f", unchecked, withSize(0)),
		nfs.NFSProcedureMkDir:   encode(c.root, "d", noAttr),
		nfs.NFSProcedureSymlink: encode(c.root, "l", noAttr, "f"),
		nfs.NFSProcedureRemove:  encode(c.root, "f"),
		nfs.NFSProcedureRename:  encode(c.root, "f", c.root, "g"),
		nfs.NFSProcedureLink:    encode(f, c.root, "g"),
	} {
		assert.Equal(t, nfs3.StatusROFS, c.status(proc, args), proc.String())
	}
	assert.EqualValues(t, 1, c.access(f))
	assert.Equal(t, "kept", c.read(f))
}
