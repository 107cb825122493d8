package s3

import (
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
	"github.com/nfswrite/nfswrite/backend/s3/internal/format"
)

var newFixture = flag.String("fixture", "", "write a volume in the current format to this new `directory`")

var fixtureTime = time.Date(1969, 7, 20, 20, 17, 40, 123, time.UTC)

// fixture is a volume that every later release must open. It is never rewritten.
const fixture = "testdata/v1"

func loadFixture(t *testing.T) *fakestore.Store {
	store, dir := fakestore.New(), os.DirFS(fixture)
	require.NoError(t, fs.WalkDir(dir, ".", func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		body, err := fs.ReadFile(dir, key)
		store.Put(prefix+"/"+key, body)
		return err
	}))
	return store
}

// buildFixture leaves every kind of object, and every operation after the checkpoint.
func buildFixture(t *testing.T, store *fakestore.Store) {
	s := start(t, store)
	s.commit("blocks", 0, random(1, 20*kib))
	s.commit("\x00sparse\xff", 0, []byte("overwritten"))
	s.commit("\x00sparse\xff", 0, []byte("OVERWRITTEN"))
	synctest.Wait()
	s = start(t, store)
	require.NoError(t, s.file("blocks").SetAttr(ctx, backend.Update{Resize: true, Size: 18 * kib}))
	s.write("blocks", 19*kib, []byte("end"))
	require.NoError(t, s.file("blocks").SetAttr(ctx, backend.Update{Atime: fixtureTime, Mtime: fixtureTime}))
	require.NoError(t, s.sync("blocks"))
	require.NoError(t, s.Create(ctx, "removed"))
	require.NoError(t, s.Remove(ctx, "removed"))
	require.NoError(t, s.Collect(ctx))
}

func checkFixture(t *testing.T, store *fakestore.Store) {
	s := start(t, store)
	s.requireHas("blocks", slices.Concat(random(1, 18*kib), make([]byte, kib), []byte("end")))
	s.requireHas("\x00sparse\xff", []byte("OVERWRITTEN"))
	attr, err := s.Stat(ctx, "blocks")
	require.NoError(t, err)
	assert.Equal(t, fixtureTime, attr.Mtime.UTC())
	assert.Equal(t, fixtureTime, attr.Atime.UTC())
	_, err = s.Open(ctx, "removed")
	require.ErrorIs(t, err, backend.ErrStale)
}

func TestFixtureOpens(t *testing.T) { checkFixture(t, loadFixture(t)) }

func TestFixtureCanBeBuiltAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		buildFixture(t, store)
		if *newFixture != "" {
			require.NoDirExists(t, *newFixture)
			for key, body := range store.Contents("") {
				path := filepath.Join(*newFixture, key[len(prefix):])
				require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
				require.NoError(t, os.WriteFile(path, body, 0o644))
			}
		}
		checkFixture(t, store)
	})
}

func TestUnknownVersionIsRefusedAndNothingTouched(t *testing.T) {
	for _, dir := range []string{format.MarkerKey, format.CheckpointDir, format.LogDir} {
		store := loadFixture(t)
		keys := store.Keys(prefix + "/" + dir)
		key := keys[len(keys)-1]
		body := store.Get(key)
		body[len("NFSW3")+1]++
		store.Put(key, body)

		link := store.Link()
		link.SetHook(func(r *request) answer {
			assert.Contains(t, []string{"GET", "LIST"}, r.Op)
			return r.Send()
		})
		_, err := tryStart(t, link, small)
		require.ErrorIs(t, err, ErrUnknownVersion)
		require.ErrorContains(t, err, key+": unknown format version 2")
	}
}
