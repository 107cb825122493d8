package wire

import (
	"context"
	"sync"
)

// MaxPayload is the most that a Store sends in one WRITE, which keeps its length
// within XDR's and a record's. A longer write is short.
const MaxPayload = 1 << 30

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// RoundTrip encodes arguments into a reused buffer, makes the call, and decodes
// its result.
func RoundTrip(
	ctx context.Context, call func(context.Context, uint32, []byte) ([]byte, error), number uint32,
	encode func([]byte) []byte, decode func([]byte) ([]byte, error),
) error {
	args := buffers.Get().(*[]byte)
	defer buffers.Put(args)
	*args = encode((*args)[:0])
	result, err := call(ctx, number, *args)
	if err == nil {
		_, err = decode(result)
	}
	return err
}
