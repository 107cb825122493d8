//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfswrite/nfswrite/e2e/internal/lab"
	"github.com/nfswrite/nfswrite/e2e/internal/load"
	"github.com/nfswrite/nfswrite/e2e/internal/v3"
)

// hang is how long one run may take.
const hang = 10 * time.Minute

// bench is the running servers.
type bench struct {
	config
	dir       string
	processes map[string]*lab.Process
	roots     map[string][]v3.File
}

func run(ctx context.Context, c config) error {
	if !lab.Active() {
		return errors.New(`start it with "e2e/run bench"`)
	}
	if c.chart != "" {
		if _, err := os.Stat(filepath.Dir(c.chart)); err != nil {
			return fmt.Errorf("-chart: %w", err)
		}
	}
	b := &bench{config: c, dir: os.TempDir(), processes: map[string]*lab.Process{}, roots: map[string][]v3.File{}}
	var disk unix.Statfs_t
	if err := unix.Statfs(b.dir, &disk); err != nil {
		return err
	}
	if disk.Type == unix.TMPFS_MAGIC {
		return fmt.Errorf("%s is in memory, where a sync costs nothing: set TMPDIR to a directory on a disk", b.dir)
	}
	defer b.stop()
	for _, server := range c.servers {
		if err := b.start(ctx, server); err != nil {
			return fmt.Errorf("%s: %w", server, err)
		}
	}

	var results []result
	for _, w := range c.workloads {
		r, err := b.measure(ctx, w)
		if err != nil {
			return err
		}
		results = append(results, r)
	}
	fmt.Printf("\n%s; cores: %d\n\n%s", c.conditions(), runtime.NumCPU(), table(results))
	if c.chart != "" {
		if err := os.WriteFile(c.chart, []byte(chart(results, c.conditions())), 0o644); err != nil {
			return err
		}
	}
	if c.workloads[0].Name != load.Stream.Name || c.servers[0] != ours {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, hang)
	defer cancel()
	// Always at full scale, where the growth of a pool is small beside the stream.
	perByte, err := load.AllocationPerByte(ctx, c.program(ours), b.dir, 1)
	if err != nil {
		return err
	}
	fmt.Printf("\nnfswrite allocates %.4f bytes for each byte of the stream\n", perByte)
	return nil
}

func (b *bench) start(ctx context.Context, server string) error {
	if server == plain {
		return nil
	}
	export := filepath.Join(b.dir, server)
	if err := os.Mkdir(export, 0o755); err != nil {
		return err
	}
	process := lab.NewProcess(b.program(server), export, export+".log")
	b.processes[server] = process
	if err := process.Launch(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, hang)
	defer cancel()
	for range b.connections {
		root, err := process.Mount(ctx)
		if err != nil {
			return err
		}
		b.roots[server] = append(b.roots[server], root)
		if _, err := root.Getattr(ctx); err != nil { // connects
			return err
		}
	}
	return nil
}

func (b *bench) stop() {
	for _, process := range b.processes {
		process.Kill()
	}
}

func (b *bench) measure(ctx context.Context, w load.Workload) (result, error) {
	r := result{Workload: w, servers: b.entrants(w), figures: map[string][]float64{}}
	// A short run that does not count lets each server grow its threads and pools.
	for _, server := range r.servers {
		if _, err := b.once(ctx, w, server, b.scale/8); err != nil {
			return r, err
		}
	}
	for round := range b.rounds {
		for _, server := range order(r.servers, round) {
			figure, err := b.once(ctx, w, server, b.scale)
			if err != nil {
				return r, err
			}
			r.figures[server] = append(r.figures[server], figure)
			fmt.Fprintf(os.Stderr, "%-6s  round %d/%d  %-8s  %8s %s\n", w.Name, round+1, b.rounds, server, number(figure), w.Unit)
		}
	}
	return r, nil
}

// order reverses every second round and then moves on by one, so that no server
// keeps its place or the one before it.
func order(servers []string, round int) []string {
	first := round / 2 % len(servers)
	turn := slices.Concat(servers[first:], servers[:first])
	if round%2 == 1 {
		slices.Reverse(turn)
	}
	return turn
}

func (b *bench) once(ctx context.Context, w load.Workload, server string, scale float64) (float64, error) {
	if err := b.settle(); err != nil {
		return 0, err
	}
	if server == plain {
		return load.PlainStream(b.dir, scale)
	}
	ctx, cancel := context.WithTimeout(ctx, hang)
	defer cancel()
	figure, err := w.Run(ctx, b.roots[server], scale)
	if err != nil {
		return 0, fmt.Errorf("%s on %s: %w\n%s", w.Name, server, err, b.processes[server].Log())
	}
	return figure, nil
}

// settle keeps one run from paying for what the last left behind.
func (b *bench) settle() error {
	dir, err := os.Open(b.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := unix.Syncfs(int(dir.Fd())); err != nil {
		return fmt.Errorf("sync %s: %w", b.dir, err)
	}
	runtime.GC()
	time.Sleep(200 * time.Millisecond) // freed blocks are discarded after the sync has returned
	return nil
}
