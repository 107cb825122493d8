package wire

import "sync"

// MaxPayload is the most that a Store sends in one WRITE, which keeps its length
// within XDR's and a record's. A longer write is short.
const MaxPayload = 1 << 30

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Buffer returns a buffer for a call's arguments, to be given to [Recycle].
func Buffer() *[]byte { return buffers.Get().(*[]byte) }

// Recycle takes back a buffer that nothing uses any more.
func Recycle(b *[]byte) {
	*b = (*b)[:0]
	buffers.Put(b)
}
