// Command stock-gonfs serves a directory with go-nfs as published. It never syncs,
// which makes it the control that a durability test must catch.
package main

import (
	"flag"
	"log"
	"net"

	"github.com/go-git/go-billy/v5/osfs"
	nfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"
)

// handles is the cache size of go-nfs's own example. It scans the cache on every
// call, so a larger one would slow it down.
const handles = 1024

func main() {
	listen := flag.String("listen", "127.0.0.1:0", "address to listen on")
	dir := flag.String("dir", "", "directory to serve")
	flag.Parse()
	if *dir == "" {
		log.Fatal("-dir is required")
	}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	handler := helpers.NewNullAuthHandler(changeFS{osfs.New(*dir)})
	log.Fatal(nfs.Serve(listener, helpers.NewCachingHandler(handler, handles)))
}
