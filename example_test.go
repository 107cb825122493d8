package nfswrite_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/backend/mem"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	path, err := os.MkdirTemp("", "export")
	must(err)
	defer os.RemoveAll(path)

	ctx := context.Background()
	dir, err := file.OpenDir(path, file.Options{})
	must(err)
	defer dir.Close()
	vol, err := nfswrite.New(dir, nfswrite.Options{})
	must(err)

	id, err := dir.MakeFile("notes.txt", 0o644) // the id can be your file handle
	must(err)
	f := vol.File(id)

	written, err := f.Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	must(err)
	fmt.Println(written.Count, written.Committed, f.Uncommitted())

	committed, err := f.Commit(ctx, 0, 0)
	must(err)
	fmt.Println("durable:", committed.Verifier == written.Verifier)

	must(vol.Close(ctx))
	// Output:
	// 5 UNSTABLE [[0, 5)]
	// durable: true
}

func ExampleVolume_DeclareLoss() {
	ctx := context.Background()
	storage := mem.New(mem.Options{})
	vol, err := nfswrite.New(storage, nfswrite.Options{})
	must(err)
	f := vol.File("notes")
	must(f.Create(ctx))

	written, err := f.Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	must(err)
	must(vol.DeclareLoss(ctx, "simulated crash", func() error {
		storage.Crash()
		return nil
	}))
	committed, err := f.Commit(ctx, 0, 0)
	must(err)
	fmt.Println("must resend:", committed.Verifier != written.Verifier)

	must(vol.Close(ctx))
	// Output: must resend: true
}
