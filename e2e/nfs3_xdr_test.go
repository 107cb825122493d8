package e2e_test

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/seeded"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

// nfs3Codec is a pointer to one of nfs3's XDR types.
type nfs3Codec[T any] interface {
	*T
	Append([]byte) []byte
	Decode([]byte) ([]byte, error)
}

// checkNFS3Codec draws one value in both codecs' types. Ours must encode to their
// bytes, decode those bytes without loss, and refuse any part of them.
func checkNFS3Codec[T any, P nfs3Codec[T]](t *testing.T, draw func(*rapid.T) (T, io.WriterTo)) {
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		ours, theirs := draw(t)
		var encoded bytes.Buffer
		_, err := theirs.WriteTo(&encoded)
		require.NoError(t, err)
		want := encoded.Bytes()
		require.Equal(t, want, P(&ours).Append(nil))

		var decoded T
		rest, err := P(&decoded).Decode(append(slices.Clone(want), "rest"...))
		require.NoError(t, err)
		require.Equal(t, "rest", string(rest))
		require.Equal(t, want, P(&decoded).Append(nil))

		for length := range want {
			_, err := P(new(T)).Decode(want[:length])
			require.ErrorIs(t, err, nfs3.ErrMalformed, "cut to %d bytes", length)
		}
	})
}

func drawUint32(t *rapid.T) uint32 { return rapid.Uint32().Draw(t, "uint32") }
func drawUint64(t *rapid.T) uint64 { return rapid.Uint64().Draw(t, "uint64") }
func drawLevel(t *rapid.T) uint32  { return rapid.Uint32Range(0, 2).Draw(t, "level") }

func drawBytes(t *rapid.T, least, most int) []byte {
	return rapid.SliceOfN(rapid.Byte(), least, most).Draw(t, "bytes")
}

func drawTime3(t *rapid.T) (time.Time, nfsv3.Nfstime3) {
	theirs := nfsv3.Nfstime3{Seconds: drawUint32(t), Nseconds: rapid.Uint32Max(999_999_999).Draw(t, "nseconds")}
	return time.Unix(int64(theirs.Seconds), int64(theirs.Nseconds)), theirs
}

func drawAttr3(t *rapid.T) (nfs3.Attr, *nfsv3.Fattr3) {
	types := map[nfsv3.Ftype3]nfsd.FileType{
		nfsv3.NF3REG: nfsd.TypeRegular, nfsv3.NF3DIR: nfsd.TypeDirectory, nfsv3.NF3BLK: nfsd.TypeBlockDevice,
		nfsv3.NF3CHR: nfsd.TypeCharDevice, nfsv3.NF3LNK: nfsd.TypeSymlink, nfsv3.NF3SOCK: nfsd.TypeSocket,
		nfsv3.NF3FIFO: nfsd.TypeFIFO,
	}
	theirs := &nfsv3.Fattr3{
		Type: rapid.SampledFrom(slices.Sorted(maps.Keys(types))).Draw(t, "type"),
		Mode: drawUint32(t), Nlink: drawUint32(t), Uid: drawUint32(t), Gid: drawUint32(t),
		Size: drawUint64(t), Used: drawUint64(t), Fsid: drawUint64(t), Fileid: drawUint64(t),
		Rdev: nfsv3.Specdata3{Specdata1: drawUint32(t), Specdata2: drawUint32(t)},
	}
	ours := nfs3.Attr{
		Type: types[theirs.Type], Mode: theirs.Mode, Nlink: theirs.Nlink, UID: theirs.Uid, GID: theirs.Gid,
		Size: theirs.Size, Used: theirs.Used, FSID: theirs.Fsid, FileID: theirs.Fileid,
		Major: theirs.Rdev.Specdata1, Minor: theirs.Rdev.Specdata2,
	}
	ours.Atime, theirs.Atime = drawTime3(t)
	ours.Mtime, theirs.Mtime = drawTime3(t)
	ours.Ctime, theirs.Ctime = drawTime3(t)
	return ours, theirs
}

