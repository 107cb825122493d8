package writeback_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/writeback"
)

// sink is a backend that keeps nothing.
type sink struct {
	forgetful
	onSync func()
}

func (s *sink) Open(context.Context, backend.ID) (backend.File, error)     { return s, nil }
func (s *sink) WriteAt(_ context.Context, p []byte, _ uint64) (int, error) { return len(p), nil }
func (s *sink) SetAttr(context.Context, backend.Update) error              { return nil }

func (s *sink) Sync(context.Context, []backend.Range, backend.Stable) error {
	if s.onSync != nil {
		s.onSync()
	}
	return nil
}

func liveHeap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// peakOverBudget writes ten times the budget, to the files in turn, with no
// COMMIT. It measures at the worst moment: each inner sync is held until the
// writer has had to wait, so the budget is full.
func peakOverBudget(t require.TestingT, budget uint64, files, writeLen int) float64 {
	inner, data := &sink{}, make([]byte, writeLen)
	volume, err := nfswrite.New(writeback.New(inner, writeback.Options{}), nfswrite.Options{MaxUncommittedBytes: budget})
	require.NoError(t, err)
	writing, done := context.WithCancel(ctx)
	var one sync.Mutex
	var peak float64
	inner.onSync = func() {
		one.Lock()
		defer one.Unlock()
		for volume.Stats().Waiting == 0 && writing.Err() == nil {
			runtime.Gosched()
		}
		// Twice: other files may be merging, and a collection keeps the garbage made during it.
		peak = max(peak, min(liveHeap(), liveHeap()))
	}
	base := liveHeap()
	for i := range int(10 * budget / uint64(writeLen)) {
		file := volume.File(backend.ID(fmt.Sprint(i % files)))
		_, err := file.Write(ctx, uint64(i/files)*uint64(writeLen), data, nfswrite.Unstable)
		require.NoError(t, err)
	}
	done()
	require.NoError(t, volume.Close(ctx))
	return (peak - base) / float64(budget)
}

var streams = []struct{ files, writeLen int }{{1, 1 << 20}, {8, 32<<10 + 1}, {1, 4 << 10}, {8, 1 << 20}, {8, 1000}}

func BenchmarkHeapAtTenTimesTheBudget(b *testing.B) {
	for _, s := range streams {
		b.Run(fmt.Sprintf("files=%d/write=%d", s.files, s.writeLen), func(b *testing.B) {
			var worst float64
			for b.Loop() {
				worst = max(worst, peakOverBudget(b, 256<<20, s.files, s.writeLen))
			}
			b.ReportMetric(worst, "heap/budget")
			b.ReportMetric(0, "ns/op") // it would time the measuring
		})
	}
}

func TestHeapStaysNearTheBudget(t *testing.T) {
	for _, s := range streams[:2] {
		ratio := peakOverBudget(t, 16<<20, s.files, s.writeLen)
		t.Logf("%+v: %.3f", s, ratio)
		require.Greater(t, ratio, 0.5, "%+v", s)
		require.LessOrEqual(t, ratio, 1.25, "%+v", s)
	}
}

func TestHeapIsProportionalForTinyWrites(t *testing.T) {
	const n = 1 << 15 // enough to drown what else the heap does
	for _, pattern := range []struct {
		name         string
		offset       func(i uint64) uint64
		heapPerWrite float64
	}{
		{"sequential", func(i uint64) uint64 { return i }, 1.5},
		{"reverse", func(i uint64) uint64 { return n - i }, 1.5},
		{"shuffled", func(i uint64) uint64 { return i * 7919 % n }, 2},
		{"overwriting", func(i uint64) uint64 { return i % 100 }, 0.5},
		{"scattered", func(i uint64) uint64 { return i * 4096 }, 100},
	} {
		f, one := open(t, writeback.New(&sink{}, writeback.Options{})), []byte{1}
		base := liveHeap()
		for i := range uint64(n) {
			_, err := f.WriteAt(ctx, one, pattern.offset(i))
			require.NoError(t, err)
		}
		perWrite := (liveHeap() - base) / n
		t.Logf("%s: %.2f bytes a write", pattern.name, perWrite)
		require.LessOrEqual(t, perWrite, pattern.heapPerWrite, pattern.name)
		require.NoError(t, f.Close())
	}
}

func TestRemaindersPinNoMemory(t *testing.T) {
	f := open(t, writeback.New(&sink{}, writeback.Options{}))
	base := liveHeap()
	for i := range uint64(16) {
		_, err := f.WriteAt(ctx, make([]byte, 1<<20), i<<21)
		require.NoError(t, err)
		require.NoError(t, f.Sync(ctx, []backend.Range{{Start: i<<21 + 1, End: i<<21 + 1<<20 - 1}}, backend.DataSync))
	}
	require.Less(t, liveHeap()-base, float64(64<<10))
	require.NoError(t, f.Close())
}
