package file_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"log"
	"os"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/file"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A server that has ids of its own keeps each file under its id in hexadecimal.
func ExampleNew() {
	path, err := os.MkdirTemp("", "objects")
	must(err)
	defer os.RemoveAll(path)
	root, err := os.OpenRoot(path)
	must(err)
	defer root.Close()

	vol, err := nfswrite.New(file.New(func(id nfswrite.ID, flag int) (*os.File, error) {
		return root.OpenFile(hex.EncodeToString([]byte(id)), flag, 0o600)
	}, file.Options{}), nfswrite.Options{})
	must(err)

	ctx := context.Background()
	f := vol.File("42")
	must(f.Create(ctx))
	res, err := f.Write(ctx, 0, []byte("hello"), nfswrite.FileSync)
	must(err)
	fmt.Println(res.Count, res.Committed)
	must(vol.Close(ctx))
	// Output: 5 FILE_SYNC
}

// An id follows its file.
func ExampleDir() {
	path, err := os.MkdirTemp("", "export")
	must(err)
	defer os.RemoveAll(path)
	dir, err := file.OpenDir(path, file.Options{})
	must(err)
	defer dir.Close()

	id, err := dir.MakeFile("draft", 0o644)
	must(err)
	must(dir.Rename("draft", "final"))
	name, _, err := dir.Find(id)
	must(err)
	fmt.Println(name)
	// Output: final
}
