package wire_test

// What RFC 1813 §3.3.7 and §3.3.21 and RFC 7530 §16.36 and §16.3 say alike, tested
// through the bytes of both versions: a Store, then a Handler, then a Volume.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/client"
	"github.com/nfswrite/nfswrite/internal/wire"
	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/nfs3"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// server is a Rig behind one version of the protocol.
type server struct {
	*wiretest.Rig
	t       *testing.T
	version int
	uid     uint32
	// intercept may fail a call, which is a COMMIT or a WRITE, before it is served.
	intercept func(commit bool) error
}

func (s *server) file(handle string) nfswrite.Store {
	who := nfsd.Credentials{Flavor: nfsd.AuthSys, UID: s.uid}
	serve, commitNumber := s.serve3(who), uint32(nfs3.ProcCommit)
	if s.version == 4 {
		serve, commitNumber = s.serve4(nfs4.Compound{Credentials: who, Handle: []byte(handle)}), nfs4.OpCommit
	}
	call := func(ctx context.Context, number uint32, args []byte) ([]byte, error) {
		if s.intercept != nil {
			if err := s.intercept(number == commitNumber); err != nil {
				return nil, err
			}
		}
		return serve(ctx, number == commitNumber, args)
	}
	if s.version == 4 {
		return nfs4.NewStore(call, nil)
	}
	return nfs3.NewStore(call, []byte(handle))
}

type serveFunc func(ctx context.Context, commit bool, args []byte) ([]byte, error)

func (s *server) serve3(who nfsd.Credentials) serveFunc {
	h, err := nfs3.NewHandler(s.Volume, nfs3.Options{Resolve: s.Resolve, Authorize: nfsd.AuthorizeByMode})
	require.NoError(s.t, err)
	return func(ctx context.Context, commit bool, args []byte) ([]byte, error) {
		if commit {
			return h.AppendCommit(ctx, nil, who, args)
		}
		return h.AppendWrite(ctx, nil, who, args)
	}
}

func (s *server) serve4(c nfs4.Compound) serveFunc {
	state, err := nfs4.NewState(nfs4.StateOptions{})
	require.NoError(s.t, err)
	state.EndGrace()
	h, err := nfs4.NewHandler(s.Volume, nfs4.Options{Resolve: s.Resolve, Authorize: nfsd.AuthorizeByMode, State: state})
	require.NoError(s.t, err)
	return func(ctx context.Context, commit bool, args []byte) (reply []byte, _ error) {
		if commit {
			reply, _, _ = h.AppendCommit(ctx, nil, c, args)
		} else {
			reply, _, _ = h.AppendWrite(ctx, nil, c, args)
		}
		return reply, nil
	}
}

func (s *server) write(offset uint64, data string, stable nfswrite.Stable) nfswrite.WriteResult {
	s.t.Helper()
	res, err := s.file("a").Write(s.t.Context(), offset, []byte(data), stable)
	require.NoError(s.t, err)
	return res
}

func (s *server) writeErr(offset uint64, data string, stable nfswrite.Stable) error {
	_, err := s.file("a").Write(s.t.Context(), offset, []byte(data), stable)
	return err
}

func (s *server) commit(offset uint64, count uint32) nfswrite.Verifier {
	s.t.Helper()
	res, err := s.file("a").Commit(s.t.Context(), offset, count)
	require.NoError(s.t, err)
	return res.Verifier
}

func (s *server) commitErr() error {
	_, err := s.file("a").Commit(s.t.Context(), 0, 0)
	return err
}

// status returns the number that was on the wire.
func status(err error) uint32 {
	v3, _ := errors.AsType[nfs3.Status](err)
	v4, _ := errors.AsType[nfs4.Status](err)
	return uint32(v3) + uint32(v4)
}

func both(t *testing.T, opts nfswrite.Options, capacity uint64, test func(*testing.T, *server)) {
	for _, version := range []int{3, 4} {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				test(t, &server{Rig: wiretest.New(t, opts, capacity), t: t, version: version, uid: 1000})
			})
		})
	}
}

func bothPlain(t *testing.T, test func(*testing.T, *server)) { both(t, nfswrite.Options{}, 0, test) }

func TestWriteGoesToItsOffsetInTheHandlesFile(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		assert.EqualValues(t, 5, s.write(0, "hello", nfswrite.Unstable).Count)
		s.write(7, "x", nfswrite.Unstable)
		assert.Equal(t, "hello\x00\x00x", s.Contents("a"))
		assert.Empty(t, s.Contents("b"))
	})
}

