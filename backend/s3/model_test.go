package s3

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
	"github.com/nfswrite/nfswrite/backend/s3/internal/format"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

// model is what a volume may hold. A nil slice is a file that does not exist.
type model struct {
	t     *rapid.T
	store *fakestore.Store
	owner *server
	old   []*server

	visible map[backend.ID][]byte
	durable map[backend.ID][][]byte // the last acknowledged state, and those in doubt since

	mu   sync.Mutex
	late []*request // failed for their senders, and still in the network
}

var (
	modelFiles  = []backend.ID{"a", "b"}
	modelTuning = tuning{objectSize: 20 * kib, collectEvery: small.collectEvery}
)

func TestAcknowledgedStateSurvivesFaultsTakeoversAndCollection(t *testing.T) {
	t.Parallel()
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			m := &model{t: t, store: fakestore.New(), visible: map[backend.ID][]byte{}, durable: map[backend.ID][][]byte{}}
			defer func() {
				for _, s := range append(m.old, m.owner) {
					if s != nil {
						require.NoError(t, s.Close())
					}
				}
			}()
			for _, id := range modelFiles {
				m.durable[id] = [][]byte{nil}
			}
			m.takeOver()
			steps := []func(){
				m.write, m.write, m.writeAndSync, m.writeAndSync, m.writeAndSync, m.sync, m.truncate, m.read, m.read,
				m.collect, m.remove, m.takeOver, m.deliverLate, m.useOldOwner,
			}
			for range 24 {
				steps[m.pick(len(steps))]()
				synctest.Wait()
				m.owner.SetHook(nil)
			}
			m.checkSpace()
		})
	})
}

// pick draws evenly, where rapid would favour small numbers.
func (m *model) pick(n int) int {
	return int(rapid.Uint32().Draw(m.t, "choice") * 2654435761 >> 8 % uint32(n))
}

// maybeFail makes one kind of request fail until the end of the step.
func (m *model) maybeFail(link *fakestore.Link) {
	targets := [][2]string{{"PUT", format.LogDir}, {"PUT", format.LogDir}, {"PUT", format.DataDir}, {"PUT", format.CheckpointDir}, {"GET", ""}, {"DELETE", ""}}
	faults := []fakestore.Hook{broken, (*request).SendAndBreak, refusing(http.StatusServiceUnavailable, "SlowDown"), func(r *request) answer {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.late = append(m.late, r)
		return r.Break()
	}}
	if i := m.pick(2 * len(targets)); i < len(targets) {
		link.SetHook(on(targets[i][0], targets[i][1], faults[m.pick(len(faults))]))
	}
}

func (m *model) existingFile() backend.ID {
	id := modelFiles[m.pick(len(modelFiles))]
	if m.visible[id] == nil {
		require.NoError(m.t, m.owner.Create(ctx, id))
		m.visible[id], m.durable[id] = []byte{}, [][]byte{{}}
	}
	return id
}

func resized(data []byte, size int) []byte {
	result := make([]byte, size)
	copy(result, data)
	return result
}

func (m *model) writeTo(id backend.ID) {
	offset, data := m.pick(24*kib), random(uint64(m.pick(1<<16)), 1+m.pick(24*kib))
	m.owner.write(id, uint64(offset), data)
	m.visible[id] = resized(m.visible[id], max(len(m.visible[id]), offset+len(data)))
	copy(m.visible[id][offset:], data)
}

func (m *model) syncFile(id backend.ID) {
	if err := m.owner.sync(id); err != nil {
		require.ErrorIs(m.t, err, backend.ErrTemporary)
		m.durable[id] = append(m.durable[id], m.visible[id])
	} else {
		m.durable[id] = [][]byte{m.visible[id]}
	}
}

// onFile runs steps on an open file, perhaps with failing requests.
func (m *model) onFile(steps ...func(backend.ID)) {
	id := m.existingFile()
	m.owner.file(id)
	m.maybeFail(m.owner.Link)
	for _, step := range steps {
		step(id)
	}
}

func (m *model) write()        { m.onFile(m.writeTo) }
func (m *model) sync()         { m.onFile(m.syncFile) }
func (m *model) writeAndSync() { m.onFile(m.writeTo, m.syncFile) }

func (m *model) truncate() {
	id, size := m.existingFile(), m.pick(32*kib)
	require.NoError(m.t, m.owner.file(id).SetAttr(ctx, backend.Update{Resize: true, Size: uint64(size)}))
	m.visible[id] = resized(m.visible[id], size)
}

func (m *model) read() {
	id := m.existingFile()
	m.owner.requireHas(id, m.visible[id])
}

func (m *model) remove() {
	id := m.existingFile()
	m.maybeFail(m.owner.Link)
	if err := m.owner.Remove(ctx, id); err != nil {
		require.ErrorIs(m.t, err, backend.ErrTemporary)
		if m.durable[id] = append(m.durable[id], nil); m.pick(2) == 0 {
			m.takeOver()
			return
		}
		m.owner.SetHook(nil)
		require.NoError(m.t, m.owner.Remove(ctx, id))
	}
	m.visible[id], m.durable[id] = nil, [][]byte{nil}
}

func (m *model) collect() {
	m.maybeFail(m.owner.Link)
	if err := m.owner.Collect(ctx); err != nil {
		require.ErrorIs(m.t, err, backend.ErrTemporary)
	}
}

func (m *model) deliverLate() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range m.late {
		r.Send()
	}
	m.late = nil
}

// takeOver starts a new owner, after a crash of the old one or beside it.
func (m *model) takeOver() {
	if m.owner != nil {
		m.owner.SetHook(nil)
		if m.old = append(m.old, m.owner); m.pick(2) == 0 {
			require.NoError(m.t, m.owner.Close())
		}
	}
	next, err := tryStart(m.t, m.store.Link(), modelTuning)
	require.NoError(m.t, err)
	m.owner = next
	for _, id := range modelFiles {
		got, err := m.owner.tryRead(id)
		if !errors.Is(err, backend.ErrStale) {
			require.NoError(m.t, err)
		}
		allowed := slices.ContainsFunc(m.durable[id], func(state []byte) bool {
			return (state == nil) == (got == nil) && bytes.Equal(state, got)
		})
		require.True(m.t, allowed, "file %q is in a state that no sync asked for", id)
		m.visible[id], m.durable[id] = got, [][]byte{got}
	}
}

func (m *model) useOldOwner() {
	if len(m.old) == 0 {
		return
	}
	old := m.old[m.pick(len(m.old))]
	if m.pick(2) == 0 {
		_ = old.Collect(ctx) // it may have nothing to do; it must do no harm
	}
	for _, id := range modelFiles {
		if f := old.openFile(id); f != nil {
			require.Error(m.t, f.Sync(ctx, nil, backend.FileSync))
		}
	}
	require.Error(m.t, old.Create(ctx, "a"))
}

// checkSpace ends a run: all is still there, in at most twice its size.
func (m *model) checkSpace() {
	m.deliverLate()
	m.takeOver()
	require.NoError(m.t, m.owner.Collect(ctx))
	live := 0
	for id, data := range m.visible {
		if data != nil {
			m.owner.requireHas(id, data)
			attr, err := m.owner.Stat(ctx, id)
			require.NoError(m.t, err)
			live += int(attr.Used)
		}
	}
	const framing = 32
	require.LessOrEqual(m.t, storedBytes(m.store, format.DataDir), 2*live+framing*len(m.store.Keys(prefix+"/"+format.DataDir)))
	require.Empty(m.t, m.owner.pins)
}
