package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/examples/servers/internal/export"
)

func TestNothingOutsideTheDirectoryCanBeReached(t *testing.T) {
	outside := t.TempDir()
	secret := filepath.Join(outside, "secret")
	require.NoError(t, os.WriteFile(secret, []byte("secret"), 0o600))
	require.NoError(t, os.Mkdir(filepath.Join(outside, "export"), 0o755))
	r := newRig(t, export.Config{Dir: filepath.Join(outside, "export")}).as(0)
	r.create("f", "")
	for _, name := range []string{".", "..", "../secret", secret, "f\x00"} {
		for _, op := range []nfsv4.NfsArgop4{
			lookup(name), mkdir(name), remove(name), rename("f", name), rename(name, "g"),
			r.openOp("o", name, nil), r.openOp("o", name, &nfsv4.Createhow4_UNCHECKED4{}),
		} {
			r.want(nfsv4.NFS4ERR_BADNAME, root, saveFH, op)
		}
	}
	up, link := r.handle(root, symlink("up", "..")), r.handle(root, symlink("link", secret))
	r.want(nfsv4.NFS4ERR_SYMLINK, up, lookup("secret"))
	r.want(nfsv4.NFS4ERR_NOTDIR, up, remove("secret"))
	r.want(nfsv4.NFS4ERR_NOTDIR, up, readDir(0, 0, 4096, 0))
	r.want(nfsv4.NFS4ERR_SYMLINK, root, r.openOp("p", "link", &nfsv4.Createhow4_UNCHECKED4{Createattrs: fattr(nfsv4.FATTR4_SIZE, 0, 0)}))
	r.do(link, setAttr(anonymous, nfsv4.FATTR4_MODE, 0o777))

	r.want(nfsv4.NFS4ERR_STALE, newRig(t, export.Config{Dir: outside}).as(0).handle(root, lookup("secret")))
	r.want(nfsv4.NFS4ERR_BADHANDLE, putFH([]byte("..")))
	r.want(nfsv4.NFS4ERR_BADHANDLE, putFH(nil))
	info, err := os.Stat(secret)
	require.NoError(t, err)
	assert.Equal(t, []any{os.FileMode(0o600), int64(6)}, []any{info.Mode(), info.Size()})
}

func TestAFileKeepsItsDataAndOpensUntilItsLastNameGoes(t *testing.T) {
	r := newRig(t, export.Config{Backend: "writeback"})
	state := r.transport.server.state
	r.create("other", "")
	f := r.create("a", "uncommitted")
	require.NoError(t, os.Link(r.path("a"), r.path("b")))
	require.NoError(t, os.Link(r.path("a"), r.path("c")))
	assert.Equal(t, f.put, r.handle(root, lookup("c")))
	records := state.Records()

	r.do(root, remove("a"), saveFH, rename("other", "b"))
	r.do(f.put, write(f.stateid, 11, "!"), commit)
	onDisk, err := os.ReadFile(r.path("c"))
	require.NoError(t, err)
	assert.Equal(t, "uncommitted!", string(onDisk))

	r.do(root, saveFH, rename("b", "c"))
	r.want(nfsv4.NFS4ERR_STALE, f.put)
	assert.Equal(t, records-1, state.Records())
	r.do(root, remove("c"))
	assert.Equal(t, records-2, state.Records())
}

func TestNamesAreMadeMovedAndRemoved(t *testing.T) {
	r := newRig(t, export.Config{})
	dir, f := r.handle(root, mkdir("dir")), r.create("f", "data")
	assert.Equal(t, &nfsv4.NfsResop4_OP_READLINK{Opreadlink: &nfsv4.Readlink4res_NFS4_OK{Resok4: nfsv4.Readlink4resok{Link: []byte("../f")}}},
		r.do(dir, symlink("link", "../f"), readLink))
	r.as(user+1).want(nfsv4.NFS4ERR_PERM, root, create("null", &nfsv4.Createtype4_NF4CHR{}))
	r.as(user+1).want(nfsv4.NFS4ERR_ACCESS, dir, remove("link"))
	r.want(nfsv4.NFS4ERR_BADTYPE, root, create("g", &nfsv4.Createtype4_default{Type: nfsv4.NF4REG}))
	r.want(nfsv4.NFS4ERR_EXIST, root, mkdir("f"))
	r.want(nfsv4.NFS4ERR_INVAL, root, mkdir(""))
	r.want(nfsv4.NFS4ERR_NAMETOOLONG, root, mkdir(strings.Repeat("x", 256)))
	r.want(nfsv4.NFS4ERR_INVAL, f.put, readLink)

	r.want(nfsv4.NFS4ERR_RESTOREFH, root, restoreFH)
	r.want(nfsv4.NFS4ERR_NOFILEHANDLE, root, rename("f", "g"))
	r.want(nfsv4.NFS4ERR_EXIST, root, saveFH, rename("f", "dir"))
	assert.Equal(t, f.put, r.handle(root, saveFH, dir, rename("f", "g"), lookup("g")))
	r.want(nfsv4.NFS4ERR_NOENT, root, remove("f"))
	r.want(nfsv4.NFS4ERR_NOTEMPTY, root, remove("dir"))
	r.do(dir, remove("g"), remove("link"), root, remove("dir"))
	assert.NoDirExists(t, r.path("dir"))
}

