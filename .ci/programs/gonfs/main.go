// Command gonfs serves a directory on loopback, and sends it a NULL call.
package main

import (
	"encoding/binary"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/gonfs"
	"github.com/nfswrite/nfswrite/gonfs/tree"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	path, err := os.MkdirTemp("", "export")
	check(err)
	defer os.RemoveAll(path)
	handler, err := tree.OpenDir(path, file.Options{})
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { check(gonfs.Serve(listener, handler)) }()

	conn, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	check(conn.SetDeadline(time.Now().Add(time.Minute)))
	check(binary.Write(conn, binary.BigEndian, [11]uint32{1<<31 | 40, 7, 0, 2, 100003, 3}))
	var reply [7]uint32
	check(binary.Read(conn, binary.BigEndian, &reply))
	if reply != [7]uint32{1<<31 | 24, 7, 1} {
		log.Fatalf("the reply is %v", reply)
	}
	fmt.Println("NULL was answered")
}
