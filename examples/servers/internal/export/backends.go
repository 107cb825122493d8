package export

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/nfswrite/nfswrite/backend"
)

// storage is what a value of -backend stands for.
type storage struct {
	// engine, if set, holds the data. The files in -dir are then empty placeholders.
	engine backend.Backend
	// closer, if set, is closed after the Volume.
	closer io.Closer
	// buffered puts the write-back buffer on top.
	buffered bool
}

// backendKind is a value of -backend: prefix, then an argument if it names one.
type backendKind struct {
	prefix, argument string
	open             func(ctx context.Context, argument string) (storage, error)
}

var backendKinds = []backendKind{
	{prefix: "file", open: func(context.Context, string) (storage, error) { return storage{}, nil }},
	{prefix: "writeback", open: func(context.Context, string) (storage, error) { return storage{buffered: true}, nil }},
	pebbleKind,
	s3Kind,
}

func backendNames() (names []string) {
	for _, kind := range backendKinds {
		names = append(names, kind.prefix+kind.argument)
	}
	return names
}

func findBackend(value string) (backendKind, string, error) {
	for _, kind := range backendKinds {
		if argument, ok := strings.CutPrefix(value, kind.prefix); ok && (argument == "") == (kind.argument == "") {
			return kind, argument, nil
		}
	}
	return backendKind{}, "", fmt.Errorf("unknown -backend %q: use one of %s", value, strings.Join(backendNames(), ", "))
}