func TestEmptyWriteSucceedsAndLeavesMtime(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		before := s.Attr("a")
		time.Sleep(time.Second)
		assert.Zero(t, s.write(0, "", nfswrite.FileSync).Count)
		assert.Zero(t, s.write(1<<20, "", nfswrite.Unstable).Count)
		assert.Equal(t, before, s.Attr("a"))
		s.write(0, "x", nfswrite.Unstable)
		assert.True(t, s.Attr("a").Mtime.After(before.Mtime))
	})
}

func TestOwnerWritesAReadOnlyFileAndOthersNotEvenZeroBytes(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		s.write(0, "mine", nfswrite.FileSync)
		s.commit(0, 0)
		s.uid = 1001
		for _, data := range []string{"", "theirs"} {
			err := s.writeErr(0, data, nfswrite.FileSync)
			require.ErrorIs(t, err, fs.ErrPermission)
			assert.EqualValues(t, wire.Access, status(err))
		}
		assert.Equal(t, "mine", s.Contents("a"))
	})
}

func TestWritePastTheAdvertisedLimitIsShort(t *testing.T) {
	const limit = 4 << 20
	both(t, nfswrite.Options{MaxWrite: limit}, 0, func(t *testing.T, s *server) {
		data := strings.Repeat("x", limit+1)
		assert.EqualValues(t, limit, s.write(0, data[:limit], nfswrite.Unstable).Count)
		assert.EqualValues(t, limit, s.write(limit, data, nfswrite.Unstable).Count)
		assert.EqualValues(t, 2*limit, s.Attr("a").Size)
	})
}

func TestFullDiskIsAnErrorOnlyIfNothingWasWritten(t *testing.T) {
	both(t, nfswrite.Options{}, 3, func(t *testing.T, s *server) {
		assert.EqualValues(t, 3, s.write(0, "hello", nfswrite.Unstable).Count)
		require.ErrorIs(t, s.writeErr(3, "lo", nfswrite.Unstable), nfswrite.ErrNoSpace)
	})
}

func TestStableWriteReportsItsLevelAndSurvivesACrash(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		assert.Equal(t, nfswrite.FileSync, s.write(0, "file", nfswrite.FileSync).Committed)
		assert.GreaterOrEqual(t, s.write(4, "data", nfswrite.DataSync).Committed, nfswrite.DataSync)
		assert.Equal(t, nfswrite.Unstable, s.write(8, "lost", nfswrite.Unstable).Committed)
		s.Crash()
		assert.Equal(t, "filedata", s.Contents("a"))
	})
}

func TestServerThatSyncsEveryWriteSaysFileSync(t *testing.T) {
	both(t, nfswrite.Options{MinStable: nfswrite.FileSync}, 0, func(t *testing.T, s *server) {
		assert.Equal(t, nfswrite.FileSync, s.write(0, "x", nfswrite.Unstable).Committed)
	})
}

func TestVerifierIsOneAcrossLevelsAndVersionsUntilALoss(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		first := s.commit(0, 0)
		assert.NotZero(t, first)
		for stable := range nfswrite.FileSync + 1 {
			s.version = 7 - s.version
			assert.Equal(t, first, s.write(0, "x", stable).Verifier)
			assert.Equal(t, first, s.commit(0, 0))
		}
		s.Crash()
		second := s.commit(0, 0)
		assert.NotEqual(t, first, second)
		assert.Equal(t, second, s.write(0, "x", nfswrite.Unstable).Verifier)
	})
}

func TestCommitFlushesItsRangeAndZeroMeansToTheEnd(t *testing.T) {
	for _, c := range []struct {
		offset uint64
		count  uint32
		want   string
	}{{0, 0, "abcdef"}, {2, 0, "cdef"}, {2, 2, "cd"}, {0, math.MaxUint32, "abcdef"}} {
		bothPlain(t, func(t *testing.T, s *server) {
			s.write(0, "abcdef", nfswrite.Unstable)
			s.commit(c.offset, c.count)
			s.Crash()
			assert.EqualValues(t, 6, s.Attr("a").Size, "the metadata is flushed with any range")
			assert.Equal(t, c.want, s.Contents("a")[c.offset:][:len(c.want)])
		})
	}
}

