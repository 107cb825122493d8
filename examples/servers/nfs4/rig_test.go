package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/examples/servers/internal/export"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

// user can own files whether or not the test runs as root.
var user = uint32(cmp.Or(max(os.Getuid(), 0), 1000))

// rig is a server, and a client that calls it as uid.
type rig struct {
	testing.TB
	config    export.Config
	listener  net.Listener // nil for connections in memory, as synctest needs
	transport *transport
	stop      func()

	conn   net.Conn
	uid    uint32
	client uint64
}

func newRig(t testing.TB, config export.Config) *rig {
	r := newRigInMemory(t, config)
	var err error
	r.listener, err = net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = r.transport.Serve(r.listener) }()
	r.conn = r.dial()
	return r
}

func newRigInMemory(t testing.TB, config export.Config) *rig {
	config.Dir = cmp.Or(config.Dir, t.TempDir())
	require.NoError(t, os.Chmod(config.Dir, 0o777))
	r := &rig{TB: t, config: config, uid: user}
	r.start()
	t.Cleanup(func() { r.stop() })
	return r
}

func (r *rig) start() {
	ctx := context.Background()
	e, err := export.Open(ctx, r.config, slog.New(slog.DiscardHandler))
	require.NoError(r, err)
	s, err := newServer(e)
	require.NoError(r, err)
	r.transport, r.listener = newTransport(s), nil
	r.stop = func() {
		require.NoError(r, r.transport.Close(ctx))
		require.NoError(r, e.Close(ctx))
	}
	r.conn = r.dial()
	r.client = r.newClient("client")
}

func (r *rig) restart() {
	r.stop()
	r.start()
}

func (r *rig) dial() net.Conn {
	if r.listener == nil {
		ours, theirs := net.Pipe()
		require.True(r, r.transport.admit(theirs))
		return ours
	}
	conn, err := net.Dial("tcp", r.listener.Addr().String())
	require.NoError(r, err)
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *rig) as(uid uint32) *rig {
	other := *r
	other.uid = uid
	return &other
}

func (r *rig) path(name string) string { return filepath.Join(r.config.Dir, name) }

func encode(values ...io.WriterTo) (e encoder) {
	for _, v := range values {
		e.put(v)
	}
	return e
}

func words(values ...uint32) (e encoder) {
	for _, v := range values {
		e.uint32(v)
	}
	return e
}

func framed(record []byte) []byte { return append(words(lastFragment|uint32(len(record))), record...) }

func (r *rig) record(program, version, proc uint32, args []byte) []byte {
	return append(words(1, 0, 2, program, version, proc, nfsd.AuthSys, 20, 0, 0, r.uid, r.uid, 0, 0, 0), args...)
}

func (r *rig) compound(ops ...nfsv4.NfsArgop4) []byte {
	return r.record(nfs4.Program, 4, procCompound, encode(&nfsv4.Compound4args{Argarray: ops}))
}

func (r *rig) send(record []byte) {
	_, err := r.conn.Write(framed(record))
	require.NoError(r, err)
}

// receive returns the next reply's header and results.
func (r *rig) receive() (rpcv2.ReplyBody, []byte) {
	record, err := readRecord(r.conn, nil, 2*maxRead)
	require.NoError(r, err)
	var msg rpcv2.RpcMsg
	n, err := msg.ReadFrom(bytes.NewReader(record))
	require.NoError(r, err)
	return msg.Body.(*rpcv2.RpcMsgBody_REPLY).Rbody, record[n:]
}

// result decodes the next reply with go-xdr, to its last byte.
func (r *rig) result() (res nfsv4.Compound4res) {
	r.Helper()
	_, results := r.receive()
	n, err := res.ReadFrom(bytes.NewReader(results))
	require.NoError(r, err)
	require.Len(r, results, int(n))
	return res
}

// want runs a COMPOUND that must end with status, and returns its results.
func (r *rig) want(status nfsv4.Nfsstat4, ops ...nfsv4.NfsArgop4) []nfsv4.NfsResop4 {
	r.Helper()
	r.send(r.compound(ops...))
	res := r.result()
	require.Equal(r, nfsv4.Nfsstat4_name[status], nfsv4.Nfsstat4_name[res.Status])
	return res.Resarray
}

// do returns the last result of a COMPOUND that must succeed.
func (r *rig) do(ops ...nfsv4.NfsArgop4) nfsv4.NfsResop4 {
	r.Helper()
	return r.want(nfsv4.NFS4_OK, ops...)[len(ops)-1]
}

// handle returns a PUTFH of the file that is current after ops.
func (r *rig) handle(ops ...nfsv4.NfsArgop4) nfsv4.NfsArgop4 {
	r.Helper()
	return putHandleOf(r.do(append(ops, getFH)...))
}

