package nfs3

import (
	"math"
	"time"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/xdr"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Attr is fattr3. Times are encoded within its range, 1970 to 2106.
type Attr struct {
	Type                  nfsd.FileType
	Mode, Nlink, UID, GID uint32
	Size, Used            uint64
	Major, Minor          uint32
	FSID, FileID          uint64
	Atime, Mtime, Ctime   time.Time
}

// Merge lays the size and times in a over the attributes that the server owns.
func Merge(o nfsd.Object, a nfswrite.Attr) Attr {
	return Attr{
		Type: o.Type, Mode: o.Mode, Nlink: o.Nlink, UID: o.UID, GID: o.GID,
		Major: o.Major, Minor: o.Minor, FSID: o.FSID, FileID: o.FileID,
		Size: a.Size, Used: a.Used, Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime,
	}
}

// Append encodes a at the end of b. A post_op_attr is the uint32 1, then this.
func (a *Attr) Append(b []byte) []byte {
	for _, v := range [...]uint32{uint32(a.Type), a.Mode, a.Nlink, a.UID, a.GID} {
		b = xdr.Uint32(b, v)
	}
	b = xdr.Uint64(xdr.Uint64(b, a.Size), a.Used)
	b = xdr.Uint32(xdr.Uint32(b, a.Major), a.Minor)
	b = xdr.Uint64(xdr.Uint64(b, a.FSID), a.FileID)
	return appendTime(appendTime(appendTime(b, a.Atime), a.Mtime), a.Ctime)
}

// Decode sets a from the start of b, and returns the rest.
func (a *Attr) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	a.decode(&d)
	return d.Finish("fattr3")
}

func (a *Attr) decode(d *xdr.Decoder) {
	*a = Attr{
		Type: nfsd.FileType(d.Uint32()), Mode: d.Uint32(), Nlink: d.Uint32(), UID: d.Uint32(), GID: d.Uint32(),
		Size: d.Uint64(), Used: d.Uint64(), Major: d.Uint32(), Minor: d.Uint32(),
		FSID: d.Uint64(), FileID: d.Uint64(),
		Atime: decodeTime(d), Mtime: decodeTime(d), Ctime: decodeTime(d),
	}
}

// WCCAttr is wcc_attr: what a client compares to learn whether its cache is good.
type WCCAttr struct {
	Size         uint64
	Mtime, Ctime time.Time
}

// WCC is wcc_data: a file's attributes around one operation.
type WCC struct {
	Before WCCAttr
	After  Attr
	// HasBefore and HasAfter say which of the two are sent.
	HasBefore, HasAfter bool
}

// MergeWCC is [Merge] for a WCC of the Volume, such as that of a SETATTR.
func MergeWCC(o nfsd.Object, w nfswrite.WCC) WCC {
	merged := WCC{HasBefore: w.HasBefore, HasAfter: w.HasAfter}
	if w.HasBefore {
		merged.Before = WCCAttr{Size: w.Before.Size, Mtime: w.Before.Mtime, Ctime: w.Before.Ctime}
	}
	if w.HasAfter {
		merged.After = Merge(o, w.After)
	}
	return merged
}

func (w *WCC) unmerge() nfswrite.WCC {
	before, after := &w.Before, &w.After
	return nfswrite.WCC{
		Before:    nfswrite.Attr{Size: before.Size, Mtime: before.Mtime, Ctime: before.Ctime},
		After:     nfswrite.Attr{Size: after.Size, Used: after.Used, Atime: after.Atime, Mtime: after.Mtime, Ctime: after.Ctime},
		HasBefore: w.HasBefore, HasAfter: w.HasAfter,
	}
}

// Append encodes w at the end of b.
func (w *WCC) Append(b []byte) []byte {
	if b = xdr.Bool(b, w.HasBefore); w.HasBefore {
		b = appendTime(appendTime(xdr.Uint64(b, w.Before.Size), w.Before.Mtime), w.Before.Ctime)
	}
	if b = xdr.Bool(b, w.HasAfter); w.HasAfter {
		b = w.After.Append(b)
	}
	return b
}

// Decode sets w from the start of b, and returns the rest.
func (w *WCC) Decode(b []byte) (rest []byte, err error) {
	d := xdr.NewDecoder(b)
	w.decode(&d)
	return d.Finish("wcc_data")
}

func (w *WCC) decode(d *xdr.Decoder) {
	*w = WCC{}
	if w.HasBefore = d.Bool(); w.HasBefore {
		w.Before = WCCAttr{Size: d.Uint64(), Mtime: decodeTime(d), Ctime: decodeTime(d)}
	}
	if w.HasAfter = d.Bool(); w.HasAfter {
		w.After.decode(d)
	}
}

const maxNanos = 999_999_999

func appendTime(b []byte, t time.Time) []byte {
	seconds, nanos := t.Unix(), t.Nanosecond()
	switch {
	case seconds < 0:
		seconds, nanos = 0, 0
	case seconds > math.MaxUint32:
		seconds, nanos = math.MaxUint32, maxNanos
	}
	return xdr.Uint32(xdr.Uint32(b, uint32(seconds)), uint32(nanos))
}

// decodeTime forgives too many nanoseconds: a bad time must not fail a write.
func decodeTime(d *xdr.Decoder) time.Time {
	return time.Unix(int64(d.Uint32()), int64(min(d.Uint32(), maxNanos)))
}
