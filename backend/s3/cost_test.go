package s3

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
	"github.com/nfswrite/nfswrite/backend/s3/internal/format"
)

// stream writes count copies of chunk to a new file, end to end, with no Commit.
func stream(t testing.TB, f nfswrite.File, chunk []byte, count int) {
	require.NoError(t, f.Create(ctx))
	for i := range count {
		_, err := f.Write(ctx, uint64(i)*uint64(len(chunk)), chunk, nfswrite.Unstable)
		require.NoError(t, err)
	}
}

func commit(f nfswrite.File) error {
	_, err := f.Commit(ctx, 0, 0)
	return err
}

// overwrite writes and commits the given 4 KiB block.
func overwrite(f nfswrite.File, block int) error {
	_, err := f.Write(ctx, uint64(block)*4*kib, make([]byte, 4*kib), nfswrite.Unstable)
	return errors.Join(err, commit(f))
}

// heldBytes returns the file data that s has in memory.
func (s *server) heldBytes(id backend.ID) uint64 {
	f := s.openFile(id)
	f.mu.Lock()
	defer f.mu.Unlock()
	held := f.dirty.Bytes()
	for _, l := range f.layers {
		if l.buffers != nil {
			held += l.buffers.Bytes()
		}
	}
	return held
}

// The default sizes, divided by 128.
func TestStreamTakesLittleMoreThanARequestForEachObject(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.SetHook(delayed(20 * time.Millisecond))
		s.TakeTraffic()
		f := s.volume(t, nfswrite.Options{MaxUncommittedBytes: 2 * mib}).File("f")
		stream(t, f, random(1, 8*kib), 256)
		require.NoError(t, commit(f))
		traffic := s.TakeTraffic()
		assert.LessOrEqual(t, traffic.Requests, 40)
		assert.Less(t, traffic.Sent, 2*mib+8*kib)
	})
}

func TestStreamIsUploadedBeforeItsCommit(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.SetHook(delayed(20 * time.Millisecond))
		stream(t, s.volume(t, nfswrite.Options{}).File("f"), random(1, 32*kib), 24)
		time.Sleep(time.Second)
		assert.Len(t, dataKeys(store), 12)
		assert.Zero(t, s.heldBytes("f"))
		start(t, store).requireHas("f", nil)
	})
}

func TestMemoryStaysWithinTheBudgetWithNoCommit(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		const budget = 256 * kib
		s := start(t, store)
		s.SetHook(delayed(time.Second))
		f := s.volume(t, nfswrite.Options{MaxUncommittedBytes: budget}).File("f")
		require.NoError(t, f.Create(ctx))
		for i := range uint64(64) {
			_, err := f.Write(ctx, i*16*kib, make([]byte, 16*kib), nfswrite.Unstable)
			require.NoError(t, err)
			require.LessOrEqual(t, s.heldBytes("f"), uint64(budget))
		}
	})
}

func TestRewritesDuringAnOutageDoNotPileUp(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.file("f")
		s.SetHook(broken)
		for round := range uint64(3 * maxEarlyUploads) {
			s.write("f", 0, random(round, 64*kib))
			require.ErrorIs(t, s.sync("f"), backend.ErrTemporary)
		}
		assert.LessOrEqual(t, s.heldBytes("f"), uint64((maxEarlyUploads+1)*64*kib))
		synctest.Wait()
		s.SetHook(nil)
		require.NoError(t, s.sync("f"))
		start(t, store).requireHas("f", random(3*maxEarlyUploads-1, 64*kib))
	})
}

func TestSmallCommitAndSmallReadInALargeFileStaySmall(t *testing.T) {
	t.Parallel()
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		const blocks, commits = 512, 60
		s := startTuned(t, store.Link(), defaultTuning)
		f := s.volume(t, nfswrite.Options{}).File("f")
		stream(t, f, random(1, 4*kib), blocks)
		require.NoError(t, commit(f))

		s.TakeTraffic()
		_, err := f.Read(ctx, mib+4*kib, make([]byte, 4*kib))
		require.NoError(t, err)
		assert.Equal(t, fakestore.Traffic{Requests: 1, Received: format.BlockSize + 4}, s.TakeTraffic())

		for _, block := range rand.New(rand.NewPCG(1, 1)).Perm(blocks)[:commits] {
			require.NoError(t, overwrite(f, block))
			synctest.Wait()
		}
		require.NoError(t, s.Collect(ctx))
		traffic := s.TakeTraffic()
		assert.LessOrEqual(t, traffic.Requests, commits*23/10)
		assert.LessOrEqual(t, traffic.Sent, commits*5*kib)
	})
}

func TestLargeCheckpointsAreSpacedOut(t *testing.T) {
	t.Parallel()
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := startTuned(t, store.Link(), defaultTuning)
		for i := range uint64(30_000) {
			s.write("scattered", i<<40, []byte{1})
		}
		require.NoError(t, s.sync("scattered"))
		commitRounds(s, minCheckpointInterval)
		require.Greater(t, storedBytes(store, format.CheckpointDir), 10*checkpointBytesPerEntry)

		const commits = 24
		s.TakeTraffic()
		commitRounds(s, commits)
		assert.LessOrEqual(t, s.TakeTraffic().Sent, commits*(checkpointBytesPerEntry+8*kib))
	})
}

func TestOpeningCostsAtMostTwiceAsMuchAfterAnyHistory(t *testing.T) {
	t.Parallel()
	var costs []int
	for _, commits := range []int{6, 7, 8, 9, 10, 11, 69} {
		inBubble(t, func(t *testing.T, store *fakestore.Store) {
			commitRounds(start(t, store), commits)
			link := store.Link()
			link.SetHook(on("PUT", format.CheckpointDir, broken))
			startTuned(t, link, small)
			synctest.Wait()
			costs = append(costs, link.TakeTraffic().Requests)
		})
	}
	assert.LessOrEqual(t, slices.Max(costs), 2*slices.Min(costs), costs)
}

func TestConcurrentCommitsShareEntries(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.SetHook(delayed(20 * time.Millisecond))
		v := s.volume(t, nfswrite.Options{})
		var writers sync.WaitGroup
		for i := range 64 {
			writers.Go(func() {
				f := v.File(nfswrite.ID(fmt.Sprint(i)))
				assert.NoError(t, errors.Join(f.Create(ctx), overwrite(f, 0)))
			})
		}
		writers.Wait()
		assert.LessOrEqual(t, len(store.Keys(prefix+"/"+format.LogDir)), 6)
	})
}

func TestSlowUploadsStallNoOtherFile(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.SetHook(on("PUT", format.DataDir, (*request).Hang))
		for i := range uint64(2 * parallelRequests) {
			s.write("slow", i*64*kib, make([]byte, 64*kib))
		}
		slow := untilBlocked(t, func() error { return s.sync("slow") })
		s.SetHook(nil)
		s.write("slow", 0, []byte("writes go on"))
		s.commit("other", 0, random(1, 100*kib))
		assert.Empty(t, slow)
		require.ErrorIs(t, <-slow, backend.ErrTemporary)
	})
}
