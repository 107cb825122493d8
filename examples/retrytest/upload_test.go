package retrytest

import (
	"context"
	"errors"
	"testing"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfswritetest"
)

func TestUpload(t *testing.T) {
	data := nfswritetest.Data(8192)
	client := func(ctx context.Context, store nfswrite.Store) error {
		return Upload(ctx, store, data)
	}
	err := nfswritetest.Check(t, data, client, nfswritetest.Options{})
	if err != nil {
		t.Fatal(err)
	}
}

// checkWrongUpload is the same check of the client with the bug.
func checkWrongUpload(t *testing.T, opts nfswritetest.Options) error {
	data := nfswritetest.Data(8192)
	return nfswritetest.Check(t, data, func(ctx context.Context, store nfswrite.Store) error {
		return WrongUpload(ctx, store, data)
	}, opts)
}

func TestWrongUploadIsCaught(t *testing.T) {
	err := checkWrongUpload(t, nfswritetest.Options{})
	failure, ok := errors.AsType[*nfswritetest.Failure](err)
	if !ok || failure.Problem != nfswritetest.VerifierIgnored {
		t.Fatalf("got %v, want an ignored verifier", err)
	}
	t.Logf("caught, as it should be:\n%v", failure)
}
