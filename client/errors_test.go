package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
)

var errIO = errors.New("input/output error")

func TestPassingErrorsBackOffUpToTheLimit(t *testing.T) {
	for _, name := range []string{"W 0 aaaa U", "C 0 0"} {
		play(t, client.Options{MaxRetries: 11, RetryDelay: time.Second}, func(s *script) {
			s.writeAt(0, "aaaa")
			closed := s.begin(s.w.Close)
			if name == "C 0 0" {
				s.answer(v1, "W 0 aaaa U")
			}
			for _, delay := range []time.Duration{1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 512} {
				s.next(name).fail(nfswrite.ErrTemporary)
				s.pass(delay*time.Second - 1)
				s.expect()
				s.pass(1)
			}
			s.next(name).fail(nfswrite.ErrTemporary)
			err := s.result(closed)
			require.ErrorIs(s.t, err, client.ErrRetryLimit)
			require.ErrorIs(s.t, err, nfswrite.ErrTemporary)
		})
	}
}

func TestFailedCommitResendsEverythingEvenUnderTheSameVerifier(t *testing.T) {
	for _, cause := range []error{errIO, nfswrite.ErrLost, errors.Join(nfswrite.ErrLost, nfswrite.ErrTemporary)} {
		play(t, client.Options{}, func(s *script) {
			s.writeAt(0, "aaaabbbb")
			closed := s.begin(s.w.Close)
			s.answer(v1, "W 0 aaaa U", "W 4 bbbb U")
			s.next("C 0 0").fail(cause)
			s.expect()
			s.pass(time.Second)
			s.answer(v1, "W 0 aaaa U", "W 4 bbbb U")
			s.answer(v1, "C 0 0")
			s.succeeds(closed)
		})
	}
}

func TestFailedCommitVoidsTheWritesUnderWay(t *testing.T) {
	play(t, client.Options{MaxBuffered: 16}, func(s *script) {
		s.writeAt(0, "aaaabbbbcccc")
		writes := s.expect("W 0 aaaa U", "W 4 bbbb U", "W 8 cccc U")
		writes[0].ok(v1)
		writes[1].ok(v1)
		s.next("C 0 8").fail(errIO)
		writes[2].ok(v1)
		s.pass(time.Second)
		s.expect("W 0 aaaa U", "W 4 bbbb U", "W 8 cccc U")
	})
}

func TestFailedWriteResendsEverything(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaabbbb")
		writes := s.expect("W 0 aaaa U", "W 4 bbbb U")
		writes[0].ok(v1)
		writes[1].fail(errIO)
		s.pass(time.Second)
		s.expect("W 0 aaaa U", "W 4 bbbb U")
	})
}

func TestIOErrorsStopAtTheLimit(t *testing.T) {
	t.Run("COMMIT", func(t *testing.T) {
		play(t, client.Options{MaxResends: 1}, func(s *script) {
			s.writeAt(0, "aaaabbbb")
			closed := s.begin(s.w.Close)
			for range 2 {
				s.answer(v1, "W 0 aaaa U", "W 4 bbbb U")
				s.next("C 0 0").fail(errIO)
				s.pass(time.Second)
			}
			err := s.result(closed)
			require.ErrorIs(s.t, err, client.ErrRetryLimit)
			require.ErrorIs(s.t, err, errIO)
		})
	})
	t.Run("WRITE", func(t *testing.T) {
		play(t, client.Options{MaxResends: 1}, func(s *script) {
			s.writeAt(0, "aaaa")
			closed := s.begin(s.w.Close)
			s.next("W 0 aaaa U").fail(errIO)
			s.pass(time.Second)
			s.next("W 0 aaaa F").fail(errIO)
			require.ErrorIs(s.t, s.result(closed), client.ErrRetryLimit)
		})
	})
}

