package nfswrite_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

// modelSize is the size of the part of a file that the model follows.
const modelSize = 16

// change is a write of one value, or a truncate, which is a write of zeros.
type change struct {
	where        nfswrite.Range
	value        byte
	began, ended int // on the model's clock
	acknowledged bool
	verifier     nfswrite.Verifier
}

// model drives one file, and checks each reply against what a power cut at that
// moment would leave. It knows only what a client would.
type model struct {
	t    assert.TestingT
	disk *disk
	id   nfswrite.ID
	file nfswrite.File

	mu      sync.Mutex
	clock   int
	changes []*change
}

func (m *model) tick() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clock++
	return m.clock
}

func (m *model) begin(where nfswrite.Range, zeros bool) *change {
	c := &change{where: where, began: m.tick(), ended: math.MaxInt}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.changes = append(m.changes, c)
	if !zeros {
		c.value = byte(len(m.changes)%255 + 1)
	}
	return c
}

func (m *model) end(c *change, verifier nfswrite.Verifier, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clock++
	c.ended, c.acknowledged, c.verifier = m.clock, err == nil, verifier
}

func (m *model) write(where nfswrite.Range, level nfswrite.Stable) error {
	c := m.begin(where, false)
	res, err := m.file.Write(ctx, where.Start, bytes.Repeat([]byte{c.value}, int(where.Len())), level)
	m.end(c, res.Verifier, err)
	if err == nil {
		assert.Equal(m.t, where.Len(), uint64(res.Count))
		assert.GreaterOrEqual(m.t, res.Committed, level)
		if res.Committed > unstable {
			m.checkDurable("a stable write", where, func(other *change) bool { return other == c })
		}
	}
	return err
}

func (m *model) truncate(size uint64) error {
	c := m.begin(nfswrite.Range{Start: size, End: modelSize}, true)
	_, err := m.file.Truncate(ctx, size)
	m.end(c, nfswrite.Verifier{}, err)
	if err == nil {
		m.checkDurable("a truncate", c.where, func(other *change) bool { return other == c })
	}
	return err
}

func (m *model) commit(offset uint64, count uint32) error {
	began := m.tick()
	res, err := m.file.Commit(ctx, offset, count)
	if err == nil {
		where := nfswrite.Range{Start: offset, End: offset + uint64(count)}
		if count == 0 {
			where.End = modelSize
		}
		m.checkDurable("a commit", where, func(c *change) bool {
			return c.acknowledged && c.ended < began && c.verifier == res.Verifier
		})
	}
	return err
}

