// Command nfs4 serves a directory over NFSv4.0, as "/".
//
//	go run ./examples/servers/nfs4 -listen 127.0.0.1:12049 -dir DIR
//
// To learn how to embed the library, read server.go, data.go, open.go and lock.go.
// The rest is what a server brings itself: RPC, COMPOUND, names and attributes.
package main

import "github.com/nfswrite/nfswrite/examples/servers/internal/export"

func main() {
	export.Main(export.Protocol{
		Name:         "nfs4",
		MountOptions: "vers=4.0,proto=tcp,port=PORT",
		NewServer: func(e *export.Export) (export.Server, error) {
			s, err := newServer(e)
			if err != nil {
				return nil, err
			}
			return newTransport(s), nil
		},
	})
}
