package nfswrite

import (
	"context"

	"github.com/nfswrite/nfswrite/backend"
)

// Store is one file's WRITE and COMMIT: served by a [Volume], faked in a test,
// or reached over RPC. Its methods may be called concurrently.
type Store interface {
	// Write writes data at offset, at least as durably as stable asks. It may
	// write less than all of data, and then returns the count and no error. It
	// does not keep data.
	Write(ctx context.Context, offset uint64, data []byte, stable Stable) (WriteResult, error)

	// Commit makes durable the file's metadata and the count bytes at offset.
	// A count of zero means to the end of the file.
	Commit(ctx context.Context, offset uint64, count uint32) (CommitResult, error)
}

// WriteResult is the reply to a write. After a failure only WCC is set.
type WriteResult struct {
	// Count is the number of bytes written, from the start of the data.
	Count uint32
	// Committed is the level that those bytes reached.
	Committed Stable
	// Verifier is to be compared with that of the Commit that covers the bytes.
	Verifier Verifier
	// WCC is the file's attributes around the write.
	WCC WCC
}

// CommitResult is the reply to a commit. After a failure only WCC is set.
type CommitResult struct {
	// Verifier says which writes are now durable: those in the range that were
	// acknowledged before the call with this same verifier.
	Verifier Verifier
	// WCC is the file's attributes around the commit.
	WCC WCC
}

// WCC is weak cache consistency data: a file's attributes before and after
// exactly one operation.
type WCC struct {
	Before, After Attr
	// HasBefore is false if another change overlapped the operation. HasAfter
	// is false only if the file's attributes could not be read.
	HasBefore, HasAfter bool
}

// ID names a file for its life, like a file handle: one id whatever its names,
// and never used again for another file. It is 1 to 128 arbitrary bytes.
type ID = backend.ID

// Range is the bytes from Start up to, but not including, End.
type Range = backend.Range

// Attr is the attributes of a file that writes change.
type Attr = backend.Attr