func TestCommitOfNothingOrOfAHugeRangeSucceeds(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		first := s.commit(0, 0)
		s.write(0, "x", nfswrite.Unstable)
		for _, offset := range []uint64{math.MaxUint64, 1<<63 - 10, 0, 0} {
			assert.Equal(t, first, s.commit(offset, 4096))
		}
	})
}

func TestFailedSyncIsIOAndChangesTheVerifier(t *testing.T) {
	for _, cause := range []error{syscall.EIO, syscall.ENOSPC, syscall.EDQUOT, context.DeadlineExceeded} {
		bothPlain(t, func(t *testing.T, s *server) {
			first := s.write(0, "x", nfswrite.Unstable).Verifier
			s.OnSync = func(nfswrite.ID) error { return fmt.Errorf("sync: %w", cause) }
			assert.EqualValues(t, wire.IO, status(s.commitErr()), "%v", cause)
			s.OnSync = nil
			assert.NotEqual(t, first, s.commit(0, 0))
		})
	}
}

func TestPassingFailureAsksTheClientToTryAgain(t *testing.T) {
	bothPlain(t, func(t *testing.T, s *server) {
		first := s.write(0, "x", nfswrite.Unstable).Verifier
		s.OnSync = func(nfswrite.ID) error { return backend.Temporary(errors.New("throttled")) }
		err := s.commitErr()
		require.ErrorIs(t, err, nfswrite.ErrTemporary)
		assert.EqualValues(t, wire.Delay, status(err))
		s.OnSync = nil
		assert.Equal(t, first, s.commit(0, 0))

		require.NoError(t, s.Volume.Close(t.Context()))
		require.ErrorIs(t, s.commitErr(), nfswrite.ErrTemporary)
	})
}

func TestWriteErrorsCrossTheWire(t *testing.T) {
	for cause, want := range map[error]error{
		syscall.ENOSPC: nfswrite.ErrNoSpace, syscall.EDQUOT: nfswrite.ErrQuota, syscall.EROFS: nfswrite.ErrReadOnly,
		syscall.EFBIG: nfswrite.ErrTooBig, syscall.EACCES: fs.ErrPermission, fs.ErrNotExist: nfswrite.ErrStale,
	} {
		bothPlain(t, func(t *testing.T, s *server) {
			s.OnWrite = func(nfswrite.ID) error { return cause }
			require.ErrorIs(t, s.writeErr(0, "x", nfswrite.Unstable), want)
		})
	}
	bothPlain(t, func(t *testing.T, s *server) {
		require.ErrorIs(t, s.writeErr(math.MaxInt64, "x", nfswrite.Unstable), nfswrite.ErrTooBig)
		require.ErrorIs(t, s.writeErr(0, "x", 3), nfswrite.ErrInvalidLevel)
		_, err := s.file("gone").Commit(t.Context(), 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrStale)
		_, err = s.file(strings.Repeat("h", 129)).Commit(t.Context(), 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrInvalidID)
	})
}

func TestWriterFinishesThroughShortWritesACutConnectionAndACrash(t *testing.T) {
	both(t, nfswrite.Options{MaxWrite: 1000}, 0, func(t *testing.T, s *server) {
		faults := []func() error{
			func() error { return fmt.Errorf("%w: %w", nfswrite.ErrTemporary, syscall.ECONNRESET) },
			func() error { s.Crash(); return nil },
		}
		s.intercept = func(commit bool) (err error) {
			if commit && len(faults) > 0 {
				err, faults = faults[0](), faults[1:]
			}
			return err
		}
		data := bytes.Repeat([]byte("0123456789a"), 3000)
		w, err := client.NewWriter(t.Context(), s.file("a"), client.Options{WriteSize: 4096})
		require.NoError(t, err)
		_, err = w.Write(data)
		require.NoError(t, errors.Join(err, w.Close()))
		assert.Empty(t, faults)
		s.Crash()
		assert.Equal(t, string(data), s.Contents("a"))
	})
}

func TestStoreRefusesAReplyThatIsCutShort(t *testing.T) {
	call := func(context.Context, uint32, []byte) ([]byte, error) { return make([]byte, 8), nil }
	for _, store := range []nfswrite.Store{nfs3.NewStore(call, []byte("a")), nfs4.NewStore(call, nil)} {
		_, err := store.Write(t.Context(), 0, nil, nfswrite.Unstable)
		require.ErrorIs(t, err, nfs3.ErrMalformed)
		_, err = store.Commit(t.Context(), 0, 0)
		require.ErrorIs(t, err, nfs4.ErrMalformed)
	}
}
