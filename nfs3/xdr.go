package nfs3

import (
	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/xdr"
)

// WriteArgs is WRITE3args.
type WriteArgs struct {
	Handle []byte
	Offset uint64
	// Count must be the length of Data.
	Count  uint32
	Stable nfswrite.Stable
	Data   []byte
}

// Append encodes a at the end of b.
func (a *WriteArgs) Append(b []byte) []byte {
	b = xdr.Uint64(xdr.Opaque(b, a.Handle), a.Offset)
	b = xdr.Uint32(xdr.Uint32(b, a.Count), uint32(a.Stable))
	return xdr.Opaque(b, a.Data)
}

// Decode sets a from the start of b, and returns the rest. Handle and Data point
// into b. A wrong count or level is left for [Handler.Write] to refuse.
func (a *WriteArgs) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*a = WriteArgs{
		Handle: d.Opaque(MaxHandle), Offset: d.Uint64(), Count: d.Uint32(),
		Stable: nfswrite.Stable(d.Uint32()), Data: d.Opaque(xdr.NoLimit),
	}
	return d.Finish("WRITE3args")
}

// WriteRes is WRITE3res. After a failure only Status and WCC are sent.
type WriteRes struct {
	Status    Status
	WCC       WCC
	Count     uint32
	Committed nfswrite.Stable
	Verifier  nfswrite.Verifier
}

// Append encodes r at the end of b.
func (r *WriteRes) Append(b []byte) []byte {
	if b = r.WCC.Append(xdr.Uint32(b, uint32(r.Status))); r.Status != StatusOK {
		return b
	}
	b = xdr.Uint32(xdr.Uint32(b, r.Count), uint32(r.Committed))
	return append(b, r.Verifier[:]...)
}

// Decode sets r from the start of b, and returns the rest.
func (r *WriteRes) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*r = WriteRes{Status: Status(d.Uint32())}
	if r.WCC.decode(&d); r.Status == StatusOK {
		r.Count, r.Committed = d.Uint32(), nfswrite.Stable(d.Uint32())
		copy(r.Verifier[:], d.Fixed(uint32(len(r.Verifier))))
	}
	return d.Finish("WRITE3res")
}

// CommitArgs is COMMIT3args.
type CommitArgs struct {
	Handle []byte
	Offset uint64
	// Count is zero for all from Offset to the end of the file.
	Count uint32
}

// Append encodes a at the end of b.
func (a *CommitArgs) Append(b []byte) []byte {
	return xdr.Uint32(xdr.Uint64(xdr.Opaque(b, a.Handle), a.Offset), a.Count)
}

// Decode sets a from the start of b, and returns the rest. Handle points into b.
func (a *CommitArgs) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*a = CommitArgs{Handle: d.Opaque(MaxHandle), Offset: d.Uint64(), Count: d.Uint32()}
	return d.Finish("COMMIT3args")
}

// CommitRes is COMMIT3res. After a failure only Status and WCC are sent.
type CommitRes struct {
	Status   Status
	WCC      WCC
	Verifier nfswrite.Verifier
}

// Append encodes r at the end of b.
func (r *CommitRes) Append(b []byte) []byte {
	if b = r.WCC.Append(xdr.Uint32(b, uint32(r.Status))); r.Status != StatusOK {
		return b
	}
	return append(b, r.Verifier[:]...)
}

// Decode sets r from the start of b, and returns the rest.
func (r *CommitRes) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	*r = CommitRes{Status: Status(d.Uint32())}
	if r.WCC.decode(&d); r.Status == StatusOK {
		copy(r.Verifier[:], d.Fixed(uint32(len(r.Verifier))))
	}
	return d.Finish("COMMIT3res")
}