func drawWCC3(t *rapid.T) (nfs3.WCC, *nfsv3.WccData) {
	ours := nfs3.WCC{HasBefore: rapid.Bool().Draw(t, "before"), HasAfter: rapid.Bool().Draw(t, "after")}
	theirs := &nfsv3.WccData{Before: &nfsv3.PreOpAttr_FALSE{}, After: &nfsv3.PostOpAttr_FALSE{}}
	if ours.HasBefore {
		before := nfsv3.WccAttr{Size: drawUint64(t)}
		ours.Before.Size = before.Size
		ours.Before.Mtime, before.Mtime = drawTime3(t)
		ours.Before.Ctime, before.Ctime = drawTime3(t)
		theirs.Before = &nfsv3.PreOpAttr_TRUE{Attributes: before}
	}
	if ours.HasAfter {
		var after *nfsv3.Fattr3
		ours.After, after = drawAttr3(t)
		theirs.After = &nfsv3.PostOpAttr_TRUE{Attributes: *after}
	}
	return ours, theirs
}

// drawStatus3 is OK about half of the time.
func drawStatus3(t *rapid.T) nfsv3.Nfsstat3 {
	statuses := rapid.SampledFrom(slices.Sorted(maps.Keys(nfsv3.Nfsstat3_name)))
	return rapid.OneOf(rapid.Just(nfsv3.NFS3_OK), statuses).Draw(t, "status")
}

func TestNFS3BytesMatchAnIndependentCodec(t *testing.T) {
	t.Run("fattr3", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.Attr, io.WriterTo) { return drawAttr3(t) })
	})
	t.Run("wcc_data", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.WCC, io.WriterTo) { return drawWCC3(t) })
	})
	t.Run("WRITE3args", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.WriteArgs, io.WriterTo) {
			a := nfs3.WriteArgs{
				Handle: drawBytes(t, 0, nfsv3.NFS3_FHSIZE), Offset: drawUint64(t), Count: drawUint32(t),
				Stable: nfswrite.Stable(drawLevel(t)), Data: drawBytes(t, 0, 100),
			}
			return a, &nfsv3.Write3args{
				File: nfsv3.NfsFh3{Data: a.Handle}, Offset: a.Offset, Count: a.Count, Stable: nfsv3.StableHow(a.Stable), Data: a.Data,
			}
		})
	})
	t.Run("COMMIT3args", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.CommitArgs, io.WriterTo) {
			a := nfs3.CommitArgs{Handle: drawBytes(t, 0, nfsv3.NFS3_FHSIZE), Offset: drawUint64(t), Count: drawUint32(t)}
			return a, &nfsv3.Commit3args{File: nfsv3.NfsFh3{Data: a.Handle}, Offset: a.Offset, Count: a.Count}
		})
	})
	t.Run("WRITE3res", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.WriteRes, io.WriterTo) {
			status := drawStatus3(t)
			ourWCC, wcc := drawWCC3(t)
			r := nfs3.WriteRes{
				Status: nfs3.Status(status), WCC: ourWCC, Count: drawUint32(t),
				Committed: nfswrite.Stable(drawLevel(t)), Verifier: nfswrite.Verifier(drawBytes(t, 8, 8)),
			}
			if status != nfsv3.NFS3_OK {
				return r, &nfsv3.Write3res_default{Status: status, Resfail: nfsv3.Write3resfail{FileWcc: *wcc}}
			}
			return r, &nfsv3.Write3res_NFS3_OK{Resok: nfsv3.Write3resok{
				FileWcc: *wcc, Count: r.Count, Committed: nfsv3.StableHow(r.Committed), Verf: r.Verifier,
			}}
		})
	})
	t.Run("COMMIT3res", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs3.CommitRes, io.WriterTo) {
			status := drawStatus3(t)
			ourWCC, wcc := drawWCC3(t)
			r := nfs3.CommitRes{Status: nfs3.Status(status), WCC: ourWCC, Verifier: nfswrite.Verifier(drawBytes(t, 8, 8))}
			if status != nfsv3.NFS3_OK {
				return r, &nfsv3.Commit3res_default{Status: status, Resfail: nfsv3.Commit3resfail{FileWcc: *wcc}}
			}
			return r, &nfsv3.Commit3res_NFS3_OK{Resok: nfsv3.Commit3resok{FileWcc: *wcc, Verf: r.Verifier}}
		})
	})
}

func TestNFS3NumbersMatchAnIndependentCodec(t *testing.T) {
	for status, name := range nfsv3.Nfsstat3_name {
		assert.Equal(t, name, nfs3.Status(status).Error())
	}
	for level, name := range nfsv3.StableHow_name {
		assert.Equal(t, name, nfswrite.Stable(level).String())
	}
	assert.EqualValues(t, nfsv3.NFS_PROGRAM_PROGRAM_NUMBER, nfs3.Program)
	assert.Equal(t, nfsv3.NFS3_FHSIZE, nfs3.MaxHandle)
}
