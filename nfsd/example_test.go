package nfsd_test

import (
	"context"
	"fmt"

	"github.com/nfswrite/nfswrite/nfsd"
)

func ExampleAuthorizeByMode() {
	file := nfsd.Object{ID: "notes", Type: nfsd.TypeRegular, Mode: 0o444, UID: 1000}
	for _, uid := range []uint32{1000, 1001} {
		who := nfsd.Credentials{Flavor: nfsd.AuthSys, UID: uid}
		fmt.Println(uid, nfsd.AuthorizeByMode(context.Background(), nfsd.Request{Credentials: who, Object: file}))
	}
	// Output:
	// 1000 <nil>
	// 1001 permission denied
}