func putHandleOf(res nfsv4.NfsResop4) nfsv4.NfsArgop4 {
	return putFH(res.(*nfsv4.NfsResop4_OP_GETFH).Opgetfh.(*nfsv4.Getfh4res_NFS4_OK).Resok4.Object)
}

func (r *rig) newClient(name string) uint64 {
	set := r.do(setClientID(name)).(*nfsv4.NfsResop4_OP_SETCLIENTID).Opsetclientid.(*nfsv4.Setclientid4res_NFS4_OK).Resok4
	r.do(&nfsv4.NfsArgop4_OP_SETCLIENTID_CONFIRM{OpsetclientidConfirm: nfsv4.SetclientidConfirm4args(set)})
	return set.Clientid
}

// file is an open. Its owner's next seqid is 2.
type file struct {
	put     nfsv4.NfsArgop4
	stateid nfsv4.Stateid4
}

// openOp is an owner's first OPEN of name, for reading and writing. It creates if how is set.
func (r *rig) openOp(owner, name string, how nfsv4.Createhow4) *nfsv4.NfsArgop4_OP_OPEN {
	op := &nfsv4.NfsArgop4_OP_OPEN{Opopen: nfsv4.Open4args{
		ShareAccess: nfsv4.OPEN4_SHARE_ACCESS_BOTH, Owner: r.owner(owner),
		Openhow: &nfsv4.Openflag4_default{}, Claim: &nfsv4.OpenClaim4_CLAIM_NULL{File: name},
	}}
	if how != nil {
		op.Opopen.Openhow = &nfsv4.Openflag4_OPEN4_CREATE{How: how}
	}
	return op
}

func (r *rig) owner(name string) nfsv4.StateOwner4 {
	return nfsv4.StateOwner4{Clientid: r.client, Owner: []byte(name)}
}

func openResult(res nfsv4.NfsResop4) nfsv4.Open4resok {
	return res.(*nfsv4.NfsResop4_OP_OPEN).Opopen.(*nfsv4.Open4res_NFS4_OK).Resok4
}

// open runs an OPEN in the root, and confirms it.
func (r *rig) open(op nfsv4.NfsArgop4) file {
	r.Helper()
	res := r.want(nfsv4.NFS4_OK, root, op, getFH)
	put, opened := putHandleOf(res[2]), openResult(res[1])
	require.NotZero(r, opened.Rflags&nfsv4.OPEN4_RESULT_CONFIRM)
	confirmed := r.do(put, &nfsv4.NfsArgop4_OP_OPEN_CONFIRM{OpopenConfirm: nfsv4.OpenConfirm4args{OpenStateid: opened.Stateid, Seqid: 1}})
	return file{put, confirmed.(*nfsv4.NfsResop4_OP_OPEN_CONFIRM).OpopenConfirm.(*nfsv4.OpenConfirm4res_NFS4_OK).Resok4.OpenStateid}
}

// create makes a file with content. Its open-owner has the file's name.
func (r *rig) create(name, content string) file {
	r.Helper()
	f := r.open(r.openOp(name, name, &nfsv4.Createhow4_GUARDED4{}))
	r.do(f.put, write(f.stateid, 0, content))
	return f
}

func (r *rig) content(put nfsv4.NfsArgop4) string {
	r.Helper()
	return string(readResult(r.do(put, read(0, maxRead))).Data)
}

func readResult(res nfsv4.NfsResop4) nfsv4.Read4resok {
	return res.(*nfsv4.NfsResop4_OP_READ).Opread.(*nfsv4.Read4res_NFS4_OK).Resok4
}

func writeResult(res nfsv4.NfsResop4) nfsv4.Write4resok {
	return res.(*nfsv4.NfsResop4_OP_WRITE).Opwrite.(*nfsv4.Write4res_NFS4_OK).Resok4
}

func (r *rig) verifier(put nfsv4.NfsArgop4) [8]byte {
	r.Helper()
	return r.do(put, commit).(*nfsv4.NfsResop4_OP_COMMIT).Opcommit.(*nfsv4.Commit4res_NFS4_OK).Resok4.Writeverf
}

func (r *rig) attrs(put nfsv4.NfsArgop4, set attrSet) nfsv4.Fattr4 {
	r.Helper()
	return r.do(put, getAttr(set)).(*nfsv4.NfsResop4_OP_GETATTR).Opgetattr.(*nfsv4.Getattr4res_NFS4_OK).Resok4.ObjAttributes
}

func (r *rig) attr(put nfsv4.NfsArgop4, attr int) encoder {
	r.Helper()
	return r.attrs(put, 1<<attr).AttrVals
}

func (r *rig) attr64(put nfsv4.NfsArgop4, attr int) uint64 {
	r.Helper()
	return binary.BigEndian.Uint64(r.attr(put, attr))
}
