package main

import (
	"bytes"
	"context"
	"fmt"
	"io"

	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/buildbarn/go-xdr/pkg/rpcserver"

	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

const (
	procNull     = 0
	procCompound = 1
)

// answer has go-xdr's RPC server answer one record. That gets only the header: the
// arguments stay in record, so that a WRITE's data reaches the Volume uncopied.
func (s *server) answer(ctx context.Context, record []byte, replies io.Writer) error {
	size, err := new(rpcv2.RpcMsg).ReadFrom(bytes.NewReader(record))
	if err != nil {
		return fmt.Errorf("malformed RPC header: %w", err)
	}
	var header encoder
	header.uint32(lastFragment | uint32(size))
	header = append(header, record[:size]...)

	c := &compound{server: s, ctx: ctx, args: record[size:], room: maxRead}
	rpc := rpcserver.NewServer(map[uint32]rpcserver.Service{nfs4.Program: c.serve}, c)
	return rpc.HandleConnection(bytes.NewReader(header), replies)
}

// Authenticate takes AUTH_SYS at its word, and AUTH_NONE for nobody.
func (c *compound) Authenticate(ctx context.Context, cred, _ *rpcv2.OpaqueAuth) (context.Context, rpcv2.OpaqueAuth, rpcv2.AuthStat) {
	var err error
	if c.who, err = nfsd.ParseCredentials(uint32(cred.Flavor), cred.Body); err != nil {
		return ctx, rpcv2.OpaqueAuth{}, rpcv2.AUTH_BADCRED
	}
	return ctx, rpcv2.OpaqueAuth{}, rpcv2.AUTH_OK
}

// serve takes the place of the generated service, which decodes any number of
// operations before it runs the first, and has no reply for one that is malformed.
func (c *compound) serve(_ context.Context, version, proc uint32, _ io.ReadCloser, results func(size int) io.Writer) (rpcv2.AcceptedReplyData, error) {
	switch {
	case version != nfs4.Version:
		var mismatch rpcv2.AcceptedReplyData_PROG_MISMATCH
		mismatch.MismatchInfo.Low, mismatch.MismatchInfo.High = nfs4.Version, nfs4.Version
		return &mismatch, nil
	case proc == procNull:
		return &rpcv2.AcceptedReplyData_SUCCESS{}, nil
	case proc != procCompound:
		return &rpcv2.AcceptedReplyData_default{Stat: rpcv2.PROC_UNAVAIL}, nil
	case c.run() != nil:
		return &rpcv2.AcceptedReplyData_default{Stat: rpcv2.GARBAGE_ARGS}, nil
	}
	_, err := results(len(c.reply)).Write(c.reply)
	return &rpcv2.AcceptedReplyData_SUCCESS{}, err
}
