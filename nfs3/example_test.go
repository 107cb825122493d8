package nfs3_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/client"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

// A server's dispatch and a client's Store, joined by a function call in place of
// a connection.
func Example() {
	ctx := context.Background()
	vol, err := nfswrite.New(mem.New(mem.Options{}), nfswrite.Options{})
	if err != nil {
		log.Fatal(err)
	}
	if err := vol.File("file-1").Create(ctx); err != nil {
		log.Fatal(err)
	}
	objects := map[string]nfsd.Object{
		"handle-1": {ID: "file-1", Type: nfsd.TypeRegular, Mode: 0o644, Nlink: 1, UID: 1000, FileID: 1},
	}

	handler, err := nfs3.NewHandler(vol, nfs3.Options{
		Resolve: func(_ context.Context, handle []byte) (nfsd.Object, error) {
			object, ok := objects[string(handle)]
			if !ok {
				return object, nfswrite.ErrStale
			}
			return object, nil
		},
		Authorize: nfsd.AuthorizeByMode,
	})
	if err != nil {
		log.Fatal(err)
	}

	dispatch := func(ctx context.Context, reply []byte, who nfsd.Credentials, proc uint32, args []byte) ([]byte, error) {
		switch proc {
		case nfs3.ProcWrite:
			return handler.AppendWrite(ctx, reply, who, args) // an error is GARBAGE_ARGS
		case nfs3.ProcCommit:
			return handler.AppendCommit(ctx, reply, who, args)
		}
		return reply, errors.ErrUnsupported // the server's own procedures go here
	}

	call := func(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
		return dispatch(ctx, nil, nfsd.Credentials{Flavor: nfsd.AuthSys, UID: 1000}, proc, args)
	}
	w, err := client.NewWriter(ctx, nfs3.NewStore(call, []byte("handle-1")), client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	_, err = io.WriteString(w, "hello")
	fmt.Println("durable:", errors.Join(err, w.Close()) == nil)

	attr, err := handler.Attr(ctx, objects["handle-1"])
	fmt.Println(nfs3.StatusOf(err), attr.Size, len(attr.Append(nil)))

	if err := vol.Close(ctx); err != nil {
		log.Fatal(err)
	}
	// Output:
	// durable: true
	// NFS3_OK 5 84
}
