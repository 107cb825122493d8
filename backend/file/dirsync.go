package file

import (
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/nfswrite/nfswrite/backend"
)

// sharedSync lets all who arrive before a directory's sync starts share it.
type sharedSync struct {
	mu            sync.Mutex
	running, next *syncRound
}

type syncRound struct {
	done chan struct{}
	err  error
}

// do returns the result of a run of sync that began after the call.
func (s *sharedSync) do(sync func() error) error {
	s.mu.Lock()
	if round := s.next; round != nil {
		s.mu.Unlock()
		<-round.done
		return round.err
	}
	round, earlier := &syncRound{done: make(chan struct{})}, s.running
	s.next = round
	s.mu.Unlock()
	if earlier != nil {
		<-earlier.done
	}

	s.mu.Lock()
	s.running, s.next = round, nil
	s.mu.Unlock()
	round.err = sync()
	close(round.done)
	return round.err
}

// syncDir makes a directory's entries durable. One that is gone has none.
func (d *Dir) syncDir(n *node) error {
	return n.syncs.do(func() error {
		var dir *os.File
		err := d.at(n.id, func(name string, _ fs.FileInfo) (err error) {
			dir, err = d.root.OpenFile(name, os.O_RDONLY|noBlock, 0)
			return err
		})
		if errors.Is(err, backend.ErrStale) {
			return nil
		}
		if err != nil {
			return backend.Held(err)
		}
		defer dir.Close()
		return d.env.syncDir(dir)
	})
}

// syncName makes durable the path that leads to n, which may be nil. Once that is
// done, it costs no system call.
func (d *Dir) syncName(n *node) error {
	for {
		owner, l := d.index.firstNotDurable(n)
		if owner == nil {
			return nil
		}
		if err := d.syncDir(l.parent); err != nil {
			return err
		}
		d.index.markDurable(owner, l)
	}
}

func (d *Dir) syncDirAndName(n *node) error {
	if err := d.syncDir(n); err != nil {
		return err
	}
	return d.syncName(n)
}
