package nfswritetest

import (
	"bytes"
	"context"
	"runtime"
	"slices"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/nfswrite/nfswrite"
)

const (
	// holdTime is fake, so a hold lasts until the client can do nothing else.
	holdTime = 100 * time.Millisecond
	// holdYields stands in for it where the clock cannot be relied on.
	holdYields = 100
	// maxSilence is the fake time without a call that makes a hang.
	maxSilence = time.Hour
	// grace is the time that a client's goroutines get to exit after a run.
	grace = time.Second
	// maxRefused is how many calls are refused after a run before the goroutines
	// that make more are ended.
	maxRefused = 256
	// maxProbes and maxPolls bound the stack dumps of the probing run.
	maxProbes, maxPolls = 64, 1000
	// maxCopied bounds the data that a run keeps to explain a failure.
	maxCopied = 64 << 20
)

// run is one call of the client under one schedule. It is the Store that the
// client sees, and the network of the real one.
type run struct {
	want     []byte
	client   Client
	opts     *Options
	schedule Schedule
	mode     mode

	store  *Store
	gate   gate
	wake   chan struct{} // tells the supervisor to look again
	probes int

	goroutine atomic.Pointer[goroutine] // the client's first
	progress  atomic.Int64              // rises when a call starts or ends
	calls     atomic.Int64
	underWay  atomic.Int64
	refused   atomic.Int64
	copied    atomic.Int64
	ending    atomic.Pointer[ending]
	outcome   atomic.Pointer[outcome] // the first to be set stands
}

// ending is how the client returned.
type ending struct {
	err    error
	at     int              // the number of events by then
	faulty []nfswrite.Range // the bytes that were not safe then
}

type outcome struct {
	err      error
	sites    []site
	excused  bool
	nextMode mode
}

func (r *run) conclude(out outcome) {
	r.outcome.CompareAndSwap(nil, &out)
}

// supervise starts the client, serves its calls, and concludes.
func (r *run) supervise() {
	var err error
	if r.store, err = NewStore(StoreOptions{Faults: r.schedule}); err != nil {
		r.conclude(outcome{err: err})
		return
	}
	defer r.store.Close()
	r.store.network = r
	if len(r.schedule) > 0 {
		r.store.sent = nil
	}
	r.wake = make(chan struct{}, 1)
	if r.mode > ordered {
		r.gate.open()
	}

	ctx, cancel := context.WithCancel(context.Background())
	exited := make(chan struct{})
	go func() {
		defer r.signal()
		defer close(exited)
		r.callClient(ctx)
	}()
	r.serveCalls()

	cancel()
	r.gate.open()
	if r.mode == realTime {
		await(exited, min(grace, r.opts.Timeout))
		return
	}
	await(exited, maxSilence)
	time.Sleep(grace) // in fake time, which stops when this goroutine exits
}

// await reports whether ready yields within the limit.
func await(ready <-chan struct{}, limit time.Duration) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-ready:
		return true
	case <-timer.C:
		return false
	}
}

func (r *run) signal() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *run) callClient(ctx context.Context) {
	g := self()
	r.goroutine.Store(&g)
	returned := false
	defer func() {
		if !returned {
			r.panicked(recover())
		}
	}()
	err := r.client(ctx, clientStore{r})
	returned = true
	r.returned(err)
}

// serveCalls returns once the run has its outcome. Calls that the client left
// under way are served to the end: they may yet damage the file.
func (r *run) serveCalls() {
	silence := maxSilence
	if r.mode == realTime {
		silence = r.opts.Timeout
	}
	for r.settle(); r.outcome.Load() == nil; r.settle() {
		switch {
		case r.gate.passOne():
		case r.ending.Load() != nil && r.underWay.Load() == 0:
			r.judge()
		case !await(r.wake, silence):
			r.hung(silence, r.mode == realTime)
		}
	}
}

// settle waits until the client can do nothing more by itself, if calls are ordered.
func (r *run) settle() {
	if r.gate.opened() {
		return
	}
	if r.mode == probing && r.probes < maxProbes {
		r.probes++
		if r.probe() != idle {
			r.gate.open()
			return
		}
	}
	synctest.Wait()
}

// probe is synctest.Wait that also returns for a client which would block that
// for ever: one that waits for a mutex, or polls, until a call returns.
func (r *run) probe() activity {
	bubble, state := self().bubble, busy
	for polls := 0; state == busy && polls < maxPolls && r.outcome.Load() == nil; polls++ {
		for range 1 + polls/4 { // a dump stops the world, so let it move in between
			runtime.Gosched()
		}
		state = activityOf(bubble)
		if r.underWay.Load() > 0 {
			r.progress.Add(1) // the delay is not the client's
		}
	}
	return state
}

// clientStore hides the run from the client.
type clientStore struct{ run *run }

func (s clientStore) Write(ctx context.Context, offset uint64, data []byte, stable nfswrite.Stable) (nfswrite.WriteResult, error) {
	return s.run.send(ctx, newWrite(offset, data, stable), data)
}

func (s clientStore) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	return commitResult(s.run.send(ctx, newCommit(offset, count), nil))
}

func (r *run) send(ctx context.Context, c *call, data []byte) (res nfswrite.WriteResult, err error) {
	if r.outcome.Load() != nil {
		if r.refused.Add(1) > maxRefused {
			runtime.Goexit()
		}
		return res, nfswrite.ErrClosed
	}
	r.progress.Add(1)
	r.underWay.Add(1)
	defer func() {
		r.progress.Add(1)
		r.underWay.Add(-1)
		r.signal()
	}()

	c.data = r.keep(c, data)
	r.store.mu.Lock()
	c.sentAt = len(r.store.events)
	r.store.mu.Unlock()
	r.awaitTurn(c)
	if r.calls.Add(1) > int64(r.opts.MaxCalls) {
		r.endless()
	}
	if r.outcome.Load() != nil {
		return res, nfswrite.ErrClosed
	}
	res, err = r.store.serve(ctx, c, data)
	if r.pastEnd(c) {
		r.wrotePastEnd(c)
	}
	return res, err
}

func (r *run) pastEnd(c *call) bool {
	return c.Op == OpWrite && c.Count > 0 && c.span().End > uint64(len(r.want))
}

// keep returns data in memory that the client cannot change, or nil.
func (r *run) keep(c *call, data []byte) []byte {
	if len(data) == 0 || r.pastEnd(c) {
		return nil
	}
	if wanted := r.want[c.Offset:c.span().End]; bytes.Equal(data, wanted) {
		return wanted
	}
	if r.copied.Add(int64(len(data))) > maxCopied {
		return nil
	}
	return slices.Clone(data)
}

func (r *run) awaitTurn(c *call) {
	if turn := r.gate.join(c); turn != nil {
		r.signal()
		<-turn
	}
}

func (r *run) hold(ctx context.Context, c *call, overtaken <-chan struct{}) {
	if !r.gate.opened() {
		await(ctx.Done(), holdTime)
		r.awaitTurn(c)
		return
	}
	for range holdYields {
		select {
		case <-overtaken:
			return
		default:
			runtime.Gosched()
		}
	}
}
