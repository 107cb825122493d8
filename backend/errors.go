package backend

import (
	"errors"
	"fmt"
	"io/fs"
)

// Causes of failure, for errors.Is. A backend need not add them to the system's
// own errors (syscall.ENOSPC, fs.ErrNotExist and so on): the Volume does.
var (
	// ErrStale means that the file does not exist, or no longer does. It also
	// matches fs.ErrNotExist.
	ErrStale = fmt.Errorf("stale file id: %w", fs.ErrNotExist)
	// ErrNotRegular means that the id names something other than a regular file.
	ErrNotRegular = errors.New("not a regular file")
	// ErrIsDir means that the id names a directory. It also matches ErrNotRegular.
	ErrIsDir = fmt.Errorf("%w: a directory", ErrNotRegular)
	// ErrTooBig means that the file would grow past its largest size.
	ErrTooBig = errors.New("file too big")
	// ErrReadOnly means that the storage takes no changes.
	ErrReadOnly = errors.New("read-only volume")
	// ErrNoSpace means that the storage is full.
	ErrNoSpace = errors.New("no space left")
	// ErrQuota means that a quota is used up.
	ErrQuota = errors.New("quota exceeded")
	// ErrFenced means that another server has taken the storage over.
	ErrFenced = errors.New("fenced by another server")
)

// What a failure did to unsynced data, for errors.Is.
var (
	// ErrHeld marks a failure that lost nothing: a later Sync can still make
	// every earlier write durable. See [Held].
	ErrHeld = errors.New("uncommitted data is still held")
	// ErrTemporary marks a passing cause, such as throttling: the same call may
	// succeed later. See [Temporary].
	ErrTemporary = errors.New("temporary failure")
)

// Held marks err with [ErrHeld], keeping its text and its cause. Held(nil) is nil.
func Held(err error) error {
	if err == nil {
		return nil
	}
	return &heldError{cause: err}
}

// Temporary marks err with both [ErrHeld] and [ErrTemporary], keeping its text
// and its cause. Temporary(nil) is nil.
func Temporary(err error) error {
	if err == nil {
		return nil
	}
	return &heldError{cause: err, temporary: true}
}

// Lost takes the marks of [Held] and [Temporary] off err, keeping its text and
// its cause. It is for a backend that drops data because of an error from
// another. Lost(nil) is nil.
func Lost(err error) error {
	if err == nil {
		return nil
	}
	return &lostError{cause: err}
}

type heldError struct {
	cause     error
	temporary bool
}

func (e *heldError) Error() string { return e.cause.Error() }
func (e *heldError) Unwrap() error { return e.cause }
func (e *heldError) Is(target error) bool {
	return target == ErrHeld || e.temporary && target == ErrTemporary
}

// lostError has no Unwrap, through which errors.Is would find the marks.
type lostError struct{ cause error }

func (e *lostError) Error() string      { return e.cause.Error() }
func (e *lostError) As(target any) bool { return errors.As(e.cause, target) }
func (e *lostError) Is(target error) bool {
	return target != ErrHeld && target != ErrTemporary && errors.Is(e.cause, target)
}
