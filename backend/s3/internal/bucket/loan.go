package bucket

import (
	"errors"
	"io"
	"sync"
)

var errLoanEnded = errors.New("the request has ended")

// loan is a body that the client may read until end. An HTTP transport may go on
// sending after its call has returned. By then the memory may hold other data,
// which must never reach the key.
type loan struct {
	mu   sync.Mutex
	body io.ReaderAt // nil after end
}

func (l *loan) ReadAt(p []byte, offset int64) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.body == nil {
		return 0, errLoanEnded
	}
	return l.body.ReadAt(p, offset)
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.body = nil
}
