//go:build linux

package e2e_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/e2e/internal/lab"
	"github.com/nfswrite/nfswrite/e2e/internal/v4"
)

// BenchmarkNFS4Stream sends 256 MiB in 1 MiB UNSTABLE writes, 16 in flight, and then
// COMMIT, to the example and to NFS-Ganesha in alternating order. It reports medians.
//
//	e2e/run -run '^$' -bench NFS4Stream -benchtime 5x
func BenchmarkNFS4Stream(b *testing.B) {
	const mebibytes = 256
	var roots [2]v4.File
	for i, program := range []lab.Program{nfs4Server("file"), lab.Ganesha()} {
		dir := lab.TempDir(b)
		var disk unix.Statfs_t
		require.NoError(b, unix.Statfs(dir, &disk))
		require.NotEqualValues(b, unix.TMPFS_MAGIC, disk.Type, "%s is in memory: set TMPDIR to a directory on a disk", dir)
		roots[i] = mount4(b, lab.Start(b, program, dir))
		stream4(b, roots[i], mebibytes/8) // to warm up
	}
	var rates [2][]float64
	for round := 0; b.Loop(); round++ {
		for _, i := range []int{round % 2, 1 - round%2} {
			rates[i] = append(rates[i], stream4(b, roots[i], mebibytes))
		}
	}
	median := func(figures []float64) float64 { return slices.Sorted(slices.Values(figures))[len(figures)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(rates[0]), "nfswrite-MiB/s")
	b.ReportMetric(median(rates[1]), "ganesha-MiB/s")
	b.ReportMetric(median(rates[0])/median(rates[1]), "ratio")
}

// stream4 writes a fresh file on a synced disk, removes it, and returns MiB/s. It
// checks each count, and each verifier against the COMMIT's.
func stream4(b *testing.B, root v4.File, mebibytes int) float64 {
	unix.Sync()
	// A new client each time, as the other server's turn may outlast a lease.
	ctx, data := lab.Context(b), lab.Data(1, mebibyte)
	fresh, err := v4.Mount(ctx, root.RPC, "/")
	require.NoError(b, err)
	root.Client = fresh.Client
	file, err := root.Create(ctx, "stream", 0o644)
	require.NoError(b, err)

	var writers errgroup.Group
	writers.SetLimit(16)
	replies, began := make([]nfswrite.WriteResult, mebibytes), time.Now()
	for i := range replies {
		writers.Go(func() (err error) {
			replies[i], err = file.Write(ctx, uint64(i)*mebibyte, data, nfswrite.Unstable)
			return err
		})
	}
	require.NoError(b, writers.Wait())
	committed, err := file.Commit(ctx, 0, 0)
	took := time.Since(began)
	require.NoError(b, err)
	for _, reply := range replies {
		require.EqualValues(b, mebibyte, reply.Count)
		require.Equal(b, committed.Verifier, reply.Verifier)
	}
	require.NoError(b, file.Close(ctx))
	require.NoError(b, root.Remove(ctx, "stream"))
	return float64(mebibytes) / took.Seconds()
}
