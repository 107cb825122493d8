package nfswrite

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// evictionPatience is how long a call waits for some file to fall idle by itself,
// before it drains one: it holds back new calls on it. In case that file is slow,
// it drains one more each time that as long has passed again.
const evictionPatience = time.Second

// makeRoom returns when the table has a free slot. It may release mu.
func (v *Volume) makeRoom(ctx context.Context) error {
	var (
		failures  = v.stats.SyncFailures
		draining  []*openFile
		nextDrain time.Time
	)
	stopDraining := func(which func(*openFile) bool) {
		draining = slices.DeleteFunc(draining, func(f *openFile) bool {
			if !which(f) {
				return false
			}
			v.unclaim(f)
			return true
		})
	}
	defer stopDraining(func(*openFile) bool { return true })

	for v.recency.Len() >= v.opts.MaxOpenFiles {
		if victim := v.findEvictable(draining); victim != nil {
			draining = slices.DeleteFunc(draining, func(f *openFile) bool { return f == victim })
			v.evict(victim)
			continue
		}
		if err := v.allStuck(); err != nil && v.stats.SyncFailures > failures {
			return fmt.Errorf("no open file can be flushed to make room: %w", err)
		}
		stopDraining(func(f *openFile) bool { return f.attempts > 0 })
		if now := time.Now(); !now.Before(nextDrain) {
			if !nextDrain.IsZero() {
				draining = v.drainOldest(draining)
			}
			nextDrain = now.Add(evictionPatience)
		}
		v.flushOldest(draining)
		timer := time.AfterFunc(time.Until(nextDrain), v.wakeSlotWaiters)
		err := v.backPressure(ctx, v.slotFreed.next())
		timer.Stop()
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) wakeSlotWaiters() {
	v.mu.Lock()
	defer v.unlock()
	v.slotFreed.broadcast()
}

func (v *Volume) findEvictable(draining []*openFile) *openFile {
	for f := range v.oldestFirst {
		if f.refs == 0 && !f.syncing && !f.needsFlush() && (!f.claimed || slices.Contains(draining, f)) {
			return f
		}
	}
	return nil
}

// evict closes a clean and idle file. It releases mu.
func (v *Volume) evict(f *openFile) {
	f.claimed = true
	if err := v.closeFile(f); err != nil {
		v.logFailure("close", f.id, err) // it was clean, so nothing is lost
	}
	v.unclaim(f)
}

func (v *Volume) drainOldest(draining []*openFile) []*openFile {
	for f := range v.oldestFirst {
		if !f.claimed && f.attempts == 0 {
			f.claimed = true
			return append(draining, f)
		}
	}
	return draining
}

// flushOldest hurries the draining files and a batch of idle ones: most storage
// does many syncs at once for little more than the cost of one.
func (v *Volume) flushOldest(draining []*openFile) {
	for _, f := range draining {
		v.hurry(f)
	}
	batch := min(max(v.opts.MaxOpenFiles/4, 2), 32)
	for f := range v.oldestFirst {
		if batch == 0 {
			return
		}
		if f.refs == 0 && !f.syncing && f.needsFlush() {
			v.hurry(f)
			if f.attempts == 0 {
				batch--
			}
		}
	}
}

// allStuck returns a lasting error if the flush of every open file has one.
func (v *Volume) allStuck() (err error) {
	for f := range v.oldestFirst {
		if err = f.stuck; err == nil {
			break
		}
	}
	return err
}
