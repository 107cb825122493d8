package client_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/client"
)

const mib = 1 << 20

// server is one file of a real Volume in memory.
type server struct {
	t    *testing.T
	disk *mem.Backend
	vol  *nfswrite.Volume
	file nfswrite.File
	w    *client.Writer
}

func newServer(t *testing.T, disk mem.Options, volume nfswrite.Options, opts client.Options) *server {
	t.Helper()
	s := &server{t: t, disk: mem.New(disk)}
	var err error
	s.vol, err = nfswrite.New(s.disk, volume)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.vol.Close(context.Background())) })
	s.file = s.vol.File("f")
	require.NoError(t, s.file.Create(t.Context()))
	s.w, err = client.NewWriter(t.Context(), s.file, opts)
	require.NoError(t, err)
	return s
}

func (s *server) crash() error {
	return s.vol.DeclareLoss(s.t.Context(), "crash", func() error { s.disk.Crash(); return nil })
}

func (s *server) write(p []byte) {
	s.t.Helper()
	n, err := s.w.Write(p)
	require.NoError(s.t, err)
	require.Len(s.t, p, n)
}

// closeAndCheck closes the Writer, cuts the power, and reads the file.
func (s *server) closeAndCheck(want []byte) {
	s.t.Helper()
	require.NoError(s.t, s.w.Close())
	require.NoError(s.t, s.crash())
	got := make([]byte, len(want)+1)
	res, err := s.file.Read(s.t.Context(), 0, got)
	require.NoError(s.t, err)
	require.True(s.t, bytes.Equal(want, got[:res.Count]), "the file differs from what was written")
}

func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}

func TestHealthyServerGetsEachByteOnceAndOneCommit(t *testing.T) {
	s := newServer(t, mem.Options{}, nfswrite.Options{}, client.Options{})
	data := noise(8 * mib)
	s.write(data)
	s.closeAndCheck(data)
	stats := s.vol.Stats()
	require.EqualValues(t, 8, stats.UnstableWrites)
	require.EqualValues(t, len(data), stats.BytesWritten)
	require.EqualValues(t, 1, stats.Commits)
}

func TestServerWithASmallerWtmaxGetsEachByteOnce(t *testing.T) {
	s := newServer(t, mem.Options{}, nfswrite.Options{MaxWrite: 65536}, client.Options{})
	data := noise(mib)
	s.write(data)
	s.closeAndCheck(data)
	require.EqualValues(t, 16, s.vol.Stats().UnstableWrites)
	require.EqualValues(t, len(data), s.vol.Stats().BytesWritten)
}

func TestStreamLongerThanMaxBufferedIsSentOnce(t *testing.T) {
	s := newServer(t, mem.Options{}, nfswrite.Options{}, client.Options{WriteSize: 4096, MaxBuffered: 65536})
	data := noise(mib)
	s.write(data)
	require.LessOrEqual(t, s.w.BytesAllocated(), 65536)
	s.closeAndCheck(data)
	require.EqualValues(t, len(data), s.vol.Stats().BytesWritten)
	require.LessOrEqual(t, s.vol.Stats().Commits, uint64(mib/32768+1))
}

func TestEveryOneOfAHundredQuickRestartsIsNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, mem.Options{}, nfswrite.Options{}, client.Options{WriteSize: 4096})
		data := noise(100 * 4096)
		for i := range 100 {
			s.write(data[i*4096:][:4096])
			synctest.Wait()
			require.NoError(t, s.crash())
			require.NoError(t, s.w.Sync())
		}
		s.closeAndCheck(data)
		require.EqualValues(t, 2*len(data), s.vol.Stats().BytesWritten)
	})
}

func TestFileLargerThanTheFreeSpaceFailsByClose(t *testing.T) {
	s := newServer(t, mem.Options{Capacity: 2 * mib}, nfswrite.Options{}, client.Options{})
	_, _ = s.w.Write(noise(4 * mib)) // may or may not know yet
	require.ErrorIs(t, s.w.Close(), nfswrite.ErrNoSpace)
}

func TestWriteAtFromManyGoroutinesSurvivesCrashes(t *testing.T) {
	s := newServer(t, mem.Options{}, nfswrite.Options{}, client.Options{WriteSize: 100, MaxBuffered: 4000})
	const writers, chunk = 8, 128
	data := noise(512 * chunk)
	var group errgroup.Group
	for i := range writers {
		group.Go(func() (err error) {
			for at := i * chunk; at < len(data) && err == nil; at += writers * chunk {
				if _, err = s.w.WriteAt(data[at:][:chunk], int64(at)); err == nil && at%(37*chunk) == 0 {
					err = s.crash()
				}
			}
			return err
		})
	}
	require.NoError(t, group.Wait())
	s.closeAndCheck(data)
}

// sink takes every write as UNSTABLE, and holds COMMITs until open is closed.
type sink struct {
	open   chan struct{}
	writes atomic.Int64
}

func (s *sink) Write(_ context.Context, _ uint64, data []byte, _ nfswrite.Stable) (nfswrite.WriteResult, error) {
	s.writes.Add(1)
	return nfswrite.WriteResult{Count: uint32(len(data)), Verifier: v1}, nil
}

func (s *sink) Commit(context.Context, uint64, uint32) (nfswrite.CommitResult, error) {
	<-s.open
	return nfswrite.CommitResult{Verifier: v1}, nil
}

func TestTinyScatteredWritesAreBoundedByCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &sink{open: make(chan struct{})}
		w, err := client.NewWriter(t.Context(), store, client.Options{})
		require.NoError(t, err)
		const writes = client.MaxBuffers + 100
		var taken atomic.Int64
		var group errgroup.Group
		group.Go(func() error {
			for i := range int64(writes) {
				if _, err := w.WriteAt([]byte{1}, 2*i); err != nil {
					return err
				}
				taken.Add(1)
			}
			return w.Close()
		})
		synctest.Wait()
		takenAtLimit, inUse := taken.Load(), w.BytesInUse()
		close(store.open)
		require.NoError(t, group.Wait())
		require.EqualValues(t, client.MaxBuffers, takenAtLimit)
		require.Equal(t, client.MaxBuffers, inUse)
		require.EqualValues(t, writes, store.writes.Load())
	})
}

// BenchmarkWriter is the Writer's own cost for a stream, beside a bare copy.
func BenchmarkWriter(b *testing.B) {
	data := noise(4096)
	b.Run("copy", func(b *testing.B) {
		held, at := make([]byte, 32*mib), 0
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			at = (at + copy(held[at:], data)) % len(held)
		}
	})
	b.Run("Write", func(b *testing.B) {
		store := &sink{open: make(chan struct{})}
		close(store.open)
		w, err := client.NewWriter(b.Context(), store, client.Options{})
		require.NoError(b, err)
		b.SetBytes(int64(len(data)))
		b.ReportAllocs()
		for b.Loop() {
			if _, err := w.Write(data); err != nil {
				b.Fatal(err)
			}
		}
		require.NoError(b, w.Close())
	})
}
