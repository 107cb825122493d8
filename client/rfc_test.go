package client_test

import (
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
)

// RFC 7530 §16.3.5: a full flush is COMMIT(0, 0), after the other dirty buffers.
func TestCloseSendsDirtyBuffersThenCommitsTheWholeFile(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaabb")
		closed := s.begin(s.w.Close)
		s.answer(v1, "W 0 aaaa U", "W 4 bb U")
		commit := s.next("C 0 0")
		require.Empty(s.t, closed)
		commit.ok(v1)
		s.succeeds(closed)
	})
}

// RFC 7530 §16.3.5: to reuse a buffer, the client commits its offset and count,
// and treats the buffer as modified until then.
func TestBufferIsHeldUntilARangedCommitReclaimsIt(t *testing.T) {
	play(t, client.Options{MaxBuffered: 4}, func(s *script) {
		written := s.beginWriteAt(100, "aaaabbbb")
		s.answer(v1, "W 100 aaaa U")
		commit := s.next("C 100 4")
		require.Empty(s.t, written)
		commit.ok(v1)
		s.answer(v1, "W 104 bbbb U")
		s.answer(v1, "C 104 4")
		s.succeeds(written)
		closed := s.begin(s.w.Close)
		s.answer(v1, "C 0 0")
		s.succeeds(closed)
	})
}

// RFC 7530 §16.3.5 and §16.36.5, RFC 1813 §3.3.7: the client may discard what a
// reply calls committed.
func TestFileSyncReplyFreesTheBufferWithoutACommit(t *testing.T) {
	play(t, client.Options{MaxBuffered: 4}, func(s *script) {
		s.beginWriteAt(0, "aaaabbbb")
		s.next("W 0 aaaa U").reply(4, nfswrite.FileSync, v1)
		s.next("W 4 bbbb U").reply(4, nfswrite.FileSync, v2)
		s.succeeds(s.begin(s.w.Close))
	})
}

// RFC 7530 §16.36.4, RFC 1813 §3.3.7: a COMMIT follows a DATA_SYNC reply too.
func TestDataSyncReplyFreesTheBufferButIsFollowedByACommit(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaa")
		s.next("W 0 aaaa U").reply(4, nfswrite.DataSync, v1)
		closed := s.begin(s.w.Close)
		s.answer(v2, "C 0 0")
		s.succeeds(closed)
	})
}

// RFC 7530 §16.3.4 and §16.3.5: the client compares verifiers, and sends a single
// buffer again as a stable write.
func TestOneLostBufferIsResentAsAStableWrite(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaa")
		closed := s.begin(s.w.Close)
		s.answer(v1, "W 0 aaaa U")
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 0 aaaa F")
		s.succeeds(closed)
	})
}

// RFC 7530 §16.3.5 and §16.36.5, RFC 1813 §3.3.7: recovery is the client's burden.
func TestSeveralLostBuffersAreResentUnstableAndCommitted(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaabbbb")
		closed := s.begin(s.w.Close)
		s.answer(v1, "W 0 aaaa U", "W 4 bbbb U")
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 0 aaaa U", "W 4 bbbb U")
		s.answer(v2, "C 0 0")
		s.succeeds(closed)
	})
}

// RFC 7530 §16.3.5: a new verifier in a WRITE reply counts as one in a COMMIT's does.
func TestNewVerifierInAWriteReplyStartsTheResend(t *testing.T) {
	for _, level := range []nfswrite.Stable{nfswrite.Unstable, nfswrite.FileSync} {
		play(t, client.Options{}, func(s *script) {
			s.writeAt(0, "aaaabbbb")
			s.answer(v1, "W 0 aaaa U", "W 4 bbbb U")
			s.writeAt(8, "cccc")
			s.next("W 8 cccc U").reply(4, level, v2)
			s.expect("W 0 aaaa U", "W 4 bbbb U")
		})
	}
}

// RFC 7530 §16.36.5, RFC 1813 §3.3.7: another WRITE sends the remaining data.
func TestShortWriteIsContinued(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(10, "abcd")
		closed := s.begin(s.w.Close)
		s.next("W 10 abcd U").reply(1, nfswrite.Unstable, v1)
		s.next("W 11 bcd U").reply(2, nfswrite.Unstable, v1)
		s.answer(v1, "W 13 d U")
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 10 abcd F") // the parts are one buffer again
		s.succeeds(closed)
	})
}

// RFC 1813 §3.3.7: the data of a WRITE is at most wtmax.
func TestNoWriteIsLongerThanWriteSize(t *testing.T) {
	play(t, client.Options{WriteSize: 3}, func(s *script) {
		s.writeAt(0, "aaabbbccc")
		s.expect("W 0 aaa U", "W 3 bbb U", "W 6 ccc U")
	})
}