func TestSpecialFilesAreMade(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux makes them")
	}
	r := newRig(t, export.Config{})
	for _, kind := range []nfsv4.Createtype4{&nfsv4.Createtype4_NF4FIFO{}, &nfsv4.Createtype4_NF4SOCK{}} {
		special := r.handle(root, create("special", kind))
		assert.Equal(t, words(uint32(kind.GetType())), r.attr(special, nfsv4.FATTR4_TYPE))
		r.want(nfsv4.NFS4ERR_INVAL, special, write(anonymous, 0, "x"))
		r.do(root, remove("special"))
	}
}

func TestAnEngineHoldsTheDataUntilTheLastNameGoes(t *testing.T) {
	r := newRig(t, export.Config{Backend: "pebble:" + t.TempDir()})
	f := r.create("a", "data")
	require.NoError(t, os.Link(r.path("a"), r.path("b")))
	r.do(root, remove("a"), f.put, commit)
	assert.Equal(t, "data", r.content(f.put))
	listed := listOf(r.do(root, readDir(0, 0, 500, 1<<nfsv4.FATTR4_SIZE))).Reply.Entries
	assert.Equal(t, fattr(nfsv4.FATTR4_SIZE, 0, 4), listed.Attrs)
	placeholder, err := os.ReadFile(r.path("b"))
	require.NoError(t, err)
	assert.Empty(t, placeholder)

	r.do(root, remove("b"))
	id := nfswrite.ID(f.put.(*nfsv4.NfsArgop4_OP_PUTFH).Opputfh.Object)
	_, err = r.transport.server.Volume().File(id).Attr(t.Context())
	require.ErrorIs(t, err, nfswrite.ErrStale)
}

func listOf(res nfsv4.NfsResop4) *nfsv4.Readdir4resok {
	return &res.(*nfsv4.NfsResop4_OP_READDIR).Opreaddir.(*nfsv4.Readdir4res_NFS4_OK).Resok4
}

// RFC 7530 §16.24.
func TestReaddirKeepsToItsSizesAndItsCookiesOutliveChanges(t *testing.T) {
	for _, size := range []struct{ dircount, maxcount uint32 }{{0, 500}, {200, 1 << 31}} {
		r := newRigInMemory(t, export.Config{})
		var want, got []string
		for i := range 40 {
			want = append(want, fmt.Sprint(strings.Repeat("n", i), i))
			require.NoError(t, os.WriteFile(r.path(want[i]), nil, 0o644))
		}
		_ = os.WriteFile(r.path("not UTF-8 \xff"), nil, 0o644) // where the file system allows it
		for cookie, eof := uint64(0), false; !eof; r.restart() {
			page := listOf(r.do(root, readDir(cookie, size.dircount, size.maxcount, 1<<nfsv4.FATTR4_TYPE)))
			require.LessOrEqual(t, page.GetEncodedSizeBytes(), 500)
			for e := page.Reply.Entries; e != nil; e = e.Nextentry {
				require.Greater(t, e.Cookie, uint64(2))
				require.Equal(t, fattr(nfsv4.FATTR4_TYPE, uint32(nfsv4.NF4REG)), e.Attrs)
				got, cookie = append(got, e.Name), e.Cookie
			}
			require.NoError(t, os.Remove(r.path(got[len(got)-1])))
			eof = page.Reply.Eof
		}
		assert.ElementsMatch(t, want, got)
		assert.NotNil(t, listOf(r.do(root, readDir(0, 1, 500, 0))).Reply.Entries, "a tiny dircount")
		r.want(nfsv4.NFS4ERR_TOOSMALL, root, readDir(0, 0, 20, 0))
		r.want(nfsv4.NFS4ERR_BAD_COOKIE, root, readDir(2, 0, 500, 0))
	}
}

func TestReaddirShowsNoAttributesWithoutSearchPermission(t *testing.T) {
	r := newRig(t, export.Config{})
	dir := r.handle(root, mkdir("dir"), setAttr(anonymous, nfsv4.FATTR4_MODE, 0o744))
	r.do(dir, mkdir("inside"))
	other := r.as(user + 1)
	other.want(nfsv4.NFS4ERR_ACCESS, dir, readDir(0, 0, 500, 1<<nfsv4.FATTR4_SIZE))
	entry := listOf(other.do(dir, readDir(0, 0, 500, 1<<nfsv4.FATTR4_SIZE|1<<nfsv4.FATTR4_RDATTR_ERROR))).Reply.Entries
	assert.Equal(t, fattr(nfsv4.FATTR4_RDATTR_ERROR, uint32(nfsv4.NFS4ERR_ACCESS)), entry.Attrs)
}
