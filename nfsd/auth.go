package nfsd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/nfswrite/nfswrite/internal/xdr"
)

// The flavors of RFC 5531 that [ParseCredentials] knows.
const (
	AuthNone = 0
	AuthSys  = 1
)

// ErrMalformed means that bytes could not be decoded. Packages nfs3 and nfs4 have
// the same error under the same name.
var ErrMalformed = xdr.ErrMalformed

const (
	nobody         = 65534
	maxMachineName = 255
	maxGroups      = 16
)

// Credentials says who made a call.
type Credentials struct {
	// Flavor is the RPC auth flavor. With AUTH_NONE, the zero value, the other
	// fields grant nothing.
	Flavor uint32
	// UID and GID are the user and the primary group.
	UID, GID uint32
	// Groups is the other groups.
	Groups []uint32
}

// ParseCredentials decodes the body of an opaque_auth (RFC 5531 §8.2, appendix A).
// AUTH_NONE is user and group 65534. AUTH_SYS is the client's word, and not
// authentication. The error is errors.ErrUnsupported for another flavor, or else
// matches [ErrMalformed].
func ParseCredentials(flavor uint32, body []byte) (Credentials, error) {
	switch flavor {
	case AuthNone:
		return Credentials{UID: nobody, GID: nobody}, nil
	case AuthSys:
	default:
		return Credentials{}, fmt.Errorf("auth flavor %d: %w", flavor, errors.ErrUnsupported)
	}
	d := xdr.NewDecoder(body)
	d.Uint32() // the stamp
	d.Opaque(maxMachineName)
	c := Credentials{Flavor: AuthSys, UID: d.Uint32(), GID: d.Uint32()}
	if n := d.AtMost(maxGroups); n > 0 {
		c.Groups = make([]uint32, n)
		for i := range c.Groups {
			c.Groups[i] = d.Uint32()
		}
	}
	if _, err := d.Finish("authsys_parms"); err != nil {
		return Credentials{}, err
	}
	return c, nil
}

// Request is a WRITE or COMMIT that is about to run.
type Request struct {
	// Credentials says who asks.
	Credentials Credentials
	// Object is the file, which is regular.
	Object Object
	// Commit is true for a COMMIT and false for a WRITE.
	Commit bool
	// Offset and Count are the range, as the client sent it.
	Offset, Count uint64
}

// AuthorizeByMode is a handler's Options.Authorize with the usual rule. Root may
// write, and so may the owner whatever the mode, as through a descriptor that it
// opened earlier. Others need the write bit of their class, or get
// fs.ErrPermission. Anyone may commit.
func AuthorizeByMode(_ context.Context, r Request) error {
	who, file := r.Credentials, r.Object
	bit := uint32(0o002)
	switch {
	case r.Commit:
		// A refusal would make the client drop data that was already accepted.
		return nil
	case who.Flavor == AuthNone:
	case who.UID == 0 || who.UID == file.UID:
		return nil
	case who.GID == file.GID || slices.Contains(who.Groups, file.GID):
		bit = 0o020
	}
	if file.Mode&bit == 0 {
		return fs.ErrPermission
	}
	return nil
}
