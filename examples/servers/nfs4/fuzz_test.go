package main

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/examples/servers/internal/export"
	"github.com/nfswrite/nfswrite/nfs4"
)

func FuzzReadRecord(f *testing.F) {
	f.Add(framed([]byte("record")))
	f.Add([]byte(words(4, 1, 0, lastFragment|4, 2)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		const limit = 64
		record, err := readRecord(bytes.NewReader(stream), nil, limit)
		require.LessOrEqual(t, len(record), limit)
		if err == nil {
			require.LessOrEqual(t, len(record)+4, len(stream))
		}
	})
}

func FuzzDecodeChange(f *testing.F) {
	f.Add(uint64(settableAttrs), []byte(words(0, 5, 0o644, 1, '0'<<24, 1, '0'<<24, 0, 1, 0, 9, 9)))
	c := &compound{server: newRigInMemory(f, export.Config{}).transport.server}
	f.Fuzz(func(t *testing.T, mask uint64, values []byte) {
		change, set, err := c.decodeChange(nfsv4.Fattr4{Attrmask: attrSet(mask).bitmap(), AttrVals: values})
		if err != nil {
			require.ErrorAs(t, err, new(nfs4.Status))
			return
		}
		require.Zero(t, set&^settableAttrs)
		require.Equal(t, set.has(nfsv4.FATTR4_SIZE), change.Size != nil)
		require.Equal(t, set.has(nfsv4.FATTR4_TIME_MODIFY_SET), change.Mtime != nil)
	})
}

// FuzzCall sends any record. A COMPOUND's reply must be one that go-xdr can decode.
func FuzzCall(f *testing.F) {
	r := newRigInMemory(f, export.Config{})
	file := r.create("f", "data")
	for _, op := range []nfsv4.NfsArgop4{
		write(file.stateid, 0, "data"), commit, read(0, 10), getAttr(^writeOnlyAttrs), setAttr(anonymous, nfsv4.FATTR4_SIZE, 0, 2),
		firstLock(file.stateid, 2, r.owner("l")), testLock(r.owner("m")), closeOp(file.stateid, 3), setClientID("other"),
	} {
		f.Add(r.compound(root, lookup("f"), op))
	}
	f.Add(r.compound(root, symlink("link", "f"), readLink, root, saveFH, rename("link", "moved"), remove("moved")))
	f.Add(r.compound(root, readDir(0, 0, 500, 1<<nfsv4.FATTR4_SIZE), r.openOp("o", "f", &nfsv4.Createhow4_UNCHECKED4{}), getFH))
	f.Fuzz(func(t *testing.T, record []byte) {
		var out bytes.Buffer
		if r.transport.server.answer(t.Context(), record, &out) != nil {
			return
		}
		reply, err := readRecord(&out, nil, 2*maxRead)
		require.NoError(t, err)
		accepted := words(1, 0, 0, 0, 0)
		if results, ok := bytes.CutPrefix(reply[4:], accepted); ok && len(results) > 0 {
			// go-xdr wants the tag, which is echoed, to be UTF-8.
			tag := (int(binary.BigEndian.Uint32(results[4:])) + 3) &^ 3
			in := bytes.NewReader(append(words(0, 0), results[8+tag:]...))
			_, err := new(nfsv4.Compound4res).ReadFrom(in)
			require.NoError(t, err)
			require.Zero(t, in.Len())
		}
	})
}
