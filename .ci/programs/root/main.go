// Command root writes a file through the client's half and a Volume.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/client"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	storage := mem.New(mem.Options{})
	vol, err := nfswrite.New(storage, nfswrite.Options{})
	if err != nil {
		return err
	}
	if err := vol.File("f").Create(ctx); err != nil {
		return err
	}
	w, err := client.NewWriter(ctx, vol.File("f"), client.Options{})
	if err != nil {
		return err
	}
	if _, err := fmt.Fprint(w, "hello"); err != nil {
		return err
	}
	if err := w.Close(); err != nil {
		return err
	}
	attr, err := storage.Durable().Stat(ctx, "f")
	if err != nil || attr.Size != 5 {
		return fmt.Errorf("%d bytes are durable, want 5: %v", attr.Size, err)
	}
	fmt.Println("5 bytes are durable")
	return vol.Close(ctx)
}
