//go:build linux

// Command guest-flock runs a shell script under an exclusive flock, or fails at once.
// The guest's busybox has no flock.
//
//	guest-flock FILE SCRIPT
package main

import (
	"log"
	"os"
	"os/exec"
	"syscall"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: guest-flock FILE SCRIPT")
	}
	file, err := os.OpenFile(os.Args[1], os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		log.Fatal(err)
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		log.Fatal("flock: ", err)
	}
	// The script gets the locked file as descriptor 3.
	cmd := exec.Command("/bin/sh", "-ec", os.Args[2])
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdout, os.Stderr, []*os.File{file}
	if err := cmd.Run(); err != nil {
		log.Fatal(err)
	}
	if err := file.Close(); err != nil {
		log.Fatal(err)
	}
}