// RFC 7530 §16.36.4, RFC 1813 §3.3.7: a level below the one asked for is a violation.
func TestReplyThatBreaksTheProtocolIsAnError(t *testing.T) {
	for _, bad := range []struct {
		count int
		level nfswrite.Stable
		want  error
	}{
		{4, nfswrite.Unstable, client.ErrBadLevel},
		{4, nfswrite.DataSync, client.ErrBadLevel},
		{4, nfswrite.FileSync + 1, client.ErrBadLevel},
		{5, nfswrite.FileSync, client.ErrBadCount},
		{0, nfswrite.FileSync, client.ErrNoProgress},
		{0, nfswrite.FileSync, io.ErrNoProgress},
	} {
		play(t, client.Options{}, func(s *script) {
			s.writeAt(0, "aaaa")
			closed := s.begin(s.w.Close)
			s.answer(v1, "W 0 aaaa U")
			s.answer(v2, "C 0 0")
			s.next("W 0 aaaa F").reply(bad.count, bad.level, v2)
			err := s.result(closed)
			require.ErrorIs(s.t, err, bad.want)
			require.ErrorIs(s.t, err, client.ErrProtocol)
		})
	}
}

// playLocked starts with a Close whose only WRITE has got ErrLocked.
func playLocked(t *testing.T, readLock nfswrite.Range, test func(s *script, closed <-chan error)) {
	t.Helper()
	play(t, client.Options{Locker: &script{}}, func(s *script) {
		s.readLock = readLock
		s.writeAt(4, "aaaa")
		closed := s.begin(s.w.Close)
		s.next("W 4 aaaa U").fail(nfswrite.ErrLocked)
		test(s, closed)
	})
}

// RFC 7530 §16.36.5: with no conflicting read lock, LOCK, WRITE again, and LOCKU.
func TestLockedWriteIsRepeatedUnderAWriteLock(t *testing.T) {
	playLocked(t, nfswrite.Range{End: 4}, func(s *script, closed <-chan error) {
		s.answer(v1, "LOCK [4, 8)")
		s.answer(v1, "W 4 aaaa F")
		s.answer(v1, "LOCKU [4, 8)")
		s.succeeds(closed)
	})
}

// RFC 7530 §16.36.5: with a conflicting read lock, an error and no upgrade.
func TestLockedWriteFailsWithoutUpgradingAReadLock(t *testing.T) {
	playLocked(t, nfswrite.Range{Start: 7, End: 9}, func(s *script, closed <-chan error) {
		err := s.result(closed)
		require.ErrorIs(s.t, err, client.ErrReadLocked)
		require.ErrorIs(s.t, err, nfswrite.ErrLocked)
	})
}

// RFC 7530 §16.36.5: when the WRITE completes, the lock is released.
func TestLockIsReleasedWhenTheWriteFails(t *testing.T) {
	for _, cause := range []error{nfswrite.ErrNoSpace, nfswrite.ErrLocked} {
		playLocked(t, nfswrite.Range{}, func(s *script, closed <-chan error) {
			s.answer(v1, "LOCK [4, 8)")
			s.next("W 4 aaaa F").fail(cause)
			s.answer(v1, "LOCKU [4, 8)")
			require.ErrorIs(s.t, s.result(closed), cause)
		})
	}
}

func TestLockIsReleasedWhenTheContextEnds(t *testing.T) {
	playLocked(t, nfswrite.Range{}, func(s *script, closed <-chan error) {
		s.answer(v1, "LOCK [4, 8)")
		s.next("W 4 aaaa F")
		s.cancel()
		s.next("LOCKU [4, 8)")
		require.Empty(s.t, closed)
		s.pass(30 * time.Second)
		require.Error(s.t, s.result(closed))
	})
}

func TestRefusedLockIsFinal(t *testing.T) {
	denied := errors.New("denied")
	playLocked(t, nfswrite.Range{}, func(s *script, closed <-chan error) {
		s.next("LOCK [4, 8)").fail(denied)
		err := s.result(closed)
		require.ErrorIs(s.t, err, denied)
		require.ErrorIs(s.t, err, nfswrite.ErrLocked)
	})
}

func TestLockWhoseReplyWasLostIsReleased(t *testing.T) {
	playLocked(t, nfswrite.Range{}, func(s *script, closed <-chan error) {
		s.next("LOCK [4, 8)").fail(fmt.Errorf("no reply: %w", nfswrite.ErrTemporary))
		s.pass(time.Second)
		s.next("LOCK [4, 8)").fail(errors.New("denied"))
		s.answer(v1, "LOCKU [4, 8)")
		require.ErrorIs(s.t, s.result(closed), nfswrite.ErrLocked)
	})
}

func TestFailedUnlockIsReported(t *testing.T) {
	expired := errors.New("expired")
	playLocked(t, nfswrite.Range{}, func(s *script, closed <-chan error) {
		s.answer(v1, "LOCK [4, 8)")
		s.answer(v1, "W 4 aaaa F")
		s.next("LOCKU [4, 8)").fail(expired)
		require.ErrorIs(s.t, s.result(closed), expired)
	})
}
