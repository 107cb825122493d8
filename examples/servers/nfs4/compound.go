package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/runtime"

	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

const (
	maxOperations = 64
	maxTag        = 1024
	// maxArguments bounds one operation other than WRITE, and so what go-xdr's
	// decoders allocate: they grow with the bytes that they read.
	maxArguments = 16 << 10
	// maxRead is what the READs and READDIRs of one COMPOUND may return together.
	// No other result is above a few kilobytes.
	maxRead = 1 << 20
)

// compound is one COMPOUND call (RFC 7530 §15.2).
type compound struct {
	*server
	ctx context.Context
	who nfsd.Credentials
	// current and saved are the filehandles. A handle is an ID, which is empty for none.
	current, saved nfsd.Object

	args  []byte // not yet decoded
	reply encoder
	room  uint32 // what is left of maxRead
}

// An operation decodes its arguments, and appends what follows its status.
type operation func(*compound) error

var operations = map[nfsv4.NfsOpnum4]operation{
	nfsv4.OP_PUTROOTFH: (*compound).putRootFH,
	nfsv4.OP_PUTFH:     decoded((*compound).putFH),
	nfsv4.OP_GETFH:     onFile((*compound).getFH),
	nfsv4.OP_SAVEFH:    onFile((*compound).saveFH),
	nfsv4.OP_RESTOREFH: (*compound).restoreFH,

	nfsv4.OP_LOOKUP:   onFile(decoded((*compound).lookup)),
	nfsv4.OP_CREATE:   onFile(decoded((*compound).create)),
	nfsv4.OP_REMOVE:   onFile(decoded((*compound).remove)),
	nfsv4.OP_RENAME:   onFile(decoded((*compound).rename)),
	nfsv4.OP_READDIR:  onFile(decoded((*compound).readDir)),
	nfsv4.OP_READLINK: onFile((*compound).readLink),

	nfsv4.OP_ACCESS:  onFile(decoded((*compound).access)),
	nfsv4.OP_GETATTR: onFile(decoded((*compound).getAttr)),
	nfsv4.OP_SETATTR: onFile(decoded((*compound).setAttr)),

	nfsv4.OP_READ:   onFile(decoded((*compound).read)),
	nfsv4.OP_WRITE:  (*compound).write,
	nfsv4.OP_COMMIT: (*compound).commit,

	nfsv4.OP_SETCLIENTID:         decoded((*compound).setClientID),
	nfsv4.OP_SETCLIENTID_CONFIRM: decoded((*compound).confirmClientID),
	nfsv4.OP_RENEW:               decoded((*compound).renew),

	nfsv4.OP_OPEN:           onFile(decoded((*compound).open)),
	nfsv4.OP_OPEN_CONFIRM:   onFile(decoded((*compound).confirmOpen)),
	nfsv4.OP_OPEN_DOWNGRADE: onFile(decoded((*compound).downgrade)),
	nfsv4.OP_CLOSE:          onFile(decoded((*compound).closeOpen)),

	nfsv4.OP_LOCK:              onFile(decoded((*compound).lock)),
	nfsv4.OP_LOCKT:             onFile(decoded((*compound).testLock)),
	nfsv4.OP_LOCKU:             onFile(decoded((*compound).unlock)),
	nfsv4.OP_RELEASE_LOCKOWNER: decoded((*compound).releaseLockOwner),
}

// onFile is for an operation that needs a current filehandle.
func onFile(run operation) operation {
	return func(c *compound) error {
		if c.current.ID == "" {
			return nfs4.StatusNoFileHandle
		}
		return run(c)
	}
}

// decoded is for an operation whose arguments are a generated type.
func decoded[T any, Args interface {
	*T
	io.ReaderFrom
}](run func(*compound, Args) error) operation {
	return func(c *compound) error {
		args := Args(new(T))
		n, err := args.ReadFrom(bytes.NewReader(c.args[:min(len(c.args), maxArguments)]))
		switch {
		case err != nil && n == maxArguments:
			return nfs4.StatusResource
		case err != nil:
			return nfs4.StatusBadXDR
		}
		c.args = c.args[n:]
		return run(c, args)
	}
}

// run makes the reply. It fails only if the COMPOUND's own header is malformed.
func (c *compound) run() error {
	tag, n, err := runtime.ReadVariableLengthOpaque(bytes.NewReader(c.args), maxTag)
	c.args = c.args[n:]
	minor, _ := c.word()
	count, ok := c.word()
	if err != nil || !ok {
		return nfs4.ErrMalformed
	}
	c.reply.uint32(0)
	c.reply.opaque(tag)
	countAt := len(c.reply)
	c.reply.uint32(0)

	status := nfs4.StatusOK
	if minor != 0 {
		status = nfs4.Status(nfsv4.NFS4ERR_MINOR_VERS_MISMATCH)
	} else if count > maxOperations {
		status = nfs4.StatusResource
	}
	for done := uint32(0); done < count && status == nfs4.StatusOK; done++ {
		status = c.step()
		c.reply.set(countAt, done+1)
	}
	c.reply.set(0, uint32(status))
	return nil
}

// step runs the next operation.
func (c *compound) step() nfs4.Status {
	word, ok := c.word()
	op, start := nfsv4.NfsOpnum4(word), len(c.reply)
	c.reply.uint64(0) // for the operation and its status
	var err error
	switch run := operations[op]; {
	case !ok:
		op, err = nfsv4.OP_ILLEGAL, nfs4.StatusBadXDR
	case op < nfsv4.OP_ACCESS || op > nfsv4.OP_RELEASE_LOCKOWNER:
		op, err = nfsv4.OP_ILLEGAL, nfs4.Status(nfsv4.NFS4ERR_OP_ILLEGAL)
	case run == nil:
		err = nfs4.StatusNotSupp
	default:
		err = run(c)
	}
	if op == nfsv4.OP_SETATTR && err != nil {
		c.reply.uint32(0) // attrsset is sent whatever the status
	}
	status := statusOf(err)
	c.reply.set(start, uint32(op))
	c.reply.set(start+4, uint32(status))

	level := slog.LevelDebug
	if status == nfs4.StatusIO {
		level = slog.LevelError
	}
	if c.Logger.Enabled(c.ctx, level) {
		c.Logger.Log(c.ctx, level, nfsv4.NfsOpnum4_name[op], "uid", c.who.UID, "file", c.current.FileID, "error", err)
	}
	return status
}

func (c *compound) word() (uint32, bool) {
	if len(c.args) < 4 {
		return 0, false
	}
	word := binary.BigEndian.Uint32(c.args)
	c.args = c.args[4:]
	return word, true
}

// statusOf also knows the export's statuses, which are NFSv3's with the same numbers.
func statusOf(err error) nfs4.Status {
	if _, ok := errors.AsType[nfs3.Status](err); ok {
		return nfs4.Status(nfs3.StatusOf(err))
	}
	return nfs4.StatusOf(err)
}
