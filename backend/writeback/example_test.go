package writeback_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/backend/writeback"
)

// Unstable writes reach the inner backend at the Commit.
func Example() {
	ctx := context.Background()
	inner := mem.New(mem.Options{})
	volume, err := nfswrite.New(writeback.New(inner, writeback.Options{}), nfswrite.Options{})
	check(err)
	defer volume.Close(ctx)

	file := volume.File("notes")
	check(file.Create(ctx))
	_, err = file.Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	check(err)
	before, err := inner.Stat(ctx, "notes")
	check(err)

	_, err = file.Commit(ctx, 0, 0)
	check(err)
	after, err := inner.Stat(ctx, "notes")
	check(err)
	fmt.Println(before.Size, "bytes, then", after.Size)
	// Output: 0 bytes, then 5
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
