package s3

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
)

func TestMain(m *testing.M) {
	if err := os.Setenv("AWS_EC2_METADATA_DISABLED", "true"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

const (
	kib = 1 << 10
	mib = 1 << 20

	prefix = "vol"
)

var (
	ctx = context.Background()
	// small has objects of 64 KiB, and leaves collection to the test.
	small = tuning{objectSize: 64 * kib, collectEvery: 1000 * time.Hour}
)

type (
	request = fakestore.Request
	answer  = fakestore.Answer
)

// inBubble runs a test with a fake clock and an empty store.
func inBubble(t *testing.T, test func(*testing.T, *fakestore.Store)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, fakestore.New()) })
}

// server is an owner of the volume, with shorthands that must succeed.
type server struct {
	*Backend
	*fakestore.Link
	t require.TestingT
}

func tryStart(t require.TestingT, link *fakestore.Link, tune tuning) (*server, error) {
	b, err := open(ctx, link.Client, fakestore.Bucket, prefix, Options{}, tune)
	return &server{Backend: b, Link: link, t: t}, err
}

func startTuned(t testing.TB, link *fakestore.Link, tune tuning) *server {
	t.Helper()
	s, err := tryStart(t, link, tune)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func start(t testing.TB, store *fakestore.Store) *server {
	t.Helper()
	return startTuned(t, store.Link(), small)
}

// volume returns a Volume over s.
func (s *server) volume(t testing.TB, opts nfswrite.Options) *nfswrite.Volume {
	v, err := nfswrite.New(s.Backend, opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = v.Close(ctx) }) // some tests leave it unable to flush
	return v
}

// file returns the one open File for id, having created it if need be.
func (s *server) file(id backend.ID) backend.File {
	if f := s.openFile(id); f != nil {
		return f
	}
	if _, err := s.Stat(ctx, id); err != nil {
		require.NoError(s.t, s.Create(ctx, id))
	}
	f, err := s.Open(ctx, id)
	require.NoError(s.t, err)
	return f
}

func (s *server) write(id backend.ID, offset uint64, data []byte) {
	_, err := s.file(id).WriteAt(ctx, data, offset)
	require.NoError(s.t, err)
}

func (s *server) sync(id backend.ID) error { return s.file(id).Sync(ctx, nil, backend.FileSync) }

func (s *server) commit(id backend.ID, offset uint64, data []byte) {
	s.write(id, offset, data)
	require.NoError(s.t, s.sync(id))
}

func (s *server) tryRead(id backend.ID) ([]byte, error) {
	attr, err := s.Stat(ctx, id)
	if err != nil {
		return nil, err
	}
	data := bytes.Repeat([]byte{0xEE}, int(attr.Size)+1)
	n, err := s.file(id).ReadAt(ctx, data, 0)
	if err == io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
		err = nil
	}
	return data[:n], err
}

func (s *server) requireHas(id backend.ID, want []byte) {
	got, err := s.tryRead(id)
	require.NoError(s.t, err)
	require.Len(s.t, got, len(want), "size of %q", id)
	require.True(s.t, bytes.Equal(want, got), "contents of %q", id)
}

// on applies hook to each op on a key that contains part.
func on(op, part string, hook fakestore.Hook) fakestore.Hook {
	return func(r *request) answer {
		if r.Is(op, part) {
			return hook(r)
		}
		return r.Send()
	}
}

// once applies hook to the first request only.
func once(hook fakestore.Hook) fakestore.Hook {
	var first sync.Once
	return func(r *request) answer {
		chosen := (*request).Send
		first.Do(func() { chosen = hook })
		return chosen(r)
	}
}

func broken(r *request) answer { return r.Break() }

func refusing(status int, code string) fakestore.Hook {
	return func(*request) answer { return fakestore.Refuse(status, code) }
}

func delayed(d time.Duration) fakestore.Hook {
	return func(r *request) answer {
		time.Sleep(d)
		return r.Send()
	}
}

// pauseAt holds back the first op on a key that contains part, until resume.
func pauseAt(t *testing.T, link *fakestore.Link, op, part string) (resume func()) {
	gate := make(chan struct{})
	link.SetHook(on(op, part, once(func(r *request) answer {
		<-gate
		return r.Send()
	})))
	resume = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(resume)
	return resume
}

// untilBlocked starts call, and returns once the whole bubble is blocked with
// call still under way.
func untilBlocked(t *testing.T, call func() error) <-chan error {
	t.Helper()
	result := make(chan error, 1)
	go func() { result <- call() }()
	synctest.Wait()
	require.Empty(t, result, "the call did not block")
	return result
}

func random(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

func storedBytes(store *fakestore.Store, dir string) (total int) {
	for _, body := range store.Contents(prefix + "/" + dir) {
		total += len(body)
	}
	return total
}

// settledKeys returns all keys, once the bubble's requests have ended.
func settledKeys(store *fakestore.Store) []string {
	synctest.Wait()
	return store.Keys("")
}
