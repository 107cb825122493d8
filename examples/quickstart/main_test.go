package main

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/mem"
	"github.com/nfswrite/nfswrite/backend/writeback"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var crashLine = regexp.MustCompile(`(?m)^CRASH +dropped [1-9]\d* buffered bytes`)

func quickstart(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var out strings.Builder
	err := run(t.Context(), args, &out)
	return out.String(), err
}

func makeFile(t *testing.T, name string, size int) []byte {
	t.Helper()
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{name[0]}).Read(data)
	require.NoError(t, os.WriteFile(name, data, 0o644))
	return data
}

func requireFile(t *testing.T, name string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(name)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got), "%s has the wrong contents", name)
}

func symlink(t *testing.T, target, name string) {
	t.Helper()
	if err := os.Symlink(target, name); err != nil {
		t.Skip("no symlinks here:", err)
	}
}

func TestCopyIsWholeAfterTwoCrashesThatDropData(t *testing.T) {
	for _, size := range []int{1, 2, 3, 13, 4096, 1_000_003, 70 << 20} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Chdir(t.TempDir())
			data := makeFile(t, "src", size)
			trace, err := quickstart(t, "src", "dst")
			require.NoError(t, err)
			requireFile(t, "dst", data)
			require.Len(t, crashLine.FindAllString(trace, -1), 2, trace)
			for _, word := range []string{"WRITE", "RESEND", "COMMIT", "OK"} {
				require.Contains(t, trace, word)
			}
			require.LessOrEqual(t, strings.Count(trace, "\n"), 17, trace)
		})
	}
}

func TestCrashDropsTheBytesThatItReports(t *testing.T) {
	buffer := writeback.New(mem.New(mem.Options{}), writeback.Options{})
	vol, err := nfswrite.New(buffer, nfswrite.Options{})
	require.NoError(t, err)
	defer vol.Close(t.Context())
	f := vol.File("f")
	require.NoError(t, f.Create(t.Context()))
	var trace strings.Builder
	store := newCrashingStore(f, vol, buffer, 90, &trace)

	_, err = store.Write(t.Context(), 0, make([]byte, 10), nfswrite.Unstable)
	require.NoError(t, err)
	_, err = store.Commit(t.Context(), 0, 10)
	require.NoError(t, err)
	_, err = store.Write(t.Context(), 10, make([]byte, 20), nfswrite.Unstable)
	require.ErrorIs(t, err, nfswrite.ErrTemporary)

	require.Contains(t, trace.String(), "dropped 20 buffered bytes")
	attr, err := f.Attr(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 10, attr.Size)
}

func TestNoArgumentsCopiesTheExecutableAndLeavesNothing(t *testing.T) {
	tmp := t.TempDir()
	t.Setenv("TMPDIR", tmp)
	trace, err := quickstart(t)
	require.NoError(t, err)
	require.Len(t, crashLine.FindAllString(trace, -1), 2, trace)
	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestEmptySourceMakesAnEmptyCopy(t *testing.T) {
	t.Chdir(t.TempDir())
	makeFile(t, "src", 0)
	_, err := quickstart(t, "src", "dst")
	require.NoError(t, err)
	requireFile(t, "dst", nil)
}

func TestLongerDestinationIsReplaced(t *testing.T) {
	for _, size := range []int{0, 100} {
		t.Chdir(t.TempDir())
		data := makeFile(t, "src", size)
		makeFile(t, "dst", 5000)
		_, err := quickstart(t, "src", "dst")
		require.NoError(t, err)
		requireFile(t, "dst", data)
	}
}

func TestReadOnlySourceIsCopied(t *testing.T) {
	t.Chdir(t.TempDir())
	data := makeFile(t, "src", 100)
	require.NoError(t, os.Chmod("src", 0o444))
	_, err := quickstart(t, "src", "dst")
	require.NoError(t, err)
	requireFile(t, "dst", data)
}

func TestDestinationSymlinkIsFollowed(t *testing.T) {
	t.Chdir(t.TempDir())
	data := makeFile(t, "src", 100)
	target := filepath.Join(t.TempDir(), "target")
	makeFile(t, target, 10)
	symlink(t, target, "dst")
	_, err := quickstart(t, "src", "dst")
	require.NoError(t, err)
	requireFile(t, target, data)
}

func TestBadArgumentsAreNamedAndHarmNoFile(t *testing.T) {
	t.Chdir(t.TempDir())
	src, other := makeFile(t, "src", 100), makeFile(t, "other", 50)
	require.NoError(t, os.Mkdir("dir", 0o755))
	require.NoError(t, os.Link("src", "hard"))
	symlink(t, "src", "soft")
	symlink(t, "nowhere", "dangling")
	before, err := fs.Glob(os.DirFS("."), "*")
	require.NoError(t, err)

	for _, bad := range []struct {
		args []string
		want string
	}{
		{[]string{"src"}, "usage"},
		{[]string{"src", "other", "third"}, "usage"},
		{[]string{"missing", "other"}, "missing"},
		{[]string{"missing", "new"}, "missing"},
		{[]string{"src", "src"}, "the same file"},
		{[]string{"src", "dir/../src"}, "the same file"},
		{[]string{"src", "hard"}, "the same file"},
		{[]string{"src", "soft"}, "the same file"},
		{[]string{"soft", "src"}, "the same file"},
		{[]string{"dir", "other"}, "dir is a directory"},
		{[]string{"src", "dir"}, "dir is a directory"},
		{[]string{"src", "dangling"}, "dangling"},
		{[]string{"src", "missing/new"}, "missing"},
		{[]string{"src", "new/"}, "not a file name"},
		{[]string{"src", ""}, "not a file name"},
		{[]string{os.DevNull, "other"}, "not a regular file"},
	} {
		trace, err := quickstart(t, bad.args...)
		require.ErrorContains(t, err, bad.want, bad.args)
		require.Empty(t, trace)
		requireFile(t, "src", src)
		requireFile(t, "other", other)
	}
	after, err := fs.Glob(os.DirFS("."), "*")
	require.NoError(t, err)
	require.Equal(t, before, after)
}

func TestDifferentSumsAreAnError(t *testing.T) {
	t.Chdir(t.TempDir())
	makeFile(t, "src", 100)
	makeFile(t, "dst", 100)
	require.ErrorContains(t, compare("src", "dst", io.Discard), "differs")
}
