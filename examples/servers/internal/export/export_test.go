package export

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/gonfs/tree"
	"github.com/nfswrite/nfswrite/nfsd"
)

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func TestAnEngineHoldsTheDataAndTheDirectoryItsName(t *testing.T) {
	ctx, engine := t.Context(), mem.New(mem.Options{})
	var events []string
	defer func(kinds []backendKind) { backendKinds = kinds }(backendKinds)
	backendKinds = append(backendKinds, backendKind{prefix: "mem:", argument: "NAME", open: func(_ context.Context, name string) (storage, error) {
		events = append(events, "open "+name)
		return storage{engine: engine, closer: closerFunc(func() error {
			events = append(events, "close")
			return nil
		})}, nil
	}})
	config := Config{Dir: t.TempDir(), Backend: "mem:one"}
	e, err := Open(ctx, config, slog.New(slog.DiscardHandler))
	require.NoError(t, err)

	root := nfsd.Credentials{Flavor: nfsd.AuthSys}
	f, err := e.Create(ctx, root, e.Root, "f", tree.NewFile{Type: nfsd.TypeRegular})
	require.NoError(t, err)
	_, err = e.Volume().File(f.ID).Write(ctx, 0, []byte("hello"), nfswrite.FileSync)
	require.NoError(t, err)
	placeholder, err := os.ReadFile(filepath.Join(config.Dir, "f"))
	require.NoError(t, err)
	assert.Empty(t, placeholder)
	f, err = e.Lookup(ctx, root, e.Root, "f")
	require.NoError(t, err)
	assert.EqualValues(t, 5, f.Attr.Size)

	require.NoError(t, e.Remove(ctx, root, e.Root, "f"))
	_, err = engine.Open(ctx, f.ID)
	require.ErrorIs(t, err, os.ErrNotExist)
	require.NoError(t, e.Close(ctx))
	assert.Equal(t, []string{"open one", "close"}, events)
}
