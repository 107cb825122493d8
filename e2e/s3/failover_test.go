//go:build linux

package s3_test

import (
	"bufio"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
	"github.com/nfswrite/nfswrite/backend/s3"
	"github.com/nfswrite/nfswrite/e2e/internal/lab"
)

func TestS3Conformance(t *testing.T) {
	l := connect(startStore(t))
	o := l.open(t, "vol")
	require.NoError(t, backendtest.TestBackend(backendtest.Harness{
		Backend:         o.backend,
		SizeFollowsData: true,
		Crash: func() (_ backend.Backend, err error) {
			o.crash()
			o, err = l.tryOpen("vol")
			return o.backend, err
		},
	}))
	defer o.crash()
	require.NoError(t, o.backend.Collect(ctx))
}

func TestS3OpenNamesWhyItFails(t *testing.T) {
	store := startStore(t)
	_, err := s3.Open(ctx, connect(store).client, "absent", "vol", s3.Options{})
	require.ErrorContains(t, err, "the bucket does not exist")
	for _, keys := range [][2]string{{"wrong", secretKey}, {accessKey, "wrong"}} {
		_, err = newLink(store.Addr(), keys[0], keys[1]).tryOpen("vol")
		require.ErrorContains(t, err, "wrong keys")
	}
}

func TestS3DamagedObjectIsNamed(t *testing.T) {
	store := startStore(t)
	f := connect(store).open(t, "vol").create(t, "f")
	require.NoError(t, writeAndCommit(f, 0, lab.Data(1, 100*kib)))
	paths, err := filepath.Glob(filepath.Join(store.Dir, bucket, "vol", "data", "*"))
	require.NoError(t, err)
	require.Len(t, paths, 1)
	for _, damage := range []func() error{
		func() error { return os.WriteFile(paths[0], make([]byte, 200*kib), 0o644) },
		func() error { return os.Truncate(paths[0], 90*kib) },
		func() error { return os.Truncate(paths[0], kib) },
		func() error { return os.Remove(paths[0]) },
	} {
		require.NoError(t, damage())
		_, err := f.Read(ctx, 88*kib, make([]byte, 4*kib))
		require.ErrorIs(t, err, s3.ErrDamaged)
		require.ErrorContains(t, err, filepath.Base(paths[0]))
	}
}

// Each server takes the prefix again whenever it is fenced. All append to one
// file, so two owners at once would overwrite each other's acknowledged records.
func TestS3ServersRacingForOnePrefixLoseNothing(t *testing.T) {
	const takeovers = 15
	store := startStore(t)
	var (
		mu           sync.Mutex
		acknowledged = map[uint64]string{}
		fenced       int
		servers      sync.WaitGroup
	)
	appendRecords := func(o owner, name string) error {
		f := o.File("shared")
		err := f.Create(ctx)
		for i := 0; err == nil && i < 20; i++ {
			var attr nfswrite.Attr
			if attr, err = f.Attr(ctx); err != nil {
				break
			}
			record := fmt.Sprintf("%s %d;", name, i)
			if err = writeAndCommit(f, attr.Size, []byte(record)); err == nil {
				mu.Lock()
				assert.NotContains(t, acknowledged, attr.Size)
				acknowledged[attr.Size] = record
				mu.Unlock()
				if i%4 == 3 {
					err = o.backend.Collect(ctx)
				}
			}
		}
		return err
	}
	for server := range 2 {
		servers.Go(func() {
			l := connect(store)
			for round := range takeovers {
				o, err := l.tryOpen("vol")
				if err != nil {
					t.Error(err)
					return
				}
				if err := appendRecords(o, fmt.Sprint(server, "/", round)); err != nil {
					assert.ErrorIs(t, err, nfswrite.ErrFenced)
					mu.Lock()
					fenced++
					mu.Unlock()
				}
				o.crash()
			}
		})
	}
	servers.Wait()

	t.Logf("%d records acknowledged, %d owners fenced", len(acknowledged), fenced)
	require.Positive(t, fenced)
	require.NotEmpty(t, acknowledged)
	data := string(readAll(t, connect(store).open(t, "vol").File("shared")))
	for offset, record := range acknowledged {
		require.True(t, strings.HasPrefix(data[offset:], record), "%q at %d", record, offset)
	}
}

