package wire

import (
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite"
)

// Gate is what a handler does before a call reaches the Volume.
type Gate struct {
	Volume    *nfswrite.Volume
	Resolve   func(ctx context.Context, handle []byte) (Object, error)
	Authorize func(ctx context.Context, r Request) error
	MaxHandle int
}

// Check reports a missing part.
func (g *Gate) Check() error {
	switch {
	case g.Volume == nil:
		return fmt.Errorf("%w: the Volume is nil", nfswrite.ErrInvalidOptions)
	case g.Resolve == nil:
		return fmt.Errorf("%w: Resolve is nil", nfswrite.ErrInvalidOptions)
	}
	return nil
}

// CheckHandle refuses a handle that is empty or longer than limit.
func CheckHandle(handle []byte, limit int) error {
	if len(handle) == 0 || len(handle) > limit {
		return fmt.Errorf("%w: a handle of %d bytes, not 1 to %d", nfswrite.ErrInvalidID, len(handle), limit)
	}
	return nil
}

// Admit sets r.Object to what handle names, and returns nil if that is a regular
// file and r is allowed. found reports whether r.Object is set.
func (g *Gate) Admit(ctx context.Context, handle []byte, r *Request) (found bool, err error) {
	if err = CheckHandle(handle, g.MaxHandle); err != nil {
		return false, err
	}
	if r.Object, err = g.Resolve(ctx, handle); err != nil {
		return false, err
	}
	switch {
	case r.Object.Type == Directory:
		err = nfswrite.ErrIsDir
	case r.Object.Type != Regular:
		err = nfswrite.ErrNotRegular
	case g.Authorize != nil:
		err = g.Authorize(ctx, *r)
	}
	return true, err
}

// Attr returns the size and times of o: the Volume's for a regular file.
func (g *Gate) Attr(ctx context.Context, o Object) (nfswrite.Attr, error) {
	if o.Type != Regular {
		return o.Attr, nil
	}
	return g.Volume.File(o.ID).Attr(ctx)
}

// Limits is what a server advertises about writes.
type Limits struct {
	// MaxWrite is wtmax and wtpref, or NFSv4's maxwrite.
	MaxWrite uint32
	// WriteMultiple is wtmult.
	WriteMultiple uint32
	// MaxFileSize is maxfilesize.
	MaxFileSize uint64
}

// Limits returns the Volume's limits.
func (g *Gate) Limits() Limits {
	const page = 4096
	opts := g.Volume.Options()
	return Limits{MaxWrite: opts.MaxWrite, WriteMultiple: min(page, opts.MaxWrite), MaxFileSize: opts.MaxFileSize}
}
