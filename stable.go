package nfswrite

import "github.com/nfswrite/nfswrite/backend"

// Stable is a level of durability: the one that a write asks for, or the one
// that it reached. The values are those of stable_how on the wire.
type Stable = backend.Stable

// The levels of RFC 1813 §3.3.7, from the weakest to the strongest.
const (
	// Unstable data may be lost until a Commit with the same verifier covers it.
	Unstable = backend.Unstable
	// DataSync data is durable, with all that is needed to read it back.
	DataSync = backend.DataSync
	// FileSync data is durable, with all of the file's metadata.
	FileSync = backend.FileSync
)
