package writeback_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
	"github.com/nfswrite/nfswrite/backend/writeback"
)

// slowDevice takes 10 MiB/s of writes, first come first served, for the files whose
// ids start with "slow". Other files cost nothing.
type slowDevice struct {
	mu     sync.Mutex
	freeAt time.Time
	bytes  atomic.Uint64
}

func (d *slowDevice) before(ctx context.Context, c backendtest.Call) error {
	if c.Op != backendtest.OpWrite || !strings.HasPrefix(string(c.ID), "slow") {
		return nil
	}
	d.mu.Lock()
	d.freeAt = time.Now().Add(max(time.Until(d.freeAt), 0) + time.Duration(c.Range.Len())*time.Second/(10<<20))
	wait := time.Until(d.freeAt)
	d.mu.Unlock()
	defer d.bytes.Add(c.Range.Len())
	return backendtest.Delay(ctx, wait)
}

// waits is how long the writes of one kind took.
type waits struct {
	mu   sync.Mutex
	took []time.Duration
}

// write writes until ctx ends. The write that it cuts short counts too.
func (w *waits) write(ctx context.Context, f nfswrite.File, offset uint64, data []byte, pause time.Duration) {
	for ; ctx.Err() == nil; offset += uint64(len(data)) {
		began := time.Now()
		if _, err := f.Write(ctx, offset, data, nfswrite.Unstable); err != nil && ctx.Err() == nil {
			panic(err)
		}
		w.mu.Lock()
		w.took = append(w.took, time.Since(began))
		w.mu.Unlock()
		_ = backendtest.Delay(ctx, pause)
	}
}

func (w *waits) report(b *testing.B, kind string) {
	slices.Sort(w.took)
	b.ReportMetric(float64(len(w.took)), kind+"-writes")
	b.ReportMetric(w.took[len(w.took)/2].Seconds()*1e3, kind+"-median-ms")
	b.ReportMetric(w.took[len(w.took)-1].Seconds()*1e3, kind+"-worst-ms")
}

// For 30 seconds, 120 writers of 1 MiB and 8 of 4 KiB meet a budget of 64 MiB. With
// one slow file, the other eight write 1 MiB to files on a fast device.
func BenchmarkSlowBackend(b *testing.B) {
	const budget, large = 64 << 20, 1 << 20
	for _, c := range []struct {
		name, others     string
		files, otherSize int
	}{
		{"all slow", "slow-small", 120, 4 << 10},
		{"one slow file", "fast", 1, large},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				var device slowDevice
				inner := backendtest.Inject(&sink{}, backendtest.Hooks{Before: device.before})
				volume, err := nfswrite.New(writeback.New(inner, writeback.Options{}), nfswrite.Options{MaxUncommittedBytes: budget})
				require.NoError(b, err)
				data, base := make([]byte, large), liveHeap()
				running, stop := context.WithTimeout(ctx, 30*time.Second)
				var writers sync.WaitGroup
				var larges, others waits
				for i := range 120 {
					f := volume.File(backend.ID(fmt.Sprint("slow", i%c.files)))
					writers.Go(func() { larges.write(running, f, uint64(i)<<40, data, 0) })
				}
				for i := range 8 {
					f := volume.File(backend.ID(fmt.Sprint(c.others, i)))
					writers.Go(func() { others.write(running, f, 0, data[:c.otherSize], 20*time.Millisecond) })
				}
				var peak float64
				for backendtest.Delay(running, 250*time.Millisecond) == nil {
					peak = max(peak, liveHeap()-base)
				}
				stop()
				writers.Wait()
				b.ReportMetric(peak/budget, "heap/budget")
				b.ReportMetric(float64(device.bytes.Load())/30/(1<<20), "device-MiB/s")
				larges.report(b, "large")
				others.report(b, "other")
				require.NoError(b, volume.Close(ctx))
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
