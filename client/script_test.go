package client_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var v1, v2, v3 = nfswrite.Verifier{1}, nfswrite.Verifier{2}, nfswrite.Verifier{3}

// script is a Writer whose Store and Locker the test answers by hand. A call is
// named "W offset data level", "C offset count", "LOCK range" or "LOCKU range".
type script struct {
	t        *testing.T
	w        *client.Writer
	cancel   context.CancelFunc
	readLock nfswrite.Range

	mu      sync.Mutex
	arrived []*call
}

type call struct {
	name  string
	size  int
	level nfswrite.Stable
	res   nfswrite.WriteResult
	done  chan error
}

// play runs test in a bubble, which fails if a goroutine outlives it.
func play(t *testing.T, opts client.Options, test func(*script)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		s := &script{t: t, cancel: cancel}
		if opts.WriteSize == 0 {
			opts.WriteSize = 4
		}
		if opts.Locker != nil {
			opts.Locker = s
		}
		var err error
		s.w, err = client.NewWriter(ctx, s, opts)
		require.NoError(t, err)
		test(s)
	})
}

func (s *script) await(ctx context.Context, c *call) error {
	c.done = make(chan error, 1)
	s.mu.Lock()
	s.arrived = append(s.arrived, c)
	s.mu.Unlock()
	select {
	case err := <-c.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *script) Write(ctx context.Context, offset uint64, data []byte, level nfswrite.Stable) (nfswrite.WriteResult, error) {
	c := &call{name: fmt.Sprintf("W %d %s %.1s", offset, data, level), size: len(data), level: level}
	err := s.await(ctx, c)
	return c.res, err
}

func (s *script) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	c := &call{name: fmt.Sprintf("C %d %d", offset, count)}
	err := s.await(ctx, c)
	return nfswrite.CommitResult{Verifier: c.res.Verifier}, err
}

func (s *script) HoldsReadLock(r nfswrite.Range) bool { return s.readLock.Intersect(r).Len() > 0 }

func (s *script) Lock(ctx context.Context, r nfswrite.Range) error {
	return s.await(ctx, &call{name: "LOCK " + r.String()})
}

func (s *script) Unlock(ctx context.Context, r nfswrite.Range) error {
	return s.await(ctx, &call{name: "LOCKU " + r.String()})
}

// expect checks that exactly these calls are new, and returns them in this order.
func (s *script) expect(names ...string) []*call {
	s.t.Helper()
	synctest.Wait()
	s.mu.Lock()
	arrived := s.arrived
	s.arrived = nil
	s.mu.Unlock()
	var got []string
	for _, c := range arrived {
		got = append(got, c.name)
	}
	require.ElementsMatch(s.t, names, got)
	slices.SortFunc(arrived, func(a, b *call) int { return slices.Index(names, a.name) - slices.Index(names, b.name) })
	return arrived
}

func (s *script) next(name string) *call {
	s.t.Helper()
	return s.expect(name)[0]
}

// answer expects these calls, and lets each succeed in turn.
func (s *script) answer(verifier nfswrite.Verifier, names ...string) {
	s.t.Helper()
	for _, c := range s.expect(names...) {
		c.ok(verifier)
	}
}

func (s *script) writeAt(offset int64, data string) {
	s.t.Helper()
	n, err := s.w.WriteAt([]byte(data), offset)
	require.NoError(s.t, err)
	require.Equal(s.t, len(data), n)
}

// pass moves the bubble's clock on.
func (s *script) pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// begin runs a method of the Writer that is going to block.
func (s *script) begin(method func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- method() }()
	synctest.Wait()
	return result
}

// result returns what a begun method returned, having made no further call.
func (s *script) result(of <-chan error) error {
	s.t.Helper()
	s.expect()
	require.Len(s.t, of, 1, "the method is still waiting")
	return <-of
}

func (s *script) succeeds(of <-chan error) {
	s.t.Helper()
	require.NoError(s.t, s.result(of))
}

func (s *script) beginWriteAt(offset int64, data string) <-chan error {
	return s.begin(func() error {
		_, err := s.w.WriteAt([]byte(data), offset)
		return err
	})
}

func (c *call) ok(verifier nfswrite.Verifier) { c.reply(c.size, c.level, verifier) }

func (c *call) reply(count int, level nfswrite.Stable, verifier nfswrite.Verifier) {
	c.res = nfswrite.WriteResult{Count: uint32(count), Committed: level, Verifier: verifier}
	c.fail(nil)
}

func (c *call) fail(err error) {
	c.done <- err
	synctest.Wait()
}
