package nfs4_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// What a server calls as a client opens a file, denies it to other writers, and
// writes and reads it.
func Example() {
	ctx := context.Background()
	vol, err := nfswrite.New(mem.New(mem.Options{}), nfswrite.Options{})
	check(err)
	resolve := func(_ context.Context, handle []byte) (nfsd.Object, error) {
		return nfsd.Object{ID: nfswrite.ID(handle), Type: nfsd.TypeRegular, Mode: 0o666}, nil
	}

	state, err := nfs4.NewState(nfs4.StateOptions{})
	check(err)
	state.EndGrace() // only at a first start, when nobody has anything to reclaim
	handler, err := nfs4.NewHandler(vol, nfs4.Options{Resolve: resolve, Authorize: nfsd.AuthorizeByMode, State: state})
	check(err)

	// SETCLIENTID and SETCLIENTID_CONFIRM.
	clientID, confirm, err := state.SetClientID(nfs4.Client{Name: "laptop", Principal: "1000"})
	check(err)
	check(state.ConfirmClientID(clientID, confirm, "1000"))

	// OPEN and OPEN_CONFIRM.
	owner := nfs4.Owner{Client: clientID, Name: "editor"}
	args := nfs4.OpenArgs{Owner: owner, Seqid: 1, Access: nfs4.ShareBoth, Deny: nfs4.ShareWrite}
	opened, err := state.Open(ctx, args, func() (nfs4.OpenTarget, error) {
		// Look the name up or create it, and check permissions.
		return nfs4.OpenTarget{File: "notes", Reply: []byte("notes")}, vol.File("notes").Create(ctx)
	})
	check(err)
	stateid, err := state.ConfirmOpen(ctx, nfs4.Ref{File: "notes", Stateid: opened.Stateid, Seqid: 2})
	check(err)

	// WRITE and COMMIT.
	compound := nfs4.Compound{Handle: opened.Reply.([]byte)}
	written := handler.Write(ctx, compound, nfs4.WriteArgs{Stateid: stateid, Data: []byte("hello")})
	committed := handler.Commit(ctx, compound, nfs4.CommitArgs{})
	fmt.Println(written.Status, committed.Status, written.Verifier == committed.Verifier)
	fmt.Println("anonymous:", handler.Write(ctx, compound, nfs4.WriteArgs{Data: []byte("other")}).Status)

	// READ.
	p := make([]byte, 5)
	hold, err := state.BeginIO(ctx, nfs4.IO{File: "notes", Stateid: stateid, Length: uint64(len(p)), Read: true})
	if err == nil {
		_, err = vol.File("notes").Read(ctx, 0, p)
		hold.Release()
	}
	fmt.Println(nfs4.StatusOf(err), string(p))

	check(vol.Close(ctx))
	// Output:
	// NFS4_OK NFS4_OK true
	// anonymous: NFS4ERR_LOCKED
	// NFS4_OK hello
}
