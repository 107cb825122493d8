package nfs4

import (
	"context"

	"github.com/nfswrite/nfswrite"
)

// IO is a WRITE, a READ, or a SETATTR of size, which counts as a write of the
// bytes between the old size and the new (RFC 7530 §9.1.6).
type IO struct {
	// File is the current file.
	File nfswrite.ID
	// Stateid is the one that the client sent.
	Stateid Stateid
	// Offset and Length are the bytes. Length may be zero, and the sum may overflow.
	Offset, Length uint64
	// Minor is the minor version of the COMPOUND.
	Minor uint32
	// Read is true for a READ.
	Read bool
}

// Checker checks stateids against a server's state. [State] is one.
type Checker interface {
	// BeginIO returns a Hold if io is allowed, and otherwise an error, usually a
	// [Status]. It renews the lease. It is called concurrently.
	//
	// Until the Hold is released, no OPEN or LOCK that conflicts with io may be
	// granted. That can be long, as a write may wait for a flush, so a Hold must
	// not keep out other files' calls, or any COMMIT.
	BeginIO(ctx context.Context, io IO) (Hold, error)
}

// Hold keeps the result of a check true while its I/O is under way.
type Hold interface {
	// Release ends the hold. It must be called exactly once.
	Release()
}