// checkDurable checks that each byte of the promised changes has survived, or
// holds that of a change that may have replaced it.
func (m *model) checkDurable(reply string, within nfswrite.Range, promised func(*change) bool) {
	var durable [modelSize]byte
	if f, err := m.disk.storage(m.id).Durable().Open(ctx, m.id); assert.NoError(m.t, err) {
		_, _ = f.ReadAt(ctx, durable[:], 0) // what is past the end stays zero
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.changes {
		if !promised(c) {
			continue
		}
		where := c.where.Intersect(within)
		for at := where.Start; at < where.End; at++ {
			if !m.explains(c, at, durable[at]) {
				m.t.Errorf("after %s of %s, byte %d would be %d after a power cut, want %d", reply, m.id, at, durable[at], c.value)
				return
			}
		}
	}
}

func (m *model) explains(promised *change, at uint64, value byte) bool {
	for _, c := range m.changes {
		if c.value == value && c.where.Start <= at && at < c.where.End && c.ended > promised.began {
			return true
		}
	}
	return false
}

// world is a Volume with two modelled files.
type world struct {
	disk  *disk
	vol   *nfswrite.Volume
	files [2]*model
}

func newWorld(t require.TestingT, opts nfswrite.Options, traits func(*disk)) *world {
	w := &world{disk: newDisk(t)}
	traits(w.disk)
	var err error
	w.vol, err = nfswrite.New(w.disk, opts)
	require.NoError(t, err)
	for i, id := range []nfswrite.ID{"a", "b"} {
		w.files[i] = &model{t: t, disk: w.disk, id: id, file: w.vol.File(id)}
		require.NoError(t, w.files[i].file.Create(ctx))
	}
	return w
}

// settle checks that healthy storage ends with everything committed and released.
func (w *world) settle(t assert.TestingT) {
	w.disk.every(nil)
	time.Sleep(time.Second) // for a faulty sync to end
	for _, m := range w.files {
		if err := m.commit(0, 0); err != nil {
			assert.ErrorIs(t, err, nfswrite.ErrLost)
			assert.NoError(t, m.commit(0, 0))
		}
	}
	stats := w.vol.Stats()
	assert.Zero(t, stats.UncommittedBytes+stats.UncommittedExtents)
	err := w.vol.Close(ctx)
	assert.Zero(t, w.disk.openFiles())
	assert.NoError(t, err)
}

// step is one random call, drawn with choose, which returns a number below n.
func (w *world) step(choose func(n int) int) {
	m := w.files[choose(2)]
	offset := uint64(choose(modelSize))
	where := nfswrite.Range{Start: offset, End: min(offset+uint64(choose(8)), modelSize)}
	// Errors are allowed: the model checks that no success is a lie.
	switch kind := choose(20); {
	case kind < 7:
		_ = m.write(where, unstable)
	case kind < 11:
		_ = m.write(where, dataSync+nfswrite.Stable(choose(2)))
	case kind < 16:
		_ = m.commit(where.Start*uint64(choose(2)), uint32(where.Len())*uint32(choose(2)))
	case kind < 18:
		_ = m.truncate(offset)
	case kind < 19:
		time.Sleep(time.Duration(choose(2000)) * time.Millisecond)
	default:
		seed := uint64(choose(1000))
		assert.NoError(m.t, w.vol.DeclareLoss(ctx, "crash", func() error {
			for _, m := range w.files {
				w.disk.storage(m.id).CrashKeeping(float64(seed%3)/2, seed)
			}
			return nil
		}))
	}
}

func drawWorld(t *rapid.T) *world {
	opts := nfswrite.Options{
		MaxAge:              time.Second,
		MaxUncommittedBytes: rapid.SampledFrom([]uint64{0, 16}).Draw(t, "budget"),
		MaxExtents:          rapid.SampledFrom([]int{0, 3}).Draw(t, "extents"),
		MaxOpenFiles:        rapid.IntRange(1, 2).Draw(t, "open files"),
	}
	whole := rapid.Bool().Draw(t, "syncs whole files")
	return newWorld(t, opts, func(d *disk) { d.traits.SyncsWholeFile = whole })
}

// faulty fails about one change in six, and lets time pass around each.
func faulty(seed uint64) hook {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 0))
	return func(c call) error {
		if c.op != opWrite && c.op != opSync && c.op != opSetAttr {
			return c.run()
		}
		mu.Lock()
		outcome, before, after := random.IntN(12), random.IntN(3), random.IntN(3)
		mu.Unlock()
		time.Sleep(time.Duration(before) * time.Millisecond)
		defer time.Sleep(time.Duration(after) * time.Millisecond)
		switch outcome {
		case 0:
			return c.lose()
		case 1:
			return errPassing
		}
		return c.run()
	}
}

func TestNoSilentLoss(t *testing.T) {
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := drawWorld(t)
			defer w.settle(t)
			w.disk.every(faulty(rapid.Uint64().Draw(t, "faults")))
			for range rapid.IntRange(1, 200).Draw(t, "steps") {
				w.step(func(n int) int { return rapid.IntRange(0, n-1).Draw(t, fmt.Sprint("below ", n)) })
			}
		})
	})
}

func TestNoSilentLossFromManyGoroutines(t *testing.T) {
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := drawWorld(t)
			defer w.settle(t)
			seed := rapid.Uint64().Draw(t, "seed")
			w.disk.every(faulty(seed))
			var clients sync.WaitGroup
			for i := range uint64(8) {
				clients.Go(func() {
					random := rand.New(rand.NewPCG(seed, i+1))
					for range 40 {
						w.step(random.IntN)
					}
				})
			}
			clients.Wait()
		})
	})
}
