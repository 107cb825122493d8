package client

import (
	"fmt"
	"math"
	"slices"

	"github.com/nfswrite/nfswrite"
)

// Why nothing is lost
//
// 1. A buffer is dropped for three reasons only: newer bytes replaced it, a reply
// called it stable, or a COMMIT that was sent after its reply came back with that
// reply's verifier. Each part of a short write answers for itself.
//
// 2. Only the newest bytes of a range are held, and they are not sent while a
// WRITE to any of that range is under way. So the server gets them last.
//
// 3. An I/O error may mean a loss that the verifier does not show. It voids every
// UNSTABLE reply so far, and those of the WRITEs under way.
//
// Noticing a new verifier only decides how soon a buffer is resent: see sawVerifier.

// tick orders the sending of calls and the arrival of replies.
type tick uint64

// traffic is a Writer's calls to the Store, and what their replies have shown.
type traffic struct {
	clock      tick
	writes     []*writeCall // under way
	committing bool
	backingOff int // calls that hold all others back after an I/O error

	// owesCommit is set by a reply below FILE_SYNC. A DATA_SYNC one frees its
	// buffer, but leaves metadata for a COMMIT (RFC 7530 §16.36.4).
	owesCommit     bool
	commitFailures int        // I/O errors in a row
	lastIOError    tick       // when it came
	verifiers      []sighting // those that may still be the server's
}

// sighting is the first reply that carried a verifier.
type sighting struct {
	verifier nfswrite.Verifier
	at       tick
}

// writeCall is one WRITE. Its data stays whole while newer writes cut its buffer.
type writeCall struct {
	nfswrite.Range
	block *block
	data  []byte
	level nfswrite.Stable
	sent  tick
}

func (t *traffic) now() tick {
	t.clock++
	return t.clock
}

// dispatch starts every call that is due. It runs after each change of state.
func (w *Writer) dispatch() {
	if w.failed() || w.backingOff > 0 {
		return
	}
	for len(w.writes) < w.opts.MaxInFlight && w.held.uncommittedCount < maxBuffers {
		b := w.nextToSend()
		if b == nil {
			break
		}
		w.startWrite(b)
	}
	if w.committing {
		return
	}
	switch {
	case w.drained() && w.owesCommit:
		w.startCommit(wholeFile)
	case w.held.uncommittedCount == 0:
	case w.held.uncommittedCount >= maxBuffers/2,
		w.goal == room && len(w.writes) == 0 && !w.held.hasRoom(),
		w.goal != durability && w.held.uncommittedBytes >= uint64(w.opts.MaxBuffered/2):
		w.startCommit(w.held.uncommittedSpan())
	}
}

// drained reports whether Sync or Close waits, and every WRITE has been answered.
func (w *Writer) drained() bool {
	return w.goal == durability && len(w.writes) == 0 && w.held.dirty.Len() == 0
}

// nextToSend returns the lowest dirty buffer that overlaps no WRITE under way.
func (w *Writer) nextToSend() *buffer {
	b := w.held.firstDirty(0)
	for b != nil {
		i := slices.IndexFunc(w.writes, func(c *writeCall) bool { return c.Intersect(b.Range).Len() > 0 })
		if i < 0 {
			break
		}
		b = w.held.firstDirty(w.writes[i].End)
	}
	return b
}

// start runs call on a goroutine of its own, without mu. It runs finish with mu,
// unless the Writer has failed meanwhile.
func (w *Writer) start(call, finish func()) {
	w.calls.Go(func() {
		call()
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.failed() {
			return
		}
		finish()
		w.dispatch()
		select {
		case w.wake <- struct{}{}:
		default:
		}
	})
}

func (w *Writer) startWrite(b *buffer) {
	c := &writeCall{Range: b.Range, block: b.block, data: b.bytes(), sent: w.now()}
	if b.stable {
		c.level = nfswrite.FileSync
	}
	c.block.refs++
	w.held.setState(b, inFlight)
	w.writes = append(w.writes, c)

	var res nfswrite.WriteResult
	var err error
	w.start(func() { res, err = w.sendWrite(c) }, func() {
		w.writes = slices.DeleteFunc(w.writes, func(other *writeCall) bool { return other == c })
		w.held.memory.release(c.block)
		if err != nil {
			w.writeFailed(c, err)
		} else {
			w.writeSucceeded(c, res)
		}
	})
}

