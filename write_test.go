package nfswrite_test

import (
	"errors"
	"io/fs"
	"math"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
)

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: offset and count.
func TestWritePutsDataAtItsOffset(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		assert.EqualValues(t, 2, r.write(r.a, 0, "ab", unstable).Count)
		assert.EqualValues(t, 3, r.write(r.a, 4, "efg", unstable).Count)
		assert.Equal(t, "ab\x00\x00efg", r.read(r.a))
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: FILE_SYNC.
func TestFileSyncMakesDataAndMetadataDurable(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		time.Sleep(time.Hour)
		res := r.write(r.a, 0, "data", fileSync)
		data, attr := r.durable("a")
		assert.Equal(t, fileSync, res.Committed)
		assert.Equal(t, "data", string(data))
		assert.Equal(t, time.Now().UnixNano(), attr.Mtime.UnixNano())
		assert.Empty(t, r.a.Uncommitted())
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: DATA_SYNC, and the COMMIT that follows it.
func TestDataSyncMakesDataAndSizeDurableAndLeavesTimesToCommit(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.commit(r.a, 0, 0)
		time.Sleep(time.Hour)
		res := r.write(r.a, 0, "data", dataSync)
		data, attr := r.durable("a")
		assert.Equal(t, dataSync, res.Committed)
		assert.Equal(t, "data", string(data))
		assert.True(t, attr.Mtime.Before(time.Now()), "a full sync was paid for")

		r.commit(r.a, 0, 0)
		_, attr = r.durable("a")
		assert.True(t, attr.Mtime.Equal(time.Now()))
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: UNSTABLE, and a level that was not reached
// is not named.
func TestUnstableWritesNeitherSyncNorReopen(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		for i := range uint64(1024) {
			require.Equal(t, unstable, r.write(r.a, i*64, filler(64), unstable).Committed)
		}
		assert.Equal(t, []nfswrite.Range{{End: 65536}}, r.a.Uncommitted())
		assert.Empty(t, r.seen(opSync))
		r.commit(r.a, 0, 0)
		assert.Len(t, r.seen(opSync), 1)
		assert.Len(t, r.seen(opOpen), 1)
	})
}

func TestStableWritesSurviveACrashWithNoCommit(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "file", fileSync)
		r.write(r.a, 4, "data", dataSync)
		r.restart()
		assert.Equal(t, "filedata", r.read(r.a))
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4: committed is at least what was asked for;
// §16.36.5: a server that makes every write stable says so.
func TestCommittedIsAtLeastTheLevelAskedForAndThePolicy(t *testing.T) {
	for policy := unstable; policy <= fileSync; policy++ {
		for asked := unstable; asked <= fileSync; asked++ {
			withRig(t, nfswrite.Options{MinStable: policy}, func(t *testing.T, r *rig) {
				res := r.write(r.a, 0, "data", asked)
				assert.Equal(t, max(asked, policy), res.Committed)
				assert.Equal(t, res.Committed > unstable, r.durableData("a") == "data")
			})
		}
	}
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.5: NVRAM.
func TestAnAlwaysDurableBackendIsFileSyncWithNoSync(t *testing.T) {
	nvram := func(d *disk) { d.traits.AlwaysDurable = true }
	withDisk(t, nfswrite.Options{}, nvram, func(t *testing.T, r *rig) {
		for level := unstable; level <= fileSync; level++ {
			assert.Equal(t, fileSync, r.write(r.a, 0, "data", level).Committed)
		}
		_, err := r.a.Truncate(ctx, 1)
		require.NoError(t, err)
		r.commit(r.a, 0, 0)
		assert.Empty(t, r.a.Uncommitted())
		require.NoError(t, r.vol.Close(ctx))
		assert.Empty(t, r.seen(opSync))
	})
}

// RFC 1813 §3.3.7: wtmax; RFC 7530 §16.36.4: the count of a short write.
func TestAWriteAboveMaxWriteIsShort(t *testing.T) {
	withRig(t, nfswrite.Options{MaxWrite: 4 << 20}, func(t *testing.T, r *rig) {
		assert.EqualValues(t, 4<<20, r.vol.Options().MaxWrite)
		assert.EqualValues(t, 4<<20, r.write(r.a, 0, filler(4<<20), unstable).Count)
		res := r.write(r.a, 4<<20, filler(4<<20+1), unstable)
		assert.EqualValues(t, 4<<20, res.Count)
		assert.EqualValues(t, 8<<20, res.WCC.After.Size)
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.5: no error unless no data was written.
func TestAWriteThatFillsTheDiskIsShortAndTheNextFails(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.capacity = 6 }, func(t *testing.T, r *rig) {
		first := r.write(r.a, 0, "0123456789", fileSync)
		assert.EqualValues(t, 6, first.Count)
		assert.Equal(t, "012345", r.durableData("a"))

		_, err := r.a.Write(ctx, 6, []byte("6789"), fileSync)
		require.ErrorIs(t, err, nfswrite.ErrNoSpace)
		assert.Equal(t, first.Verifier, r.commit(r.a, 0, 0).Verifier)
	})
}

// RFC 1813 §3.3.7, RFC 7530 §16.36.4 and §16.36.5: a count of zero.
func TestAnEmptyWriteSucceedsAndChangesNothing(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		before := r.write(r.a, 0, "data", unstable).WCC.After
		time.Sleep(time.Second)
		for _, offset := range []uint64{0, 1 << 20, math.MaxUint64} {
			for level := unstable; level <= fileSync; level++ {
				res := r.write(r.a, offset, "", level)
				assert.Zero(t, res.Count)
				assert.GreaterOrEqual(t, res.Committed, level)
				assert.Equal(t, before, res.WCC.After)
			}
		}
		assert.Equal(t, before, r.attr(r.a))
		_, durable := r.durable("a")
		assert.Equal(t, before.Mtime, durable.Mtime, "FILE_SYNC covers the metadata, also with no data")
	})
}

// RFC 1813 §3.3.7: file_wcc, and mtime; RFC 7530 §16.36.5: time_modify.
func TestWCCBracketsAWrite(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		before := r.attr(r.a)
		time.Sleep(time.Second)
		wcc := r.write(r.a, 0, "data", unstable).WCC
		assert.Equal(t, nfswrite.WCC{Before: before, HasBefore: true, After: r.attr(r.a), HasAfter: true}, wcc)
		assert.EqualValues(t, 4, wcc.After.Size)
		assert.Equal(t, time.Second, wcc.After.Mtime.Sub(before.Mtime))
	})
}

