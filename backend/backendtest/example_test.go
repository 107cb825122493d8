package backendtest_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
	"github.com/nfswrite/nfswrite/backend/mem"
)

func ExampleTestBackend() {
	storage := mem.New(mem.Options{})
	err := backendtest.TestBackend(backendtest.Harness{
		Backend: storage,
		Crash: func() (backend.Backend, error) {
			storage.Crash()
			return storage, nil
		},
	})
	fmt.Println(err)
	// Output: <nil>
}

// A backend whose every Sync fails.
func ExampleInject() {
	failing := backendtest.Inject(mem.New(mem.Options{}), backendtest.Hooks{
		Before: func(_ context.Context, call backendtest.Call) error {
			if call.Op == backendtest.OpSync {
				return errors.New("the disk is on fire")
			}
			return nil
		},
	})
	ctx := context.Background()
	volume, err := nfswrite.New(failing, nfswrite.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer volume.Close(ctx)

	file := volume.File("notes")
	if err := file.Create(ctx); err != nil {
		log.Fatal(err)
	}
	_, err = file.Write(ctx, 0, []byte("hello"), nfswrite.FileSync)
	fmt.Println(err)
	// Output: uncommitted data may be lost: the disk is on fire
}
