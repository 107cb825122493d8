package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"sync"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/writeback"
)

const crashes = 2

// crashingStore passes calls on to a file, one at a time. It crashes the server
// a third and two thirds of the way through, and sums up the calls in between.
type crashingStore struct {
	file   nfswrite.File
	vol    *nfswrite.Volume
	buffer *writeback.Backend
	size   int64
	out    io.Writer

	mu       sync.Mutex
	crashed  int64
	copied   int64            // bytes that have been sent at least once
	seen     map[uint64]bool  // their writes, by offset
	buffered map[uint64]int64 // the lengths of those that are only in memory
	tally    tally            // since the last crash
}

type tally struct {
	writes, written, resends, resent, commits int64
}

func newCrashingStore(f nfswrite.File, vol *nfswrite.Volume, buffer *writeback.Backend, size int64, out io.Writer) *crashingStore {
	return &crashingStore{
		file: f, vol: vol, buffer: buffer, size: size, out: out,
		seen: map[uint64]bool{}, buffered: map[uint64]int64{},
	}
}

func (s *crashingStore) Write(ctx context.Context, offset uint64, data []byte, stable nfswrite.Stable) (nfswrite.WriteResult, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	res, err := s.file.Write(ctx, offset, data, stable)
	if err != nil {
		return res, err
	}

	n := int64(res.Count)
	if s.seen[offset] {
		s.tally.resends++
		s.tally.resent += n
	} else {
		s.tally.writes++
		s.tally.written += n
		s.copied += n
		s.seen[offset] = true
	}
	if res.Committed != nfswrite.Unstable {
		return res, nil
	}
	s.buffered[offset] = n

	if s.crashed < crashes && s.copied >= (s.crashed+1)*s.size/(crashes+1) {
		if err := s.crash(ctx); err != nil {
			return nfswrite.WriteResult{}, err
		}
		return nfswrite.WriteResult{}, fmt.Errorf("the crash cut off the reply: %w", nfswrite.ErrTemporary)
	}
	return res, nil
}

func (s *crashingStore) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	res, err := s.file.Commit(ctx, offset, count)
	if err != nil {
		return res, err
	}
	s.tally.commits++
	maps.DeleteFunc(s.buffered, func(at uint64, _ int64) bool {
		return at >= offset && (count == 0 || at < offset+uint64(count))
	})
	return res, nil
}

// crash drops the server's memory. DeclareLoss changes the verifier in the same
// step, and that is how the client finds out.
func (s *crashingStore) crash(ctx context.Context) error {
	s.printTally()
	old := s.vol.Verifier()
	err := s.vol.DeclareLoss(ctx, "simulated crash", func() error {
		s.buffer.Crash()
		return nil
	})
	if err != nil {
		return err
	}
	s.crashed++

	var dropped int64
	for _, n := range s.buffered {
		dropped += n
	}
	clear(s.buffered)
	fmt.Fprintf(s.out, "CRASH   dropped %d buffered bytes; verifier %v -> %v\n", dropped, old, s.vol.Verifier())
	return nil
}

func (s *crashingStore) printTally() {
	t, verifier := s.tally, s.vol.Verifier()
	s.tally = tally{}
	if t.resends > 0 {
		fmt.Fprintf(s.out, "RESEND  x%-4d %11d bytes  verifier %v\n", t.resends, t.resent, verifier)
	}
	if t.writes > 0 {
		fmt.Fprintf(s.out, "WRITE   x%-4d %11d bytes  verifier %v\n", t.writes, t.written, verifier)
	}
	if t.commits > 0 {
		fmt.Fprintf(s.out, "COMMIT  x%-4d %17s  verifier %v\n", t.commits, "", verifier)
	}
}
