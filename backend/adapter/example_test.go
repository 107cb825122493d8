package adapter_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/adapter"
)

// ramDisk stands in for a block device.
type ramDisk []byte

func (d ramDisk) ReadAt(p []byte, offset int64) (int, error)  { return copy(p, d[offset:]), nil }
func (d ramDisk) WriteAt(p []byte, offset int64) (int, error) { return copy(d[offset:], p), nil }
func (d ramDisk) Sync() error                                 { fmt.Println("sync"); return nil }

func ExampleSingle() {
	disk := make(ramDisk, 1<<20)
	volume, err := nfswrite.New(adapter.Single("disk", disk, adapter.Options{FixedSize: 1 << 20}), nfswrite.Options{})
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	defer volume.Close(ctx)

	res, err := volume.File("disk").Write(ctx, 0, []byte("boot"), nfswrite.FileSync)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %v\n", disk[:res.Count], res.Committed)
	// Output:
	// sync
	// boot FILE_SYNC
}
