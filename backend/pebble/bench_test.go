package pebble

import (
	"fmt"
	"os"
	"runtime/debug"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nfswrite/nfswrite"
)

const mebibyte = 1 << 20

// sink takes writes to numbered files: a Volume, or the bare engine.
type sink struct {
	write  func(file int, offset uint64, p []byte, level nfswrite.Stable) error
	commit func() error
	close  func() error
}

func volumeSink(b *testing.B, dir string, files int) sink {
	storage, err := Open(dir, Options{})
	require.NoError(b, err)
	v, err := nfswrite.New(storage, nfswrite.Options{})
	require.NoError(b, err)
	all := make([]nfswrite.File, files)
	for i := range all {
		all[i] = v.File(nfswrite.ID(fmt.Sprintf("%017d", i)))
		require.NoError(b, all[i].Create(ctx))
	}
	return sink{
		write: func(file int, offset uint64, p []byte, level nfswrite.Stable) error {
			_, err := all[file].Write(ctx, offset, p, level)
			return err
		},
		commit: func() error { _, err := all[0].Commit(ctx, 0, 0); return err },
		close:  func() error { require.NoError(b, v.Close(ctx)); return storage.Close() },
	}
}

// bareSink has the same options, and makes each write one batch of one record.
func bareSink(b *testing.B, dir string, _ int) sink {
	opts, err := Options{}.resolve()
	require.NoError(b, err)
	db, err := pebble.Open(dir, opts.engine())
	require.NoError(b, err)
	return sink{
		write: func(file int, offset uint64, p []byte, level nfswrite.Stable) error {
			batch := db.NewBatchWithSize(len(p)+64, keepLargeBatches)
			defer batch.Close()
			var key [16]byte
			_ = batch.Set(order.AppendUint64(order.AppendUint64(key[:0], uint64(file)), offset), p, nil)
			if level == nfswrite.Unstable {
				return batch.Commit(pebble.NoSync)
			}
			return batch.Commit(pebble.Sync)
		},
		commit: func() error { return db.LogData(nil, pebble.Sync) },
		close:  db.Close,
	}
}

type sinkMaker func(b *testing.B, dir string, files int) sink

// run times work on a new database.
func run(b *testing.B, open sinkMaker, files int, work func(sink) error) time.Duration {
	dir := b.TempDir()
	s := open(b, dir, files)
	began := time.Now()
	require.NoError(b, work(s))
	took := time.Since(began)
	require.NoError(b, s.close())
	require.NoError(b, os.RemoveAll(dir))
	return took
}

// besideBare runs work on each sink in turn, and reports the ratio of their rates.
func besideBare(b *testing.B, files int, amount float64, unit string, work func(sink) error) {
	var took [2]time.Duration
	rounds := 0
	for b.Loop() {
		for turn := range 2 {
			which := (rounds + turn) % 2
			took[which] += run(b, []sinkMaker{volumeSink, bareSink}[which], files, work)
		}
		rounds++
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(amount*float64(rounds)/took[0].Seconds(), unit)
	b.ReportMetric(amount*float64(rounds)/took[1].Seconds(), "bare-"+unit)
	b.ReportMetric(took[1].Seconds()/took[0].Seconds(), "x-bare")
}

func stream(s sink, p []byte, size uint64) error {
	for offset := uint64(0); offset < size; offset += uint64(len(p)) {
		if err := s.write(0, offset, p, nfswrite.Unstable); err != nil {
			return err
		}
	}
	return nil
}

// BenchmarkStream writes 256 MiB and commits. The target is 0.8 x-bare.
func BenchmarkStream(b *testing.B) {
	p := noise(1, mebibyte)
	besideBare(b, 1, 256, "MiB/s", func(s sink) error {
		if err := stream(s, p, 256*mebibyte); err != nil {
			return err
		}
		return s.commit()
	})
}

// BenchmarkStableWriters has 64 writers of 4 KiB at FILE_SYNC. The target is 0.8 x-bare.
func BenchmarkStableWriters(b *testing.B) {
	const writers, each = 64, 256
	p := noise(1, 64*4096)
	for _, files := range []int{1, writers} {
		b.Run(fmt.Sprint("files=", files), func(b *testing.B) {
			besideBare(b, files, writers*each, "writes/s", func(s sink) error {
				var group errgroup.Group
				for writer := range writers {
					group.Go(func() (err error) {
						for i := 0; i < each && err == nil; i++ {
							err = s.write(writer%files, uint64(writer*each+i)*4096, p[i%64*4096:][:4096], nfswrite.FileSync)
						}
						return err
					})
				}
				return group.Wait()
			})
		})
	}
}

// resident counts the memory that Pebble takes outside Go's heap too.
func resident(b *testing.B) uint64 {
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		b.Skip("needs /proc")
	}
	var size, pages uint64
	_, err = fmt.Sscan(string(statm), &size, &pages)
	require.NoError(b, err)
	return pages * uint64(os.Getpagesize())
}

// BenchmarkMemory writes 2 GiB with no COMMIT, and fails if the process grows by
// more than Options states. Run it in a process of its own: memory that earlier
// benchmarks freed may be used again unseen.
func BenchmarkMemory(b *testing.B) {
	opts, err := Options{}.resolve()
	require.NoError(b, err)
	stated, p := opts.CacheBytes+5*opts.MemTableBytes, noise(1, mebibyte)
	debug.FreeOSMemory()
	before := resident(b)
	growth := func(open sinkMaker) uint64 {
		debug.FreeOSMemory()
		peak := before
		run(b, open, 1, func(s sink) error {
			write := s.write
			s.write = func(file int, offset uint64, p []byte, level nfswrite.Stable) error {
				peak = max(peak, resident(b))
				return write(file, offset, p, level)
			}
			return stream(s, p, 2<<30)
		})
		return peak - before
	}
	for b.Loop() {
		ours := growth(volumeSink)
		b.ReportMetric(float64(ours)/mebibyte, "peak-MiB")
		b.ReportMetric(float64(growth(bareSink))/mebibyte, "bare-peak-MiB")
		require.LessOrEqual(b, ours, stated)
	}
	b.ReportMetric(float64(stated)/mebibyte, "stated-MiB")
	b.ReportMetric(0, "ns/op")
}