// carried returns what newer writes have left of c's buffer. No other WRITE
// overlaps c, so whatever is in flight in its range is its own.
func (w *Writer) carried(c *writeCall) []*buffer {
	return slices.DeleteFunc(w.held.startingIn(c.Range), func(b *buffer) bool { return b.state != inFlight })
}

func (w *Writer) writeSucceeded(c *writeCall, res nfswrite.WriteResult) {
	w.sawVerifier(res.Verifier, c.sent)
	w.owesCommit = w.owesCommit || res.Committed < nfswrite.FileSync
	end := c.Start + uint64(res.Count)
	if b := w.held.before(end); b != nil && b.state == inFlight {
		w.held.splitAt(end)
	}
	for _, b := range w.carried(c) {
		b.failures = 0
		switch {
		case b.Start >= end:
			w.held.setState(b, dirty)
		case res.Committed > nfswrite.Unstable:
			w.held.drop(b)
		case c.sent < w.lastIOError:
			w.held.lose(b)
		default:
			w.held.acknowledge(b, res.Verifier, w.now())
		}
	}
}

func (w *Writer) writeFailed(c *writeCall, err error) {
	failures := 1
	for _, b := range w.carried(c) {
		b.failures++
		failures = max(failures, b.failures)
		w.held.lose(b)
	}
	w.callFailed(fmt.Errorf("WRITE of %d bytes at offset %d: %w", len(c.data), c.Start, err), failures)
}

// startCommit commits r, which has every uncommitted buffer in it.
func (w *Writer) startCommit(r nfswrite.Range) {
	var count uint32 // zero, "to the end of the file", stands in for one too large
	if r.Len() <= math.MaxUint32 {
		count = uint32(r.Len())
	}
	sent, last := w.now(), w.drained()
	w.committing = true

	var res nfswrite.CommitResult
	var err error
	w.start(func() { res, err = w.sendCommit(r.Start, count) }, func() {
		w.committing = false
		if err != nil {
			w.commitFailures++
			w.callFailed(fmt.Errorf("COMMIT(%d, %d): %w", r.Start, count, err), w.commitFailures)
			return
		}
		w.owesCommit = w.owesCommit && !last
		w.commitSucceeded(res.Verifier, sent)
	})
}

func (w *Writer) commitSucceeded(verifier nfswrite.Verifier, sent tick) {
	w.commitFailures = 0
	for _, b := range w.held.startingIn(wholeFile) {
		if b.state == uncommitted && b.acked < sent && b.verifier == verifier {
			w.held.drop(b)
		}
	}
	w.sawVerifier(verifier, sent)
}

// sawVerifier takes the verifier of a reply to a call that was sent at the given
// time. Verifiers have no order and replies overtake each other, so it proves
// another verifier old only if that one was seen before the call was sent. Where
// it proves nothing, a later call will: at the latest, the COMMIT.
func (w *Writer) sawVerifier(verifier nfswrite.Verifier, sent tick) {
	known := false
	w.verifiers = slices.DeleteFunc(w.verifiers, func(seen sighting) bool {
		known = known || seen.verifier == verifier
		old := seen.verifier != verifier && seen.at < sent
		if old {
			w.held.loseUncommitted(func(b *buffer) bool { return b.verifier == seen.verifier })
		}
		return old
	})
	if !known {
		w.verifiers = append(w.verifiers, sighting{verifier, w.now()})
	}
}

// callFailed takes the last of so many failures in a row. It may release mu.
func (w *Writer) callFailed(err error, failures int) {
	switch {
	case isFinal(err):
		w.fail(err)
	case failures > w.opts.MaxResends:
		w.fail(fmt.Errorf("%w after %d resends: %w", ErrRetryLimit, w.opts.MaxResends, err))
	default:
		w.lastIOError = w.now()
		w.held.loseUncommitted(func(*buffer) bool { return true })
		w.backingOff++
		w.unlocked(func() { w.backOff(w.ctx, failures) })
		w.backingOff--
	}
}
