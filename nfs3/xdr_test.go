package nfs3_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

var (
	verifier = nfswrite.Verifier{1, 2, 3, 4, 5, 6, 7, 8}
	attr     = nfs3.Attr{
		Type: nfsd.TypeRegular, Mode: 0o644, Nlink: 2, UID: 3, GID: 4, Size: 5, Used: 6, Major: 7, Minor: 8,
		FSID: 9, FileID: 10, Atime: time.Unix(11, 12), Mtime: time.Unix(13, 14), Ctime: time.Unix(15, 16),
	}
	wcc = nfs3.WCC{
		Before: nfs3.WCCAttr{Size: 1, Mtime: time.Unix(2, 3), Ctime: time.Unix(4, 5)},
		After:  attr, HasBefore: true, HasAfter: true,
	}
	writeArgs  = nfs3.WriteArgs{Handle: []byte("a"), Offset: 1 << 32, Count: 5, Stable: nfswrite.DataSync, Data: []byte("hello")}
	writeRes   = nfs3.WriteRes{WCC: wcc, Count: 5, Committed: nfswrite.FileSync, Verifier: verifier}
	commitArgs = nfs3.CommitArgs{Handle: []byte("abcd"), Offset: 2, Count: 3}
	commitRes  = nfs3.CommitRes{WCC: wcc, Verifier: verifier}
)

// RFC 1813 §2.6, §3.3.7 and §3.3.21.
func TestTypesHaveTheLayoutOfTheRFC(t *testing.T) {
	const attrHex = `00000001 000001a4 00000002 00000003 00000004 0000000000000005 0000000000000006
		00000007 00000008 0000000000000009 000000000000000a 0000000b0000000c 0000000d0000000e 0000000f00000010`
	const wccHex = "00000001 0000000000000001 0000000200000003 0000000400000005 00000001" + attrHex
	wiretest.Layout(t, attr, attrHex)
	wiretest.Layout(t, wcc, wccHex)
	wiretest.Layout(t, writeArgs, "00000001 61000000 0000000100000000 00000005 00000001 00000005 68656c6c6f000000")
	wiretest.Layout(t, writeRes, "00000000"+wccHex+"00000005 00000002 0102030405060708")
	wiretest.Layout(t, nfs3.WriteRes{Status: nfs3.StatusNoSpc, WCC: wcc}, "0000001c"+wccHex)
	wiretest.Layout(t, commitArgs, "00000004 61626364 0000000000000002 00000003")
	wiretest.Layout(t, commitRes, "00000000"+wccHex+"0102030405060708")
	wiretest.Layout(t, nfs3.CommitRes{Status: nfs3.StatusStale}, "00000046 00000000 00000000")
}

func TestPayloadIsNotCopied(t *testing.T) {
	raw := writeArgs.Append(nil)
	var args nfs3.WriteArgs
	_, err := args.Decode(raw)
	require.NoError(t, err)
	assert.Same(t, &raw[len(raw)-8], &args.Data[0])
}

func TestTimesOutOfRangeAreClampedNotWrapped(t *testing.T) {
	a := nfs3.Attr{Atime: time.Unix(-1, 5), Ctime: time.Unix(math.MaxUint32+1, 0)}
	_, err := a.Decode(a.Append(nil))
	require.NoError(t, err)
	assert.Equal(t, []time.Time{time.Unix(0, 0), time.Unix(0, 0), time.Unix(math.MaxUint32, 999_999_999)},
		[]time.Time{a.Atime, a.Mtime, a.Ctime})
}

func FuzzAttr(f *testing.F)       { wiretest.Fuzz(f, attr) }
func FuzzWCC(f *testing.F)        { wiretest.Fuzz(f, wcc, nfs3.WCC{}) }
func FuzzWriteArgs(f *testing.F)  { wiretest.Fuzz(f, writeArgs, nfs3.WriteArgs{}) }
func FuzzWriteRes(f *testing.F)   { wiretest.Fuzz(f, writeRes, nfs3.WriteRes{Status: nfs3.StatusIO}) }
func FuzzCommitArgs(f *testing.F) { wiretest.Fuzz(f, commitArgs) }
func FuzzCommitRes(f *testing.F)  { wiretest.Fuzz(f, commitRes, nfs3.CommitRes{Status: nfs3.StatusIO}) }
