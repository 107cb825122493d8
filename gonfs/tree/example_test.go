package tree_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfsd"
)

// Names in a directory, and data in an engine.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	path, err := os.MkdirTemp("", "names")
	check(err)
	defer os.RemoveAll(path)
	dir, err := tree.OpenDir(path, file.Options{})
	check(err)
	defer dir.Close()
	files, err := tree.New(dir, tree.Options{Engine: mem.New(mem.Options{})})
	check(err)

	ctx, who := context.Background(), nfsd.Credentials{}
	file, err := files.Create(ctx, who, dir.Root(), "notes", tree.NewFile{Type: nfsd.TypeRegular})
	check(err)
	_, err = files.Volume().File(file.ID).Write(ctx, 0, []byte("hello"), nfswrite.Unstable)
	check(err)
	file, err = files.Lookup(ctx, who, dir.Root(), "notes")
	check(err)
	fmt.Println(file.Attr.Size)

	check(files.Remove(ctx, who, dir.Root(), "notes"))
	_, err = files.Stat(ctx, file.ID)
	fmt.Println(nfs3.StatusOf(err))
	check(files.Volume().Close(ctx))
	// Output:
	// 5
	// NFS3ERR_STALE
}