func TestSuccessResetsTheLimit(t *testing.T) {
	play(t, client.Options{MaxResends: 1}, func(s *script) {
		for range 2 {
			s.writeAt(0, "aaaa")
			synced := s.begin(s.w.Sync)
			s.answer(v1, "W 0 aaaa U")
			s.next("C 0 0").fail(errIO)
			s.pass(time.Second)
			s.next("W 0 aaaa F").fail(errIO)
			s.pass(time.Second)
			s.next("W 0 aaaa F").reply(2, nfswrite.FileSync, v1)
			s.next("W 2 aa F").fail(errIO)
			s.pass(time.Second)
			s.answer(v1, "W 2 aa F")
			s.answer(v1, "C 0 0")
			s.succeeds(synced)
		}
	})
}

func TestFinalErrorIsNotRetriedAndSticks(t *testing.T) {
	for _, cause := range []error{
		nfswrite.ErrNoSpace, nfswrite.ErrQuota, nfswrite.ErrStale, nfswrite.ErrTooBig, nfswrite.ErrReadOnly,
		nfswrite.ErrClosed, nfswrite.ErrIsDir, nfswrite.ErrFenced, nfswrite.ErrLocked, fs.ErrPermission,
		fmt.Errorf("%w: %w", nfswrite.ErrLost, nfswrite.ErrNoSpace),
	} {
		for _, inCommit := range []bool{false, true} {
			play(t, client.Options{}, func(s *script) {
				s.writeAt(0, "aaaabbbb")
				synced := s.begin(s.w.Sync)
				writes := s.expect("W 0 aaaa U", "W 4 bbbb U")
				failing := writes[0]
				if inCommit {
					writes[0].ok(v1)
					writes[1].ok(v1)
					failing = s.next("C 0 0")
				}
				failing.fail(cause)
				require.ErrorIs(s.t, s.result(synced), cause)
				require.ErrorIs(s.t, s.result(s.beginWriteAt(8, "cccc")), cause)
				require.ErrorIs(s.t, s.w.Sync(), cause)
				require.ErrorIs(s.t, s.w.Close(), cause)
				require.ErrorIs(s.t, s.w.Close(), cause)
			})
		}
	}
}

func TestEndOfContextStopsEveryWaitAndGoroutine(t *testing.T) {
	for _, backOffAfter := range []error{nil, nfswrite.ErrTemporary, errIO} {
		play(t, client.Options{MaxBuffered: 4}, func(s *script) {
			written := s.beginWriteAt(0, "aaaabbbb")
			if write := s.next("W 0 aaaa U"); backOffAfter != nil {
				write.fail(backOffAfter)
			}
			synced := s.begin(s.w.Sync)
			s.cancel()
			require.ErrorIs(s.t, s.result(written), context.Canceled)
			require.ErrorIs(s.t, s.result(synced), context.Canceled)
			require.ErrorIs(s.t, s.result(s.begin(s.w.Close)), context.Canceled)
		})
	}
}

func TestBadArgumentsHarmNothing(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		require.ErrorIs(s.t, s.result(s.beginWriteAt(-1, "a")), fs.ErrInvalid)
		require.ErrorIs(s.t, s.result(s.beginWriteAt(math.MaxInt64, "a")), nfswrite.ErrTooBig)
		s.writeAt(7, "")
		s.succeeds(s.begin(s.w.Close))
		require.ErrorIs(s.t, s.result(s.beginWriteAt(0, "a")), fs.ErrClosed)
		require.ErrorIs(s.t, s.w.Sync(), fs.ErrClosed)
		require.ErrorIs(s.t, s.w.Close(), fs.ErrClosed)
	})
}

func TestInvalidOptionsAreNamed(t *testing.T) {
	for name, opts := range map[string]client.Options{
		"WriteSize": {WriteSize: -1}, "MaxInFlight": {MaxInFlight: -1}, "MaxBuffered": {MaxBuffered: -1},
		"MaxRetries": {MaxRetries: -1}, "MaxResends": {MaxResends: -1}, "RetryDelay": {RetryDelay: -1},
	} {
		_, err := client.NewWriter(t.Context(), &script{}, opts)
		require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
		require.ErrorContains(t, err, name)
	}
	_, err := client.NewWriter(t.Context(), nil, client.Options{})
	require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
}
