// Package xdr reads and writes the primitives of RFC 4506, without reflection.
package xdr

import "encoding/binary"

// Reader decodes from memory and allocates nothing. After its first failure it
// returns zeros, so a caller checks OK once, at the end.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of b. Slices that it returns point into b.
func NewReader(b []byte) Reader { return Reader{rest: b} }

// OK reports whether all that was read so far was there, and valid.
func (r *Reader) OK() bool { return !r.failed }

// Rest returns what has not been read.
func (r *Reader) Rest() []byte { return r.rest }

func (r *Reader) fail() { r.rest, r.failed = nil, true }

// Fixed reads n bytes and their padding.
func (r *Reader) Fixed(n uint32) []byte {
	padded := (uint64(n) + 3) &^ 3
	if padded > uint64(len(r.rest)) {
		r.fail()
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[padded:]
	return b
}

// Uint32 reads an unsigned int.
func (r *Reader) Uint32() uint32 {
	if b := r.Fixed(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// Uint64 reads an unsigned hyper.
func (r *Reader) Uint64() uint64 {
	return uint64(r.Uint32())<<32 | uint64(r.Uint32())
}

// UpTo reads an enum or a length, and fails if it is above limit.
func (r *Reader) UpTo(limit uint32) uint32 {
	n := r.Uint32()
	if n > limit {
		r.fail()
		return 0
	}
	return n
}

// Bool reads a bool.
func (r *Reader) Bool() bool { return r.UpTo(1) == 1 }

// Opaque reads at most limit bytes, which follow their length.
func (r *Reader) Opaque(limit uint32) []byte { return r.Fixed(r.UpTo(limit)) }

// Buffer is an encoding that grows at its end.
type Buffer []byte

// Uint32 appends unsigned ints.
func (b *Buffer) Uint32(values ...uint32) {
	for _, v := range values {
		*b = binary.BigEndian.AppendUint32(*b, v)
	}
}

// Uint64 appends an unsigned hyper.
func (b *Buffer) Uint64(v uint64) { *b = binary.BigEndian.AppendUint64(*b, v) }

// Bool appends a bool.
func (b *Buffer) Bool(v bool) {
	if v {
		b.Uint32(1)
	} else {
		b.Uint32(0)
	}
}

// Opaque appends the length of s, its bytes and their padding.
func (b *Buffer) Opaque(s string) {
	b.Uint32(uint32(len(s)))
	*b = append(*b, s...)
	b.Pad()
}

// Pad appends zeros up to a multiple of four bytes.
func (b *Buffer) Pad() { *b = append(*b, "\x00\x00\x00"[:-len(*b)&3]...) }
