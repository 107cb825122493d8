package nfs4

import (
	"bytes"
	"math"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/xdr"
)

// Stateid is stateid4. The zero value is the anonymous stateid.
type Stateid struct {
	Seqid uint32
	Other [12]byte
}

var allOnes = [12]byte(bytes.Repeat([]byte{0xff}, 12))

// ReadBypass returns the READ bypass stateid, which is all ones.
func ReadBypass() Stateid { return Stateid{Seqid: math.MaxUint32, Other: allOnes} }

// Special reports whether s is the anonymous or the READ bypass stateid (RFC 7530
// §9.1.4.3).
func (s Stateid) Special() bool { return s == Stateid{} || s == ReadBypass() }

// Append encodes s at the end of b.
func (s Stateid) Append(b []byte) []byte { return append(xdr.Uint32(b, s.Seqid), s.Other[:]...) }

// Decode sets s from the start of b, and returns the rest.
func (s *Stateid) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*s = decodeStateid(&d)
	return d.Finish("stateid4")
}

func decodeStateid(d *xdr.Decoder) Stateid {
	s := Stateid{Seqid: d.Uint32()}
	copy(s.Other[:], d.Fixed(uint32(len(s.Other))))
	return s
}

// WriteArgs is WRITE4args.
type WriteArgs struct {
	Stateid Stateid
	Offset  uint64
	Stable  nfswrite.Stable
	Data    []byte
}

// Append encodes a at the end of b.
func (a *WriteArgs) Append(b []byte) []byte {
	return xdr.Opaque(xdr.Uint32(xdr.Uint64(a.Stateid.Append(b), a.Offset), uint32(a.Stable)), a.Data)
}

// Decode sets a from the start of b, and returns the rest. Data points into b. An
// unknown level is left for [Handler.Write] to refuse.
func (a *WriteArgs) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*a = WriteArgs{Stateid: decodeStateid(&d), Offset: d.Uint64(), Stable: nfswrite.Stable(d.Uint32()), Data: d.Opaque(xdr.NoLimit)}
	return d.Finish("WRITE4args")
}

// WriteRes is WRITE4res. After a failure only Status is sent.
type WriteRes struct {
	Status    Status
	Count     uint32
	Committed nfswrite.Stable
	Verifier  nfswrite.Verifier
}

// Append encodes r at the end of b.
func (r *WriteRes) Append(b []byte) []byte {
	if b = xdr.Uint32(b, uint32(r.Status)); r.Status != StatusOK {
		return b
	}
	return append(xdr.Uint32(xdr.Uint32(b, r.Count), uint32(r.Committed)), r.Verifier[:]...)
}

// Decode sets r from the start of b, and returns the rest.
func (r *WriteRes) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	if *r = (WriteRes{Status: Status(d.Uint32())}); r.Status == StatusOK {
		r.Count, r.Committed = d.Uint32(), nfswrite.Stable(d.Uint32())
		copy(r.Verifier[:], d.Fixed(uint32(len(r.Verifier))))
	}
	return d.Finish("WRITE4res")
}

// CommitArgs is COMMIT4args.
type CommitArgs struct {
	Offset uint64
	// Count is zero for all from Offset to the end of the file.
	Count uint32
}

// Append encodes a at the end of b.
func (a *CommitArgs) Append(b []byte) []byte { return xdr.Uint32(xdr.Uint64(b, a.Offset), a.Count) }

// Decode sets a from the start of b, and returns the rest.
func (a *CommitArgs) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*a = CommitArgs{Offset: d.Uint64(), Count: d.Uint32()}
	return d.Finish("COMMIT4args")
}

// CommitRes is COMMIT4res. After a failure only Status is sent.
type CommitRes struct {
	Status   Status
	Verifier nfswrite.Verifier
}

// Append encodes r at the end of b.
func (r *CommitRes) Append(b []byte) []byte {
	if b = xdr.Uint32(b, uint32(r.Status)); r.Status != StatusOK {
		return b
	}
	return append(b, r.Verifier[:]...)
}

// Decode sets r from the start of b, and returns the rest.
func (r *CommitRes) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	if *r = (CommitRes{Status: Status(d.Uint32())}); r.Status == StatusOK {
		copy(r.Verifier[:], d.Fixed(uint32(len(r.Verifier))))
	}
	return d.Finish("COMMIT4res")
}
