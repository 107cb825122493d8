package mem_test

import (
	"io"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/mem"
)

var everything = []backend.Range{{End: backend.MaxSize}}

func create(t *testing.T, b *mem.Backend, id backend.ID, text string) backend.File {
	t.Helper()
	require.NoError(t, b.Create(t.Context(), id))
	f, err := b.Open(t.Context(), id)
	require.NoError(t, err)
	write(t, f, 0, text)
	return f
}

func write(t *testing.T, f backend.File, offset uint64, text string) {
	t.Helper()
	_, err := f.WriteAt(t.Context(), []byte(text), offset)
	require.NoError(t, err)
}

// contents shows zeros as dots.
func contents(t *testing.T, b *mem.Backend) string {
	t.Helper()
	f, err := b.Open(t.Context(), "f")
	require.NoError(t, err)
	p := make([]byte, 100)
	n, err := f.ReadAt(t.Context(), p, 0)
	require.Equal(t, io.EOF, err)
	return strings.ReplaceAll(string(p[:n]), "\x00", ".")
}

func TestRangedSyncMakesOnlyItsBytesDurable(t *testing.T) {
	for level, want := range map[backend.Stable]string{backend.DataSync: ".bc..f", backend.FileSync: ".bc..f.."} {
		b := mem.New(mem.Options{})
		f := create(t, b, "f", "abcdefgh")
		require.NoError(t, f.Sync(t.Context(), []backend.Range{{Start: 1, End: 3}, {Start: 5, End: 6}}, level))
		write(t, f, 1, "B")
		require.Equal(t, want, contents(t, b.Durable()))
		require.Equal(t, "aBcdefgh", contents(t, b), "Durable disturbs nothing")
		b.Crash()
		require.Equal(t, want, contents(t, b))
		write(t, f, 0, "A")
		require.Equal(t, "A"+want[1:], contents(t, b), "the open file stays usable")
	}
}

func TestOnlyFileSyncMakesTimesDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, created := mem.New(mem.Options{}), time.Now()
		f := create(t, b, "f", "a")
		time.Sleep(time.Hour)
		write(t, f, 0, "b")
		for i, want := range []time.Time{created, time.Now()} {
			require.NoError(t, f.Sync(t.Context(), everything, backend.DataSync+backend.Stable(i)))
			attr, err := b.Durable().Stat(t.Context(), "f")
			require.NoError(t, err)
			require.WithinDuration(t, want, attr.Mtime, 0)
		}
	})
}

func TestCutBytesDoNotReturnAfterACrash(t *testing.T) {
	b := mem.New(mem.Options{})
	f := create(t, b, "f", "abcdef")
	require.NoError(t, f.Sync(t.Context(), everything, backend.FileSync))
	require.NoError(t, f.SetAttr(t.Context(), backend.Update{Resize: true, Size: 2}))
	write(t, f, 4, "E")
	require.NoError(t, f.Sync(t.Context(), everything, backend.DataSync))
	b.Crash()
	require.Equal(t, "ab..E", contents(t, b))
}

func TestFullBackendTakesWhatFitsAndGetsSpaceBack(t *testing.T) {
	for name, free := range map[string]func(*mem.Backend, backend.File) error{
		"crash":  func(b *mem.Backend, _ backend.File) error { b.Crash(); return nil },
		"remove": func(b *mem.Backend, _ backend.File) error { return b.Remove(t.Context(), "other") },
		"truncate": func(_ *mem.Backend, f backend.File) error {
			return f.SetAttr(t.Context(), backend.Update{Resize: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := mem.New(mem.Options{Capacity: 8})
			other, f := create(t, b, "other", "xyz"), create(t, b, "f", "ab")
			n, err := f.WriteAt(t.Context(), []byte("ABCDEFGH"), 0)
			require.Equal(t, 5, n)
			require.ErrorIs(t, err, backend.ErrNoSpace)
			require.ErrorIs(t, err, backend.ErrHeld)
			require.NoError(t, f.Sync(t.Context(), everything, backend.FileSync))
			write(t, f, 0, "abcde")

			require.NoError(t, free(b, other))
			n, err = f.WriteAt(t.Context(), []byte("1234"), 1<<62)
			require.Equal(t, 3, n)
			require.ErrorIs(t, err, backend.ErrNoSpace)
		})
	}
}

func TestCrashKeepsNoneAllOrASeededPart(t *testing.T) {
	const text = "abcdefghijklmnopqrstuvwxyz"
	after := func(fraction float64, seed uint64) string {
		b := mem.New(mem.Options{})
		create(t, b, "other", text)
		create(t, b, "f", text)
		b.CrashKeeping(fraction, seed)
		require.Equal(t, contents(t, b), contents(t, b.Durable()))
		return contents(t, b)
	}
	require.Empty(t, after(0, 1))
	require.Equal(t, text, after(1, 1))
	outcomes := map[string]bool{}
	for seed := range uint64(20) {
		kept := after(0.5, seed)
		require.Equal(t, kept, after(0.5, seed))
		require.Regexp(t, "^"+kept, text)
		outcomes[kept] = true
	}
	require.Greater(t, len(outcomes), 10)
}

func TestMisuseIsAnError(t *testing.T) {
	b := mem.New(mem.Options{})
	f := create(t, b, "f", "a")
	_, err := f.WriteAt(t.Context(), []byte("ab"), backend.MaxSize-1)
	require.ErrorIs(t, err, backend.ErrTooBig)
	require.NoError(t, b.Remove(t.Context(), "f"))
	_, err = f.WriteAt(t.Context(), []byte("a"), 0)
	require.ErrorIs(t, err, backend.ErrStale)
	require.NoError(t, f.Close())
	require.ErrorIs(t, f.Sync(t.Context(), nil, backend.FileSync), fs.ErrClosed)
}
