// Package nfs4 is WRITE and COMMIT of NFS version 4 (RFC 7530, RFC 8881) on the
// wire, with the state that a WRITE is checked against.
//
// A server gives a [Handler] each operation's arguments, raw or decoded, and gets
// the whole result. The Handler asks a [Checker] about each WRITE's stateid. A
// server that keeps its own state implements that interface. One that does not
// uses [State]: clients, leases, opens, byte-range locks and write delegations.
//
// A client wraps its RPC function with [NewStore], for client.Writer to drive.
//
// Each XDR type has Append, which encodes it at the end of a buffer, and Decode,
// which returns the bytes that follow it. Decode copies nothing: the slices that
// it sets point into its input.
package nfs4

import "github.com/nfswrite/nfswrite/internal/xdr"

// The numbers of RFC 7531.
const (
	Program  = 100003
	Version  = 4
	OpCommit = 5
	OpWrite  = 38
	// MaxHandle is the length of the longest file handle.
	MaxHandle = 128
	// MaxName is the length of the longest name of a client or an owner.
	MaxName = 1024
)

// ErrMalformed means that bytes could not be decoded: NFS4ERR_BADXDR.
var ErrMalformed = xdr.ErrMalformed