func TestOverlappingWritesLeaveOutBeforeAndNeverShrinkAfter(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.attr(r.a)
		release := r.hold(opStat, "a", succeed)
		slow := startWrite(r.a, 0, "ab", unstable)
		quick := r.write(r.a, 2, "cd", unstable)
		release()
		require.NoError(t, slow.wait())
		assert.False(t, slow.result.WCC.HasBefore)
		assert.False(t, quick.WCC.HasBefore)
		assert.EqualValues(t, 4, slow.result.WCC.After.Size)
		assert.Greater(t, slow.result.WCC.After.Change, quick.WCC.After.Change)

		next := r.write(r.a, 4, "ef", unstable).WCC
		assert.True(t, next.HasBefore)
		assert.Equal(t, slow.result.WCC.After, next.Before)
	})
}

func TestAWriteSucceedsWithoutAttributesThatCannotBeRead(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.attr(r.a)
		r.next(opStat, "a", fail(syscall.EIO))
		assert.False(t, r.write(r.a, 0, "ab", unstable).WCC.HasAfter)
		assert.EqualValues(t, 2, r.write(r.a, 2, "cd", unstable).WCC.Before.Size)
	})
}

func TestTheCallerMayReuseItsBuffer(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		buffer := []byte("data")
		_, err := r.a.Write(ctx, 0, buffer, unstable)
		require.NoError(t, err)
		clear(buffer)
		r.commit(r.a, 0, 0)
		assert.Equal(t, "data", r.durableData("a"))
	})
}

// RFC 1813 §3.3.7: full wcc_data on failure; NOSPC and DQUOT.
func TestEachRefusedWriteHasItsOwnErrorAndChangesNothing(t *testing.T) {
	all := []error{
		nfswrite.ErrInvalidLevel, nfswrite.ErrTooBig, nfswrite.ErrReadOnly, nfswrite.ErrNoSpace,
		nfswrite.ErrQuota, nfswrite.ErrLost, nfswrite.ErrStale, nfswrite.ErrTemporary,
	}
	for name, c := range map[string]struct {
		opts   nfswrite.Options
		offset uint64
		level  nfswrite.Stable
		cause  error
		want   error
	}{
		"unknown level":         {level: 3, want: nfswrite.ErrInvalidLevel},
		"end past 2^63-1":       {offset: math.MaxInt64 - 1, want: nfswrite.ErrTooBig},
		"end that wraps":        {offset: math.MaxUint64, want: nfswrite.ErrTooBig},
		"end past the maximum":  {opts: nfswrite.Options{MaxFileSize: 10}, offset: 9, want: nfswrite.ErrTooBig},
		"read-only volume":      {opts: nfswrite.Options{ReadOnly: true}, want: nfswrite.ErrReadOnly},
		"read-only storage":     {cause: syscall.EROFS, want: nfswrite.ErrReadOnly},
		"too big for a backend": {cause: syscall.EFBIG, want: nfswrite.ErrTooBig},
		"no space":              {cause: syscall.ENOSPC, want: nfswrite.ErrNoSpace},
		"no quota":              {cause: syscall.EDQUOT, want: nfswrite.ErrQuota},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, c.opts, func(t *testing.T, r *rig) {
				before, verifier := r.attr(r.a), r.vol.Verifier()
				if c.cause != nil {
					r.next(opWrite, "a", fail(backend.Held(c.cause)))
				}
				res, err := r.a.Write(ctx, c.offset, []byte("ab"), c.level)
				for _, other := range all {
					assert.Equal(t, errors.Is(other, c.want), errors.Is(err, other), "%v is %v", err, other)
				}
				if c.cause != nil {
					require.ErrorIs(t, err, c.cause)
				}
				want := nfswrite.WCC{Before: before, HasBefore: true, After: before, HasAfter: true}
				assert.Equal(t, nfswrite.WriteResult{WCC: want}, res)
				assert.Empty(t, r.read(r.a))
				assert.Empty(t, r.a.Uncommitted())
				assert.Equal(t, verifier, r.vol.Verifier())
			})
		})
	}
}

