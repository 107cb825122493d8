package nfswrite

import (
	"errors"
	"time"
)

// flushState decides when a file is synced although no caller asks for it.
type flushState struct {
	dirtySince time.Time // zero while the file needs no flush
	urgent     bool      // somebody waits for its budget or its slot
	timer      *time.Timer
	timerDue   time.Time // zero while the timer is not set

	attempts int // syncs that have failed in a row
	failedAt time.Time
	stuck    error // why waiting for another attempt is pointless, if it is
}

const (
	firstRetryDelay     = 10 * time.Millisecond
	maxUrgentRetryDelay = time.Second
	// attemptsUntilStuck failures in a row make a cause lasting, unless the
	// backend calls it temporary.
	attemptsUntilStuck = 3
)

func (f *openFile) needsFlush() bool {
	return f.metaDirty || f.dirty.bytes > 0
}

// markDirty notes that f's metadata needs a sync, and starts the clock on it.
func (v *Volume) markDirty(f *openFile) {
	f.metaDirty = true
	if f.dirtySince.IsZero() {
		f.dirtySince = time.Now()
		v.scheduleFlush(f)
	}
}

// hurry flushes f without waiting for its data to age. A file that is being
// synced whole is left alone: the end of that sync has every waiter look again.
func (v *Volume) hurry(f *openFile) {
	if !f.urgent && f.needsFlush() && !f.running.flushesAll() && !f.next.flushesAll() {
		f.urgent = true
		v.scheduleFlush(f)
	}
}

// overdue reports whether f's flush would have started, were it not being synced.
func (v *Volume) overdue(f *openFile) bool {
	return f.needsFlush() && f.attempts == 0 && (f.urgent || time.Since(f.dirtySince) >= v.opts.MaxAge)
}

// scheduleFlush starts f's flush if it is due, and sets its timer if not.
func (v *Volume) scheduleFlush(f *openFile) {
	if !f.needsFlush() || f.syncing || f.frozen || v.barrier || v.closed {
		return
	}
	due, maxDelay := f.dirtySince.Add(v.opts.MaxAge), max(v.opts.MaxAge, maxUrgentRetryDelay)
	if f.urgent {
		due, maxDelay = f.dirtySince, maxUrgentRetryDelay
	}
	if f.attempts > 0 {
		if retry := f.failedAt.Add(min(retryDelay(f.attempts), maxDelay)); retry.After(due) {
			due = retry
		}
	}
	if !f.timerDue.IsZero() && !f.timerDue.After(due) {
		return
	}
	delay := time.Until(due)
	switch {
	case delay <= 0:
		v.requestSync(f, wholeFile, FileSync)
		return
	case f.timer == nil:
		f.timer = time.AfterFunc(delay, func() { v.timerFired(f) })
	default:
		f.timer.Reset(delay)
	}
	f.timerDue = due
}

func retryDelay(attempts int) time.Duration {
	return firstRetryDelay << min(attempts-1, 20)
}

func (v *Volume) timerFired(f *openFile) {
	v.mu.Lock()
	defer v.unlock()
	f.timerDue = time.Time{}
	v.scheduleFlush(f)
}

func (f *openFile) stopTimer() {
	if f.timer != nil {
		f.timer.Stop()
		f.timerDue = time.Time{}
	}
}

func (f *openFile) flushSucceeded() {
	f.attempts, f.stuck = 0, nil
	f.urgent = f.urgent && f.needsFlush()
	if !f.needsFlush() && f.changing == 0 {
		f.exposed, f.promised = false, false
	}
}

func (v *Volume) flushFailed(f *openFile, err error) {
	f.urgent, f.stuck = false, nil
	f.attempts++
	f.failedAt = time.Now()
	if lasting(err) || f.attempts >= attemptsUntilStuck && !errors.Is(err, ErrTemporary) {
		f.stuck = err
		v.failWaitersOn(f)
	}
}

func (v *Volume) logFailure(op string, id ID, err error) {
	v.logs = append(v.logs, func() {
		v.opts.Logger.Error(op+" failed", "file", string(id), "error", err)
	})
}
