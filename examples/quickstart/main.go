// Quickstart copies a file the way an NFS client and server would, and crashes
// the server twice on the way. The copy is whole all the same.
//
//	go run ./examples/quickstart [SRC DST]
//
// With no arguments it copies its own executable into a temporary folder.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/backend/writeback"
	"github.com/nfswrite/nfswrite/client"
)

func main() {
	if err := run(context.Background(), os.Args[1:], os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "quickstart:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	if len(args) == 0 {
		self, err := os.Executable()
		if err != nil {
			return err
		}
		tmp, err := os.MkdirTemp("", "quickstart")
		if err != nil {
			return err
		}
		defer os.RemoveAll(tmp)
		args = []string{self, filepath.Join(tmp, "copy")}
	}
	if len(args) != 2 {
		return errors.New("usage: quickstart [SRC DST]")
	}

	info, dst, err := checkPaths(args[0], args[1])
	if err != nil {
		return err
	}
	src, err := os.Open(args[0])
	if err != nil {
		return err
	}
	defer src.Close()

	fmt.Fprintf(out, "Copying %s (%d bytes) to %s\n\n", args[0], info.Size(), dst)
	if err := copyFile(ctx, src, info, dst, out); err != nil {
		return fmt.Errorf("copy to %s: %w", dst, err)
	}
	return compare(args[0], dst, out)
}

func copyFile(ctx context.Context, src io.Reader, info fs.FileInfo, dst string, out io.Writer) (err error) {
	// The server: a Volume, on a write-back buffer, on the files of a directory.
	dir, err := file.OpenDir(filepath.Dir(dst), file.Options{})
	if err != nil {
		return err
	}
	defer dir.Close()
	buffer := writeback.New(dir, writeback.Options{})
	vol, err := nfswrite.New(buffer, nfswrite.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, vol.Close(ctx)) }()

	id, err := dir.MakeFile(filepath.Base(dst), info.Mode().Perm())
	if err != nil {
		return err
	}
	f := vol.File(id)
	if _, err := f.Truncate(ctx, 0); err != nil {
		return err
	}

	// A Writer could take f itself. This Store adds the crashes and the trace.
	store := newCrashingStore(f, vol, buffer, info.Size(), out)
	defer store.printTally()

	// The client, with writes small enough that a small file takes several.
	w, err := client.NewWriter(ctx, store, client.Options{WriteSize: int(min(info.Size()/12+1, 1<<20))})
	if err != nil {
		return err
	}
	if _, err := io.Copy(w, src); err != nil {
		_ = w.Close()
		return err
	}
	return w.Close() // nil only if every byte is durable
}
