package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfswrite/nfswrite"
)

// The methods in this file run without mu, each on the goroutine of one call.

func (w *Writer) sendWrite(c *writeCall) (nfswrite.WriteResult, error) {
	res, err := w.writeAtLevel(c, c.level)
	if errors.Is(err, nfswrite.ErrLocked) && w.opts.Locker != nil {
		return w.writeUnderLock(c)
	}
	return res, err
}

func (w *Writer) writeAtLevel(c *writeCall, level nfswrite.Stable) (res nfswrite.WriteResult, err error) {
	err = w.retry(w.ctx, func() (err error) {
		res, err = w.store.Write(w.ctx, c.Start, c.data, level)
		return err
	})
	if err != nil {
		return res, err
	}
	return res, checkReply(res, len(c.data), level)
}

func (w *Writer) sendCommit(offset uint64, count uint32) (res nfswrite.CommitResult, err error) {
	err = w.retry(w.ctx, func() (err error) {
		res, err = w.store.Commit(w.ctx, offset, count)
		return err
	})
	return res, err
}

// retry repeats call while it fails for a passing cause.
func (w *Writer) retry(ctx context.Context, call func() error) error {
	for failures := 1; ; failures++ {
		err := call()
		if !isPassing(err) {
			return err
		}
		if failures > w.opts.MaxRetries {
			return fmt.Errorf("%w after %d retries: %w", ErrRetryLimit, w.opts.MaxRetries, err)
		}
		if w.backOff(ctx, failures); ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// backOff waits as so many failures in a row deserve, or until ctx ends.
func (w *Writer) backOff(ctx context.Context, failures int) {
	const maxDoublings = 9
	timer := time.NewTimer(w.opts.RetryDelay << min(failures-1, maxDoublings))
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
