// Package xdr encodes and decodes the primitives of RFC 4506, without reflection.
// Decoding neither copies nor allocates.
package xdr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// ErrMalformed is matched by every error of a [Decoder].
var ErrMalformed = errors.New("malformed XDR")

// NoLimit is the limit of an opaque<> that states none.
const NoLimit = math.MaxUint32

// Decoder reads values from a buffer. After a failure it returns zero values,
// and Finish returns the first error.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder returns a Decoder that reads b.
func NewDecoder(b []byte) Decoder { return Decoder{rest: b} }

// Finish returns the unread bytes, or the first error, naming the type.
func (d *Decoder) Finish(name string) (rest []byte, err error) {
	if d.err != nil {
		return nil, fmt.Errorf("%s: %w", name, d.err)
	}
	return d.rest, nil
}

// OK reports whether all that was read so far was there, and valid.
func (d *Decoder) OK() bool { return d.err == nil }

// Rest returns what has not been read.
func (d *Decoder) Rest() []byte { return d.rest }

func (d *Decoder) fail(format string, got, want uint64) {
	if d.err == nil {
		d.err = fmt.Errorf("%w: "+format, ErrMalformed, got, want)
	}
	d.rest = nil
}

// Fixed returns the next n bytes, not a copy, and skips their padding.
func (d *Decoder) Fixed(n uint32) []byte {
	padded := (uint64(n) + 3) &^ 3
	if uint64(len(d.rest)) < padded {
		d.fail("%d bytes left where %d are needed", uint64(len(d.rest)), padded)
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[padded:]
	return b
}

// Uint32 reads an unsigned int or an enum.
func (d *Decoder) Uint32() uint32 {
	if b := d.Fixed(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// Uint64 reads an unsigned hyper.
func (d *Decoder) Uint64() uint64 {
	if b := d.Fixed(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// AtMost reads an unsigned int that may not be above limit.
func (d *Decoder) AtMost(limit uint32) uint32 {
	n := d.Uint32()
	if n > limit {
		d.fail("%d is above the limit of %d", uint64(n), uint64(limit))
		return 0
	}
	return n
}

// Bool reads a bool.
func (d *Decoder) Bool() bool { return d.AtMost(1) == 1 }

// Opaque returns an opaque<limit>, not a copy.
func (d *Decoder) Opaque(limit uint32) []byte { return d.Fixed(d.AtMost(limit)) }

// Uint32 appends an unsigned int or an enum.
func Uint32(b []byte, v uint32) []byte { return binary.BigEndian.AppendUint32(b, v) }

// Uint64 appends an unsigned hyper.
func Uint64(b []byte, v uint64) []byte { return binary.BigEndian.AppendUint64(b, v) }

// Bool appends a bool.
func Bool(b []byte, v bool) []byte {
	if v {
		return Uint32(b, 1)
	}
	return Uint32(b, 0)
}

// Opaque appends an opaque<>, which must be shorter than 4 GiB.
func Opaque[T string | []byte](b []byte, data T) []byte {
	var padding [3]byte
	b = append(Uint32(b, uint32(len(data))), data...)
	return append(b, padding[:-len(data)&3]...)
}

// Buffer is an encoding that grows in place.
type Buffer []byte

// Uint32 appends unsigned ints.
func (b *Buffer) Uint32(values ...uint32) {
	for _, v := range values {
		*b = Uint32(*b, v)
	}
}

// Uint64 appends an unsigned hyper.
func (b *Buffer) Uint64(v uint64) { *b = Uint64(*b, v) }

// Bool appends a bool.
func (b *Buffer) Bool(v bool) { *b = Bool(*b, v) }

// Opaque appends an opaque<>.
func (b *Buffer) Opaque(s string) { *b = Opaque(*b, s) }

// Pad appends zeros up to a multiple of four bytes.
func (b *Buffer) Pad() { *b = append(*b, "\x00\x00\x00"[:-len(*b)&3]...) }
