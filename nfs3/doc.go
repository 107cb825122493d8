// Package nfs3 is WRITE and COMMIT of NFS version 3 (RFC 1813) on the wire.
//
// A server gives a [Handler] each call's arguments, raw or decoded, and gets the
// whole reply. It keeps RPC, names, handles and every other procedure, and takes
// a regular file's size and times from [Handler.Attr].
//
// A client wraps its RPC function with [NewStore], for client.Writer to drive.
//
// Each XDR type has Append, which encodes it at the end of a buffer, and Decode,
// which returns the bytes that follow it. Decode copies nothing: the slices that
// it sets point into its input.
package nfs3

import "github.com/nfswrite/nfswrite/internal/xdr"

// The numbers of RFC 1813 §2.2, §2.4 and §3.
const (
	Program    = 100003
	Version    = 3
	ProcWrite  = 7
	ProcCommit = 21
	// MaxHandle is the length of the longest file handle.
	MaxHandle = 64
)

// ErrMalformed means that bytes could not be decoded. A server answers such
// arguments with the RPC status GARBAGE_ARGS.
var ErrMalformed = xdr.ErrMalformed
