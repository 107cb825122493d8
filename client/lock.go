package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfswrite/nfswrite"
)

// Locker is the byte-range locks of the owner whose stateid the Store sends.
//
// When a WRITE gets nfswrite.ErrLocked, the Writer does as RFC 7530 §16.36.5 says.
// If the owner holds a read lock there, it fails with [ErrReadLocked]: two clients
// that both wait to upgrade would deadlock. Otherwise it locks the range, writes
// again, and unlocks, also if that write fails.
//
// The methods are called concurrently, for ranges that do not overlap. They must
// not call the Writer. An error that matches nfswrite.ErrTemporary is retried, and
// any other is final.
type Locker interface {
	// HoldsReadLock reports whether the owner has a read lock on any of r.
	HoldsReadLock(r nfswrite.Range) bool
	// Lock takes a write lock on r (LOCK). It may wait for it until ctx ends.
	Lock(ctx context.Context, r nfswrite.Range) error
	// Unlock undoes Lock (LOCKU), keeping any lock that the owner had before. It is
	// also called after a Lock that was cancelled or whose reply may have been
	// lost. Its context outlives the Writer's, and lasts 30 seconds.
	Unlock(ctx context.Context, r nfswrite.Range) error
}

const unlockTimeout = 30 * time.Second

// errLocker marks a Locker's error as final: it says nothing about lost data.
var errLocker = errors.New("byte-range lock failed")

// writeUnderLock repeats a WRITE that got ErrLocked. It runs without mu.
func (w *Writer) writeUnderLock(c *writeCall) (res nfswrite.WriteResult, err error) {
	if w.opts.Locker.HoldsReadLock(c.Range) {
		return res, ErrReadLocked
	}
	mayHold := false
	err = w.retry(w.ctx, func() error {
		err := w.opts.Locker.Lock(w.ctx, c.Range)
		mayHold = mayHold || err == nil || isPassing(err) || w.ctx.Err() != nil
		return err
	})
	if err != nil {
		err = fmt.Errorf("%w: LOCK: %w", nfswrite.ErrLocked, err)
	} else {
		// Stable, since a resend after the unlock could overwrite the next owner's bytes.
		res, err = w.writeAtLevel(c, nfswrite.FileSync)
	}
	if mayHold {
		err = errors.Join(err, w.unlockRange(c.Range))
	}
	return res, err
}

func (w *Writer) unlockRange(r nfswrite.Range) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), unlockTimeout)
	defer cancel()
	if err := w.retry(ctx, func() error { return w.opts.Locker.Unlock(ctx, r) }); err != nil {
		return fmt.Errorf("%w: LOCKU: %w", errLocker, err)
	}
	return nil
}
