package s3_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/s3"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
)

func Example() {
	ctx := context.Background()
	// A real client comes from the SDK: config.LoadDefaultConfig, then NewFromConfig.
	client := fakestore.New().Link().Client

	storage, err := s3.Open(ctx, client, "bucket", "volumes/home", s3.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer storage.Close()
	vol, err := nfswrite.New(storage, nfswrite.Options{})
	if err != nil {
		log.Fatal(err)
	}

	file := vol.File("report")
	if err := file.Create(ctx); err != nil {
		log.Fatal(err)
	}
	written, err := file.Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	if err != nil {
		log.Fatal(err)
	}
	committed, err := file.Commit(ctx, 0, 0)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("in the bucket:", written.Verifier == committed.Verifier)

	if err := vol.Close(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: in the bucket: true
}
