package pebble_test

import (
	"context"
	"fmt"
	"log"
	"os"

	engine "github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/pebble"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	storage, err := pebble.Open(dir, pebble.Options{})
	check(err)
	vol, err := nfswrite.New(storage, nfswrite.Options{})
	check(err)

	f := vol.File("report")
	check(f.Create(ctx))
	written, err := f.Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	check(err)
	committed, err := f.Commit(ctx, 0, 0)
	check(err)
	fmt.Println("durable:", written.Verifier == committed.Verifier)

	check(vol.Close(ctx))
	check(storage.Close())
	// Output: durable: true
}

// A volume shares a database with the caller's own keys.
func ExampleNew() {
	db, err := engine.Open("db", &engine.Options{FS: vfs.NewMem()})
	check(err)
	check(db.Set([]byte("names/report"), []byte("id-1"), engine.Sync))

	storage, err := pebble.New(db, []byte("data/"), pebble.Options{})
	check(err)
	check(storage.Create(context.Background(), "id-1"))
	attr, err := storage.Stat(context.Background(), "id-1")
	check(err)
	fmt.Println("size:", attr.Size)

	check(storage.Close())
	check(db.Close())
	// Output: size: 0
}
