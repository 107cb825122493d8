package e2e_test

import (
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfs4"
)

func drawStateid(t *rapid.T) nfs4.Stateid {
	return nfs4.Stateid{Seqid: drawUint32(t), Other: [12]byte(drawBytes(t, 12, 12))}
}

// drawStatus4 is OK about half of the time.
func drawStatus4(t *rapid.T) nfsv4.Nfsstat4 {
	statuses := rapid.SampledFrom(slices.Sorted(maps.Keys(nfsv4.Nfsstat4_name)))
	return rapid.OneOf(rapid.Just(nfsv4.NFS4_OK), statuses).Draw(t, "status")
}

// The two versions' types have the same methods and the same ErrMalformed.
func TestNFS4BytesMatchAnIndependentCodec(t *testing.T) {
	t.Run("stateid4", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs4.Stateid, io.WriterTo) {
			s := drawStateid(t)
			return s, new(nfsv4.Stateid4(s))
		})
	})
	t.Run("WRITE4args", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs4.WriteArgs, io.WriterTo) {
			a := nfs4.WriteArgs{Stateid: drawStateid(t), Offset: drawUint64(t), Stable: nfswrite.Stable(drawLevel(t)), Data: drawBytes(t, 0, 100)}
			return a, &nfsv4.Write4args{Stateid: nfsv4.Stateid4(a.Stateid), Offset: a.Offset, Stable: nfsv4.StableHow4(a.Stable), Data: a.Data}
		})
	})
	t.Run("COMMIT4args", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs4.CommitArgs, io.WriterTo) {
			a := nfs4.CommitArgs{Offset: drawUint64(t), Count: drawUint32(t)}
			return a, new(nfsv4.Commit4args(a))
		})
	})
	t.Run("WRITE4res", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs4.WriteRes, io.WriterTo) {
			status := drawStatus4(t)
			r := nfs4.WriteRes{
				Status: nfs4.Status(status), Count: drawUint32(t),
				Committed: nfswrite.Stable(drawLevel(t)), Verifier: nfswrite.Verifier(drawBytes(t, 8, 8)),
			}
			if status != nfsv4.NFS4_OK {
				return r, &nfsv4.Write4res_default{Status: status}
			}
			return r, &nfsv4.Write4res_NFS4_OK{Resok4: nfsv4.Write4resok{Count: r.Count, Committed: nfsv4.StableHow4(r.Committed), Writeverf: r.Verifier}}
		})
	})
	t.Run("COMMIT4res", func(t *testing.T) {
		checkNFS3Codec(t, func(t *rapid.T) (nfs4.CommitRes, io.WriterTo) {
			status := drawStatus4(t)
			r := nfs4.CommitRes{Status: nfs4.Status(status), Verifier: nfswrite.Verifier(drawBytes(t, 8, 8))}
			if status != nfsv4.NFS4_OK {
				return r, &nfsv4.Commit4res_default{Status: status}
			}
			return r, &nfsv4.Commit4res_NFS4_OK{Resok4: nfsv4.Commit4resok{Writeverf: r.Verifier}}
		})
	})
}

func TestNFS4NumbersMatchAnIndependentCodec(t *testing.T) {
	for status := range nfs4.Status(11000) {
		if name := status.Error(); strings.HasPrefix(name, "NFS4") {
			assert.Equal(t, nfsv4.Nfsstat4_name[nfsv4.Nfsstat4(status)], name)
		}
	}
	for level, name := range nfsv4.StableHow4_name {
		assert.Equal(t, name, nfswrite.Stable(level).String()+"4")
	}
	assert.EqualValues(t, nfsv4.NFS4_PROGRAM_PROGRAM_NUMBER, nfs4.Program)
	assert.EqualValues(t, nfsv4.OP_WRITE, nfs4.OpWrite)
	assert.EqualValues(t, nfsv4.OP_COMMIT, nfs4.OpCommit)
	assert.Equal(t, nfsv4.NFS4_FHSIZE, nfs4.MaxHandle)
	assert.Equal(t, nfsv4.NFS4_OPAQUE_LIMIT, nfs4.MaxName)
}
