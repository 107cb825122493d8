//go:build !linux

package tree

import "os"

func dropCache(uintptr) error { return nil }

func syncAll(_ *os.Root, otherwise error) error { return otherwise }
