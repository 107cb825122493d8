package backend

import (
	"fmt"
	"math"
	"time"
)

// MaxSize is the largest size of a file, and so the largest end of a write.
const MaxSize uint64 = math.MaxInt64

// MaxIDLen is the length of the longest [ID]: that of an NFSv4 file handle.
const MaxIDLen = 128

// ID names a file for its life, like a file handle: one id whatever its names,
// and never used again for another file. It is 1 to [MaxIDLen] arbitrary bytes.
type ID string

// Stable is a level of durability. The values are those of stable_how on the
// wire, and a higher one promises more.
type Stable uint32

// The levels of RFC 1813 §3.3.7.
const (
	// Unstable data may be lost until a COMMIT covers it.
	Unstable Stable = iota
	// DataSync data is durable, with all that is needed to read it back.
	DataSync
	// FileSync data is durable, with all of the file's metadata.
	FileSync
)

// String returns the level's name in the RFCs.
func (s Stable) String() string {
	switch s {
	case Unstable:
		return "UNSTABLE"
	case DataSync:
		return "DATA_SYNC"
	case FileSync:
		return "FILE_SYNC"
	}
	return fmt.Sprintf("Stable(%d)", uint32(s))
}

// Range is the bytes from Start up to, but not including, End.
type Range struct {
	Start, End uint64
}

// Len returns the number of bytes in r: zero unless End is above Start.
func (r Range) Len() uint64 {
	return max(r.Start, r.End) - r.Start
}

// Intersect returns the bytes that are in both r and other.
func (r Range) Intersect(other Range) Range {
	start := max(r.Start, other.Start)
	return Range{Start: start, End: max(start, min(r.End, other.End))}
}

// String returns r as "[start, end)".
func (r Range) String() string {
	return fmt.Sprintf("[%d, %d)", r.Start, r.End)
}

// Attr is the attributes of a file that writes change.
type Attr struct {
	// Size is the length of the file in bytes.
	Size uint64
	// Used is about how many bytes of storage the file takes.
	Used uint64
	// Atime, Mtime and Ctime are the times of the last access, of the last
	// change to the data, and of the last change to the data or the metadata.
	Atime, Mtime, Ctime time.Time
	// Change is NFSv4's change attribute. The Volume sets it; a backend leaves
	// it zero.
	Change uint64
}

// Update is a change of attributes.
type Update struct {
	// Resize says whether to cut or extend the file to Size.
	Resize bool
	Size   uint64
	// Atime and Mtime are set unless they are the zero time.
	Atime, Mtime time.Time
}