func TestAWriteMayEndAtTheLargestSize(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		assert.Equal(t, uint64(math.MaxInt64), r.write(r.a, math.MaxInt64-2, "ab", unstable).WCC.After.Size)
		r.commit(r.a, math.MaxInt64-1, math.MaxUint32)
		assert.Equal(t, []nfswrite.Range{{Start: math.MaxInt64 - 2, End: math.MaxInt64 - 1}}, r.a.Uncommitted())
	})
}

func TestABadIDIsAnError(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		_, err := r.vol.File("missing").Write(ctx, 0, []byte("ab"), unstable)
		require.ErrorIs(t, err, nfswrite.ErrStale)
		require.ErrorIs(t, err, fs.ErrNotExist)
		for _, id := range []nfswrite.ID{"", nfswrite.ID(strings.Repeat("x", 129))} {
			require.ErrorIs(t, r.vol.File(id).Create(ctx), nfswrite.ErrInvalidID)
			_, err := r.vol.File(id).Attr(ctx)
			require.ErrorIs(t, err, nfswrite.ErrInvalidID)
		}
		assert.Zero(t, r.vol.Stats().OpenFiles)
	})
}

func TestABackendThatTakesNothingIsAnErrorNotAZeroCount(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.next(opWrite, "a", fail(nil))
		_, err := r.a.Write(ctx, 0, []byte("ab"), unstable)
		require.Error(t, err)
	})
}

func TestAStableWriteBesideMuchUncommittedDataGoesByItself(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.write(r.a, 0, "x", fileSync)
		assert.Empty(t, r.seen(opStable), "with little uncommitted, it shares a sync")

		addBallast(t, r.a)
		r.write(r.a, 0, "abcdef", unstable)
		assert.Equal(t, fileSync, r.write(r.a, 2, "CD", fileSync).Committed)
		assert.Len(t, r.seen(opSync), 1)
		assert.Equal(t, "CD", r.durableData("a")[2:4])
		assert.Equal(t, []nfswrite.Range{{End: 2}, {Start: 4, End: 6}}, r.a.Uncommitted()[:2])
	})
}

func TestAWriteStableByItselfDoesNotCleanANewerWrite(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		addBallast(t, r.a)
		release := r.hold(opStable, "a", succeed)
		older := startWrite(r.a, 0, "old", fileSync)
		r.write(r.a, 0, "new", unstable)
		release()
		require.NoError(t, older.wait())
		assert.Equal(t, nfswrite.Range{End: 3}, r.a.Uncommitted()[0])
	})
}

func TestAnUnsupportedStableWriteFallsBackToASync(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		addBallast(t, r.a)
		r.next(opStable, "a", fail(errors.ErrUnsupported))
		assert.Equal(t, dataSync, r.write(r.a, 0, "data", dataSync).Committed)
		assert.Equal(t, "data", r.durableData("a"))
		assert.Zero(t, r.vol.Stats().VerifierChanges)
	})
}

func TestAWriteStableByItselfIsNotAcknowledgedAcrossAFailedSync(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		addBallast(t, r.a)
		release := r.hold(opStable, "a", succeed)
		write := startWrite(r.a, 0, "data", fileSync)
		r.next(opSync, "a", lose)
		startCommit(r.a)
		release()
		require.ErrorIs(t, write.wait(), nfswrite.ErrLost)
	})
}

func TestADataSyncWriteStableByItselfLeavesItsTimesToCommit(t *testing.T) {
	withRig(t, nfswrite.Options{}, func(t *testing.T, r *rig) {
		r.commit(r.a, 0, 0)
		addBallast(t, r.a)
		r.commit(r.a, 0, 1)
		time.Sleep(time.Second)
		written := r.write(r.a, 0, "data", dataSync)
		require.Len(t, r.seen(opStable), 1)
		r.commit(r.a, 0, 1)
		_, durable := r.durable("a")
		assert.Equal(t, written.WCC.After.Mtime, durable.Mtime)
	})
}

func TestABackendThatSharesSyncsGetsEveryStableWrite(t *testing.T) {
	withDisk(t, nfswrite.Options{}, func(d *disk) { d.traits.SharesSyncs = true }, func(t *testing.T, r *rig) {
		assert.Equal(t, fileSync, r.write(r.a, 0, "data", fileSync).Committed)
		assert.Equal(t, unstable, r.write(r.a, 4, "more", unstable).Committed)
		assert.Equal(t, "data", r.durableData("a"))
		assert.Empty(t, r.seen(opSync))
	})
}
