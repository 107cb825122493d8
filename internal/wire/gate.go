// Package wire holds the steps and the statuses that packages nfs3 and nfs4 share.
package wire

import (
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Gate is what a handler does before a call reaches the Volume.
type Gate struct {
	Volume    *nfswrite.Volume
	Resolve   func(ctx context.Context, handle []byte) (nfsd.Object, error)
	Authorize func(ctx context.Context, r nfsd.Request) error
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
func (g *Gate) Admit(ctx context.Context, handle []byte, r *nfsd.Request) (found bool, err error) {
	if err = CheckHandle(handle, g.MaxHandle); err != nil {
		return false, err
	}
	if r.Object, err = g.Resolve(ctx, handle); err != nil {
		return false, err
	}
	switch {
	case r.Object.Type == nfsd.TypeDirectory:
		err = nfswrite.ErrIsDir
	case r.Object.Type != nfsd.TypeRegular:
		err = nfswrite.ErrNotRegular
	case g.Authorize != nil:
		err = g.Authorize(ctx, *r)
	}
	return true, err
}

// Attr returns the size and times of o: the Volume's for a regular file.
func (g *Gate) Attr(ctx context.Context, o nfsd.Object) (nfswrite.Attr, error) {
	if o.Type != nfsd.TypeRegular {
		return o.Attr, nil
	}
	return g.Volume.File(o.ID).Attr(ctx)
}

// Limits returns the Volume's limits.
func (g *Gate) Limits() nfsd.Limits {
	const page = 4096
	opts := g.Volume.Options()
	return nfsd.Limits{MaxWrite: opts.MaxWrite, WriteMultiple: min(page, opts.MaxWrite), MaxFileSize: opts.MaxFileSize}
}
