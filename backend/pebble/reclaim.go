package pebble

import (
	"bytes"
	"context"
	"sync"
)

// reclaimer compacts away deleted blocks. By itself Pebble frees them only when
// later writes cause a flush and compactions, which on a full disk is never.
type reclaimer struct {
	log    *wal
	wake   chan struct{}
	cancel context.CancelFunc
	done   chan struct{}

	mu      sync.Mutex
	large   []span // each worth a compaction
	small   span   // around all the others
	freed   uint64 // bytes deleted within small
	checkAt uint64 // the value of freed at which small is next looked at
}

const (
	// worthCompacting is the least that is freed by a compaction of its own.
	worthCompacting = 4 << 20
	maxLargeSpans   = 1024
	// maxRewriteRatio limits the bytes that are rewritten for each that small
	// deletions free: much live data may lie between them.
	maxRewriteRatio = 4
)

func startReclaimer(log *wal) *reclaimer {
	ctx, cancel := context.WithCancel(context.Background())
	r := &reclaimer{log: log, wake: make(chan struct{}, 1), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		for ctx.Err() == nil {
			if dead, ok := r.next(); ok {
				r.compact(ctx, dead)
				continue
			}
			select {
			case <-r.wake:
			case <-ctx.Done():
			}
		}
	}()
	return r
}

// stop leaves what has not been compacted to Pebble.
func (r *reclaimer) stop() {
	r.cancel()
	<-r.done
}

// add notes that about freed bytes have been deleted in dead.
func (r *reclaimer) add(dead span, freed uint64) {
	if freed == 0 || bytes.Equal(dead.start, dead.end) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if freed >= worthCompacting && len(r.large) < maxLargeSpans {
		r.large = append(r.large, dead)
	} else {
		r.small = r.small.around(dead)
		r.freed += freed
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (s span) around(other span) span {
	if s.start == nil || bytes.Compare(other.start, s.start) < 0 {
		s.start = other.start
	}
	if bytes.Compare(other.end, s.end) > 0 {
		s.end = other.end
	}
	return s
}

// next takes a span that is worth compacting, if there is one.
func (r *reclaimer) next() (dead span, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.large) > 0 {
		dead, r.large = r.large[0], r.large[1:]
		return dead, true
	}
	if r.freed < max(r.checkAt, worthCompacting) {
		return span{}, false
	}
	dead = r.small
	r.mu.Unlock()
	stored, err := r.log.db.EstimateDiskUsage(dead.start, dead.end)
	r.mu.Lock()
	if err == nil && stored/maxRewriteRatio > r.freed {
		r.checkAt = r.freed + worthCompacting
		return span{}, false
	}
	dead, r.small, r.freed, r.checkAt = r.small, span{}, 0, 0
	return dead, true
}

func (r *reclaimer) compact(ctx context.Context, dead span) {
	if r.log.err() != nil {
		return // a compaction may start a new log, and Pebble would panic
	}
	if err := r.log.db.Compact(ctx, dead.start, dead.end, false); err != nil && ctx.Err() == nil {
		r.log.logger.Error("compaction of deleted blocks failed", "error", err)
	}
}
