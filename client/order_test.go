package client_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
)

func TestWritesArePipelinedUpToMaxInFlight(t *testing.T) {
	play(t, client.Options{MaxInFlight: 2}, func(s *script) {
		s.writeAt(0, "aaaabbbbccccdddd")
		s.expect("W 0 aaaa U", "W 4 bbbb U")[1].ok(v1)
		s.expect("W 8 cccc U")
	})
}

func TestCommitDoesNotCoverAReplyThatCameAfterItWasSent(t *testing.T) {
	play(t, client.Options{MaxBuffered: 16}, func(s *script) {
		s.writeAt(0, "aaaabbbbcccc")
		writes := s.expect("W 0 aaaa U", "W 4 bbbb U", "W 8 cccc U")
		writes[0].ok(v1)
		writes[2].ok(v1)
		commit := s.next("C 0 12")
		writes[1].ok(v1)
		commit.ok(v1)
		closed := s.begin(s.w.Close)
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 4 bbbb F")
		s.succeeds(closed)
	})
}

func TestRepliesOutOfOrderResendOnlyWhatTheOldVerifierAcknowledged(t *testing.T) {
	for _, order := range [][]int{{0, 1}, {1, 0}} {
		play(t, client.Options{}, func(s *script) {
			s.writeAt(0, "aaaabbbb")
			writes := s.expect("W 0 aaaa U", "W 4 bbbb U")
			for _, i := range order {
				writes[i].ok([]nfswrite.Verifier{v1, v2}[i])
			}
			closed := s.begin(s.w.Close)
			s.answer(v2, "C 0 0")
			s.answer(v2, "W 0 aaaa F")
			s.succeeds(closed)
		})
	}
}

func TestLateReplyWithAnOldVerifierIsResentAlone(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaabbbb")
		writes := s.expect("W 0 aaaa U", "W 4 bbbb U")
		writes[0].ok(v1)
		s.writeAt(8, "cccc")
		s.answer(v2, "W 8 cccc U")
		s.answer(v2, "W 0 aaaa F")
		writes[1].ok(v1)
		closed := s.begin(s.w.Close)
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 4 bbbb F")
		s.succeeds(closed)
	})
}

func TestEachPartOfAShortWriteHasItsOwnLevelAndVerifier(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "abcd")
		closed := s.begin(s.w.Close)
		s.next("W 0 abcd U").reply(1, nfswrite.Unstable, v1)
		s.next("W 1 bcd U").reply(1, nfswrite.FileSync, v1)
		s.next("W 2 cd U").reply(1, nfswrite.Unstable, v2)
		s.answer(v2, "W 0 a F", "W 3 d U")
		s.answer(v3, "C 0 0")
		s.answer(v3, "W 2 cd F")
		s.succeeds(closed)
	})
}

func TestOverlappingWritesAreNeverInFlightTogether(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaa")
		older := s.next("W 0 aaaa U")
		s.writeAt(3, "bbbb")
		s.writeAt(20, "cccc")
		s.next("W 20 cccc U")
		older.ok(v1)
		s.next("W 3 bbbb U")
	})
}

func TestResendLeavesOutBytesThatANewerWriteReplaced(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "abcd")
		s.answer(v1, "W 0 abcd U")
		s.writeAt(1, "XY")
		closed := s.begin(s.w.Close)
		s.next("W 1 XY U").reply(2, nfswrite.FileSync, v1)
		s.answer(v2, "C 0 0")
		s.answer(v2, "W 0 a U", "W 3 d U")
		s.answer(v2, "C 0 0")
		s.succeeds(closed)
	})
}

func TestStableReplyToReplacedBytesDoesNotFreeTheNewOnes(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaa")
		older := s.next("W 0 aaaa U")
		s.writeAt(0, "bbbb")
		older.reply(4, nfswrite.FileSync, v1)
		s.next("W 0 bbbb U")
	})
}

func TestVerifierThatKeepsChangingFallsBackToFileSync(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaabbbb")
		closed := s.begin(s.w.Close)
		for round := range byte(3) {
			s.answer(nfswrite.Verifier{round, 1}, "W 0 aaaa U", "W 4 bbbb U")
			s.answer(nfswrite.Verifier{round, 2}, "C 0 0")
		}
		writes := s.expect("W 0 aaaa F", "W 4 bbbb F")
		writes[0].ok(v1)
		writes[1].ok(v2)
		s.succeeds(closed)
	})
}

func TestCommitRangeBeyondUint32RunsToTheEndOfTheFile(t *testing.T) {
	for _, far := range []struct {
		offset        int64
		write, commit string
	}{
		{1<<32 + 3, "W 4294967299 bbbb U", "C 8 4294967295"},
		{1<<32 + 5, "W 4294967301 bbbb U", "C 8 0"},
		{1<<63 - 5, "W 9223372036854775803 bbbb U", "C 8 0"},
	} {
		play(t, client.Options{MaxBuffered: 16}, func(s *script) {
			s.writeAt(8, "aaaa")
			s.writeAt(far.offset, "bbbb")
			s.answer(v1, "W 8 aaaa U", far.write)
			s.next(far.commit)
		})
	}
}

func TestSmallSequentialWritesAreJoined(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		p := []byte{0}
		for _, p[0] = range []byte("abcdef") { // the Writer must not keep p
			_, err := s.w.Write(p)
			require.NoError(s.t, err)
		}
		s.writeAt(20, "x")
		_, err := s.w.Write([]byte("ghij"))
		require.NoError(s.t, err)
		s.expect("W 0 abcd U", "W 4 ef U", "W 20 x U", "W 6 ghij U")
	})
}

func TestWriterGoesOnAfterSync(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aa")
		synced := s.begin(s.w.Sync)
		s.answer(v1, "W 0 aa U")
		s.answer(v1, "C 0 0")
		s.succeeds(synced)
		s.succeeds(s.begin(s.w.Sync))
		s.writeAt(2, "bb")
		closed := s.begin(s.w.Close)
		s.answer(v2, "W 2 bb U")
		s.answer(v2, "C 0 0")
		s.succeeds(closed)
	})
}

func TestShortWriteLeavesANewerBufferWhole(t *testing.T) {
	play(t, client.Options{}, func(s *script) {
		s.writeAt(0, "aaaa")
		older := s.next("W 0 aaaa U")
		s.writeAt(0, "bbb")
		older.reply(1, nfswrite.Unstable, v1)
		s.answer(v1, "W 3 a U")
		s.writeAt(3, "b")
		s.next("W 0 bbbb U")
	})
}
