//go:build linux

package load

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/nfswrite/nfswrite/e2e/internal/lab"
	"github.com/nfswrite/nfswrite/e2e/internal/v3"
)

// AllocationPerByte returns what a Go server allocates for each byte of a [Stream],
// once an earlier one has filled its pools. It serves a new directory in dir.
//
// The server runs with its garbage collector off, so all that it allocates and
// uses shows as growth of its anonymous memory.
func AllocationPerByte(ctx context.Context, program lab.Program, dir string, scale float64) (float64, error) {
	export, err := os.MkdirTemp(dir, "allocation")
	if err != nil {
		return 0, err
	}
	program.Env = slices.Concat(program.Env, []string{"GOGC=off", "GOMEMLIMIT=off"})
	server := lab.NewProcess(program, export, filepath.Join(dir, "allocation.log"))
	if err := server.Launch(); err != nil {
		return 0, err
	}
	defer server.Kill()
	root, err := server.Mount(ctx)
	if err != nil {
		return 0, err
	}
	defer root.RPC.Close()

	var kibibytes [2]int64
	for i := range kibibytes {
		if _, err := Stream.Run(ctx, []v3.File{root}, scale); err != nil {
			return 0, err
		}
		if kibibytes[i], err = server.Counter("status", "RssAnon"); err != nil {
			return 0, err
		}
	}
	return float64(max(0, kibibytes[1]-kibibytes[0])*kibibyte) / float64(StreamBytes(scale)), nil
}
