package nfswritetest_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfswritetest"
)

type bug int

const (
	noBug bug = iota
	neverCompares
	comparesLatestOnly
	freesOnUnstable
	ignoresShortCount
	neverCommits
	freesOutsideRange
	countsInFlight
	resendsOldOverNew
	trustsRetriedCommit
	resendsAlways
)

const blockSize = 100

var miniFile = nfswritetest.Data(3 * blockSize)

// mini is a small client that is correct but for its one bug.
type mini struct {
	bug     bug
	ctx     context.Context
	store   nfswrite.Store
	held    []*block
	latest  nfswrite.Verifier
	scratch [blockSize]byte
	err     error
}

type block struct {
	offset   uint64
	data     []byte
	verifier nfswrite.Verifier
}

// miniClient overwrites a block, commits a range, and writes during a COMMIT.
func miniClient(b bug) nfswritetest.Client {
	return func(ctx context.Context, store nfswrite.Store) error {
		m := &mini{bug: b, ctx: ctx, store: store}
		m.send(m.hold(0, miniFile[:100]))
		m.send(m.hold(100, bytes.Repeat([]byte{0xff}, blockSize)))
		m.send(m.hold(100, miniFile[100:200]))
		if b == resendsAlways {
			for _, held := range m.held {
				m.send(held)
			}
		}
		m.commit(0, blockSize, nil)
		last := m.hold(200, miniFile[200:])
		m.commitHeld(last)
		for len(m.held) > 0 && m.err == nil {
			m.commitHeld(nil)
		}
		return m.err
	}
}

func (m *mini) hold(offset uint64, data []byte) *block {
	if m.bug != resendsOldOverNew {
		m.held = slices.DeleteFunc(m.held, func(b *block) bool { return b.offset == offset })
	}
	if m.bug == freesOnUnstable {
		data = append(m.scratch[:0], data...)
	}
	m.held = append(m.held, &block{offset: offset, data: data})
	return m.held[len(m.held)-1]
}

// send keeps the verifier of the first part of a short write: it is the oldest.
func (m *mini) send(b *block) {
	for done := 0; done < len(b.data) && m.err == nil; {
		res, err := m.store.Write(m.ctx, b.offset+uint64(done), b.data[done:], nfswrite.Unstable)
		if errors.Is(err, nfswrite.ErrTemporary) {
			time.Sleep(time.Minute)
			continue
		}
		if done == 0 {
			b.verifier = res.Verifier
		}
		done, m.latest, m.err = done+int(res.Count), res.Verifier, err
		if m.bug == ignoresShortCount {
			return
		}
	}
}

func (m *mini) commitHeld(meanwhile *block) {
	first := slices.MinFunc(m.held, func(a, b *block) int { return int(a.offset) - int(b.offset) })
	m.commit(first.offset, uint32(len(miniFile))-uint32(first.offset), meanwhile)
}

// commit commits a range, while it sends the block meanwhile, if there is one.
func (m *mini) commit(offset uint64, count uint32, meanwhile *block) {
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		if meanwhile != nil {
			m.send(meanwhile)
		}
	}()
	verifier, trusted, err := m.callCommit(offset, count)
	<-sent

	latest := m.latest
	for _, b := range slices.Clone(m.held) {
		outside := b.offset < offset || b.offset >= offset+uint64(count)
		if outside && m.bug != freesOutsideRange || b == meanwhile && m.bug != countsInFlight {
			continue
		}
		same := b.verifier == verifier
		if m.bug == comparesLatestOnly {
			same = latest == verifier
		}
		if err == nil && (same || trusted) {
			m.held = slices.DeleteFunc(m.held, func(other *block) bool { return other == b })
		} else {
			m.send(b)
		}
	}
}

func (m *mini) callCommit(offset uint64, count uint32) (verifier nfswrite.Verifier, trusted bool, err error) {
	if m.bug == neverCommits {
		return verifier, true, nil
	}
	trusted = m.bug == neverCompares
	for {
		res, err := m.store.Commit(m.ctx, offset, count)
		switch {
		case errors.Is(err, nfswrite.ErrTemporary):
			time.Sleep(time.Minute)
		case err != nil && m.bug == trustsRetriedCommit:
			trusted = true
		default:
			return res.Verifier, trusted, err
		}
	}
}

// writeAll sends data until the server has taken it all, and returns the
// verifier of the first part.
func writeAll(ctx context.Context, store nfswrite.Store, offset int, data []byte, level nfswrite.Stable) (first nfswrite.Verifier, err error) {
	for done := 0; done < len(data); {
		res, err := store.Write(ctx, uint64(offset+done), data[done:], level)
		if err != nil && !errors.Is(err, nfswrite.ErrTemporary) {
			return first, err
		}
		if done == 0 {
			first = res.Verifier
		}
		done += int(res.Count)
	}
	return first, nil
}

// stableClient writes data at offset as FILE_SYNC.
func stableClient(offset int, data []byte) nfswritetest.Client {
	return func(ctx context.Context, store nfswrite.Store) error {
		_, err := writeAll(ctx, store, offset, data, nfswrite.FileSync)
		return err
	}
}

// tiringClient is correct for so many losses. At the next it returns last.
func tiringClient(losses int, last error) nfswritetest.Client {
	return func(ctx context.Context, store nfswrite.Store) error {
		for range losses + 1 {
			verifier, err := writeAll(ctx, store, 0, miniFile, nfswrite.Unstable)
			if err != nil {
				return err
			}
			res, err := store.Commit(ctx, 0, 0)
			for errors.Is(err, nfswrite.ErrTemporary) {
				res, err = store.Commit(ctx, 0, 0)
			}
			if err != nil || res.Verifier == verifier {
				return err
			}
		}
		return last
	}
}
