// Command pebble makes a stable write to a Pebble database.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/pebble"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	ctx := context.Background()
	path, err := os.MkdirTemp("", "db")
	check(err)
	defer os.RemoveAll(path)
	storage, err := pebble.Open(path, pebble.Options{})
	check(err)
	vol, err := nfswrite.New(storage, nfswrite.Options{})
	check(err)
	check(vol.File("f").Create(ctx))
	res, err := vol.File("f").Write(ctx, 0, []byte("hello"), nfswrite.FileSync)
	check(err)
	check(vol.Close(ctx))
	check(storage.Close())
	fmt.Println(res.Count, "bytes at", res.Committed)
}
