package mem_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
)

// A crash keeps the stable write and drops the unstable one.
func Example() {
	ctx := context.Background()
	storage := mem.New(mem.Options{})
	volume, err := nfswrite.New(storage, nfswrite.Options{})
	check(err)
	defer volume.Close(ctx)

	file := volume.File("notes")
	check(file.Create(ctx))
	_, err = file.Write(ctx, 0, []byte("kept"), nfswrite.FileSync)
	check(err)
	_, err = file.Write(ctx, 4, []byte(", lost"), nfswrite.Unstable)
	check(err)

	check(volume.DeclareLoss(ctx, "power cut", func() error {
		storage.Crash()
		return nil
	}))

	data := make([]byte, 16)
	read, err := file.Read(ctx, 0, data)
	check(err)
	fmt.Printf("%s\n", data[:read.Count])
	// Output: kept
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