const (
	// committerVariable makes the test binary a server that commits to the store at this address.
	committerVariable = "NFSWRITE_S3_COMMITTER"
	recordSize        = 256 * kib
)

// commitUntilKilled appends records. It prints a line before each PUT, and the
// number of records after each COMMIT.
func commitUntilKilled(addr string) error {
	l := newLink(addr, accessKey, secretKey)
	l.before = func(r *http.Request) {
		if r.Method == http.MethodPut {
			fmt.Println("put")
		}
	}
	o, err := l.tryOpen("vol")
	if err != nil {
		return err
	}
	f := o.File("f")
	attr, err := f.Attr(ctx)
	for n := attr.Size / recordSize; err == nil && n < 1000; n++ {
		if err = writeAndCommit(f, n*recordSize, lab.Data(byte(n), recordSize)); err == nil {
			fmt.Println(n + 1)
		}
	}
	return errors.Join(err, errors.New("it was not killed"))
}

func TestS3KillMidCommitLosesNothingAcknowledged(t *testing.T) {
	store := startStore(t)
	connect(store).open(t, "vol").create(t, "f")
	committed := 0
	for killAt := 1; killAt <= 14; killAt++ {
		cmd := exec.CommandContext(lab.Context(t), os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), committerVariable+"="+store.Addr()), os.Stderr
		output, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		for lines, puts := bufio.NewScanner(output), 0; lines.Scan(); {
			if lines.Text() != "put" {
				_, err := fmt.Sscan(lines.Text(), &committed)
				require.NoError(t, err)
			} else if puts++; puts == killAt {
				require.NoError(t, cmd.Process.Kill())
			}
		}
		require.ErrorContains(t, cmd.Wait(), "killed")

		o := connect(store).open(t, "vol")
		require.NoError(t, o.backend.Collect(ctx))
		data := readAll(t, o.File("f"))
		require.GreaterOrEqual(t, len(data), committed*recordSize)
		require.Zero(t, len(data)%recordSize, "a commit is whole or absent")
		for n := range len(data) / recordSize {
			lab.RequireSame(t, lab.Data(byte(n), recordSize), data[n*recordSize:][:recordSize])
		}
		o.crash()
	}
	require.Positive(t, committed)
}

func TestS3OutageKeepsTheDataAndTheVerifier(t *testing.T) {
	store := startStore(t)
	l := connect(store)
	f := l.open(t, "vol").create(t, "f")
	data := lab.Data(1, 20*mib)
	require.NoError(t, writeAndCommit(f, 0, data[:mib]))

	store.Kill()
	var written nfswrite.WriteResult
	var err error
	for offset := uint64(mib); offset < uint64(len(data)); offset += mib {
		written, err = f.Write(ctx, offset, data[offset:][:mib], nfswrite.Unstable)
		require.NoError(t, err)
	}
	_, err = f.Commit(ctx, 0, 0)
	require.ErrorIs(t, err, nfswrite.ErrTemporary)
	_, err = f.Read(ctx, 0, make([]byte, 1))
	require.ErrorIs(t, err, nfswrite.ErrTemporary)

	store.Restart()
	var committed nfswrite.CommitResult
	require.NoError(t, lab.Poll(lab.Context(t), func() bool {
		committed, err = f.Commit(ctx, 0, 0)
		return !errors.Is(err, nfswrite.ErrTemporary)
	}))
	require.NoError(t, err)
	assert.Equal(t, written.Verifier, committed.Verifier)
	lab.RequireSame(t, data, readAll(t, connect(store).open(t, "vol").File("f")))
}
