package client_test

import (
	"context"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

const modelSize = 64

type fault int

const (
	healthy fault = iota
	crashBefore
	crashAfter
	shortWrite
	higherLevel
	refused
	lostReply
	failedSync
)

// faultyServer is a Store that syncs no more than it must, delays calls and
// replies so that they overtake each other, and fails at random.
type faultyServer struct {
	seed   uint64
	faults []fault

	mu              sync.Mutex
	cache, disk     [modelSize]byte
	verifier        nfswrite.Verifier
	callsAt         map[uint64]uint64
	busy            [modelSize]bool
	overlapped      bool
	writes, maxSeen int
}

// dice depend on the call alone, and not on which goroutine came first.
func (s *faultyServer) dice(key uint64) *rand.Rand {
	s.callsAt[key]++
	return rand.New(rand.NewPCG(s.seed, key<<32|s.callsAt[key]))
}

func (s *faultyServer) travel(dice *rand.Rand) {
	s.mu.Unlock()
	defer s.mu.Lock()
	<-time.After(time.Duration(dice.Int64N(int64(time.Millisecond) << dice.IntN(8))))
}

// dropCache loses a random part of what was not synced.
func (s *faultyServer) dropCache(dice *rand.Rand) {
	for i := range s.cache {
		if dice.IntN(4) == 0 {
			s.disk[i] = s.cache[i]
		}
	}
	s.cache = s.disk
}

func (s *faultyServer) crash(dice *rand.Rand) {
	s.dropCache(dice)
	for i := range s.verifier {
		if s.verifier[i]++; s.verifier[i] != 0 {
			break
		}
	}
}

// serve runs do amid a fault, and returns the verifier that do saw.
func (s *faultyServer) serve(dice *rand.Rand, do func(fault) error) (verifier nfswrite.Verifier, err error) {
	s.travel(dice)
	defer s.travel(dice)
	f := healthy
	if i := dice.IntN(2*len(s.faults) + 1); i < len(s.faults) {
		f = s.faults[i]
	}
	switch f {
	case refused:
		return verifier, nfswrite.ErrTemporary
	case crashBefore:
		s.crash(dice)
	}
	verifier, err = s.verifier, do(f)
	switch f {
	case lostReply:
		err = nfswrite.ErrTemporary
	case crashAfter:
		s.crash(dice)
	}
	return verifier, err
}

func (s *faultyServer) Write(_ context.Context, offset uint64, data []byte, level nfswrite.Stable) (res nfswrite.WriteResult, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	busy := s.busy[offset:][:len(data)]
	for i := range busy {
		s.overlapped, busy[i] = s.overlapped || busy[i], true
	}
	defer clear(busy)
	s.writes++
	s.maxSeen = max(s.maxSeen, s.writes)
	defer func() { s.writes-- }()

	dice := s.dice(offset)
	res.Verifier, err = s.serve(dice, func(f fault) error {
		switch f {
		case shortWrite:
			data = data[:1+dice.IntN(len(data))]
		case higherLevel:
			level = max(level, nfswrite.Stable(1+dice.IntN(2)))
		case failedSync:
			copy(s.cache[offset:], data)
			s.crash(dice)
			return nfswrite.ErrLost
		}
		res.Count, res.Committed = uint32(copy(s.cache[offset:], data)), level
		if level > nfswrite.Unstable {
			copy(s.disk[offset:], data)
		}
		return nil
	})
	return res, err
}

func (s *faultyServer) Commit(_ context.Context, offset uint64, count uint32) (res nfswrite.CommitResult, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dice := s.dice(modelSize)
	res.Verifier, err = s.serve(dice, func(f fault) error {
		if f == failedSync {
			s.dropCache(dice) // and keeps its verifier, as some servers do
			return errIO
		}
		synced := s.cache[offset:]
		if count > 0 {
			synced = synced[:count]
		}
		copy(s.disk[offset:], synced)
		return nil
	})
	return res, err
}

func TestRandomOverlappingWritesAreDurableAfterSyncUnderRandomFaults(t *testing.T) {
	seeded.Fix()
	for _, kinds := range []int{1, 2, 4, 8} {
		rapid.Check(t, func(t *rapid.T) {
			rapid.SyncTest(t, func(t *rapid.T) { checkAgainstModel(t, kinds) })
		})
	}
}

func checkAgainstModel(t *rapid.T, kinds int) {
	server := &faultyServer{seed: rapid.Uint64().Draw(t, "seed"), callsAt: map[uint64]uint64{}}
	dice := rand.New(rand.NewPCG(server.seed, 0))
	for range kinds {
		server.faults = append(server.faults, fault(1+dice.IntN(int(failedSync))))
	}
	opts := client.Options{
		WriteSize:   1 + dice.IntN(12),
		MaxInFlight: 1 + dice.IntN(6),
		MaxBuffered: 1 + dice.IntN(100),
		MaxRetries:  100,
		MaxResends:  100,
		RetryDelay:  time.Millisecond,
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	w, err := client.NewWriter(ctx, server, opts)
	require.NoError(t, err)
	defer w.Close()

	var want [modelSize]byte
	check := func(err error) {
		require.NoError(t, err)
		server.mu.Lock()
		defer server.mu.Unlock()
		require.Equal(t, want, server.disk)
		require.False(t, server.overlapped, "overlapping WRITEs were in flight together")
		require.LessOrEqual(t, server.maxSeen, opts.MaxInFlight)
		require.Zero(t, w.BytesInUse(), "memory is still charged")
	}
	offset := 0
	for range rapid.IntRange(1, 60).Draw(t, "writes") {
		if offset == modelSize || dice.IntN(3) > 0 {
			offset = dice.IntN(modelSize)
		}
		p := want[offset:min(offset+1+dice.IntN(20), modelSize)]
		for i := range p {
			p[i] = byte(dice.Uint32())
		}
		n, err := w.WriteAt(p, int64(offset))
		require.NoError(t, err)
		require.LessOrEqual(t, w.BytesAllocated(), opts.MaxBuffered)
		offset += n
		switch dice.IntN(10) {
		case 0:
			check(w.Sync())
		case 1, 2, 3:
			<-time.After(time.Duration(dice.Int64N(int64(50 * time.Millisecond))))
		}
	}
	check(w.Close())
}
