package backend_test

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/nfswrite/nfswrite/backend"
)

// An error says whether unsynced data is still held, and keeps its cause.
func Example() {
	for _, err := range []error{
		syscall.ENOSPC, // says nothing, so the data counts as lost
		backend.Held(syscall.ENOSPC),
		backend.Temporary(syscall.ENOSPC),
		backend.Lost(backend.Temporary(syscall.ENOSPC)),
	} {
		fmt.Println("held:", errors.Is(err, backend.ErrHeld),
			"temporary:", errors.Is(err, backend.ErrTemporary),
			"cause:", errors.Is(err, syscall.ENOSPC))
	}
	// Output:
	// held: false temporary: false cause: true
	// held: true temporary: false cause: true
	// held: true temporary: true cause: true
	// held: false temporary: false cause: true
}
