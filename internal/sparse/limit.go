package sparse

import (
	"fmt"

	"github.com/nfswrite/nfswrite/backend"
)

// CheckEnd refuses length bytes at offset if they would end past limit. Its
// error says that nothing was lost.
func CheckEnd(offset uint64, length int, limit uint64) error {
	if offset > limit || uint64(length) > limit-offset {
		return backend.Held(fmt.Errorf("%w: %d bytes at offset %d would end past %d", backend.ErrTooBig, length, offset, limit))
	}
	return nil
}
