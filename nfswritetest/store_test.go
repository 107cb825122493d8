package nfswritetest_test

import (
	"context"
	"io"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/client"
	"github.com/nfswrite/nfswrite/nfswritetest"
)

func newStore(t *testing.T, opts nfswritetest.StoreOptions) *nfswritetest.Store {
	t.Helper()
	s, err := nfswritetest.NewStore(opts)
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

func scripted(t *testing.T, faults ...nfswritetest.Fault) *nfswritetest.Store {
	t.Helper()
	return newStore(t, nfswritetest.StoreOptions{Faults: faults})
}

func durable(t *testing.T, s *nfswritetest.Store) string {
	t.Helper()
	data, err := io.ReadAll(s.Durable())
	require.NoError(t, err)
	return string(data)
}

func keeping(keep nfswritetest.Keep, seed uint64) nfswritetest.Fault {
	f := nfswritetest.CrashBefore.AtCommit(1)
	f.Keep, f.Seed = keep, seed
	return f
}

func TestEachFaultDoesWhatItSays(t *testing.T) {
	type outcome struct {
		writeErr, commitErr   error
		count                 uint32
		level                 nfswrite.Stable
		newVerifier           bool
		afterWrite, afterBoth string
	}
	for fault, want := range map[nfswritetest.Fault]outcome{
		nfswritetest.CrashBefore.AtWrite(2):     {count: 4, afterBoth: "abcd"},
		nfswritetest.CrashBefore.AtWrite(1):     {count: 4, afterBoth: "abcd"},
		nfswritetest.CrashAfter.AtWrite(1):      {count: 4, newVerifier: true},
		nfswritetest.CrashBefore.AtCommit(1):    {count: 4, newVerifier: true},
		nfswritetest.CrashAfter.AtCommit(1):     {count: 4, afterBoth: "abcd"},
		keeping(nfswritetest.KeepAll, 0):        {count: 4, newVerifier: true, afterBoth: "abcd"},
		nfswritetest.NewVerifier.AtCommit(1):    {count: 4, newVerifier: true, afterBoth: "abcd"},
		nfswritetest.ShortWrite.AtWrite(1):      {count: 2, afterBoth: "ab"},
		nfswritetest.RaiseToDataSync.AtWrite(1): {count: 4, level: nfswrite.DataSync, afterWrite: "abcd", afterBoth: "abcd"},
		nfswritetest.RaiseToFileSync.AtWrite(1): {count: 4, level: nfswrite.FileSync, afterWrite: "abcd", afterBoth: "abcd"},
		nfswritetest.PassingError.AtWrite(1):    {writeErr: nfswrite.ErrTemporary},
		nfswritetest.PassingError.AtCommit(1):   {count: 4, commitErr: nfswrite.ErrTemporary},
		nfswritetest.NoSpace.AtWrite(1):         {writeErr: nfswrite.ErrNoSpace},
		nfswritetest.FailedSync.AtWrite(1):      {count: 4, afterBoth: "abcd"},
		nfswritetest.FailedSync.AtCommit(1):     {count: 4, commitErr: nfswrite.ErrLost},
		nfswritetest.LostReply.AtWrite(1):       {writeErr: nfswrite.ErrTemporary, afterBoth: "abcd"},
		nfswritetest.LostReply.AtCommit(1):      {count: 4, commitErr: nfswrite.ErrTemporary, afterBoth: "abcd"},
		nfswritetest.HoldCall.AtWrite(1):        {count: 4, afterBoth: "abcd"},
		nfswritetest.HoldReply.AtCommit(1):      {count: 4, afterBoth: "abcd"},
	} {
		t.Run(fault.String(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := scripted(t, fault)
				w, writeErr := s.Write(t.Context(), 0, []byte("abcd"), nfswrite.Unstable)
				require.ErrorIs(t, writeErr, want.writeErr)
				assert.Equal(t, want.count, w.Count)
				assert.Equal(t, want.level, w.Committed)
				assert.Equal(t, want.afterWrite, durable(t, s))

				c, commitErr := s.Commit(t.Context(), 0, 0)
				require.ErrorIs(t, commitErr, want.commitErr)
				assert.Equal(t, want.newVerifier, writeErr == nil && commitErr == nil && c.Verifier != w.Verifier)
				assert.Equal(t, want.afterBoth, durable(t, s))
			})
		})
	}
}

func TestACrashKeepsThePartThatItsSeedPicks(t *testing.T) {
	kept := func(seed uint64) string {
		s := scripted(t, keeping(nfswritetest.KeepPart, seed))
		_, _ = s.Write(t.Context(), 0, miniFile, nfswrite.Unstable)
		_, _ = s.Commit(t.Context(), 0, 0)
		return durable(t, s)
	}
	parts := map[string]bool{}
	for seed := range uint64(10) {
		part := kept(seed)
		assert.Equal(t, part, kept(seed))
		parts[part] = true
	}
	assert.Greater(t, len(parts), 5)
}

func TestACommitAfterAFailedSyncSucceedsWithoutTheData(t *testing.T) {
	s := scripted(t, nfswritetest.FailedSync.AtCommit(1))
	_, _ = s.Write(t.Context(), 0, []byte("abcd"), nfswrite.Unstable)
	_, _ = s.Commit(t.Context(), 0, 0)
	_, _ = s.Commit(t.Context(), 0, 0)
	assert.Empty(t, durable(t, s))
	assert.Equal(t, `  WRITE 1   [0, 4) UNSTABLE -> UNSTABLE, verifier V1
! the server's disk fails a sync, and all uncommitted data is lost
  COMMIT 1  whole file      -> I/O error (ErrLost)
  COMMIT 2  whole file      -> OK, verifier V2
`, s.Timeline())
}

func TestHeldCallsAreOvertaken(t *testing.T) {
	for kind, want := range map[nfswritetest.Kind]string{nfswritetest.HoldCall: "", nfswritetest.HoldReply: "abcd"} {
		synctest.Test(t, func(t *testing.T) {
			s, start := scripted(t, kind.AtWrite(1)), time.Now()
			go func() { _, _ = s.Write(t.Context(), 0, []byte("abcd"), nfswrite.Unstable) }()
			synctest.Wait()
			assert.False(t, s.Calls()[0].Answered)
			_, err := s.Commit(t.Context(), 0, 0)
			require.NoError(t, err)
			synctest.Wait()
			assert.True(t, s.Calls()[0].Answered)
			assert.Equal(t, want, durable(t, s))
			assert.Zero(t, time.Since(start))
		})
	}
}

func TestAHeldCallWhoseContextEndsIsNotDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, nfswritetest.HoldCall.AtWrite(1))
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err := s.Write(ctx, 0, []byte("abcd"), nfswrite.FileSync)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Empty(t, durable(t, s))
	})
}

func TestViolationsBreakTheProtocol(t *testing.T) {
	replies := func(v nfswritetest.Violation) (first, second nfswrite.WriteResult) {
		s := newStore(t, nfswritetest.StoreOptions{Violation: v, ViolateAfter: 1})
		first, err := s.Write(t.Context(), 0, []byte("abcd"), nfswrite.DataSync)
		require.NoError(t, err)
		assert.Equal(t, uint32(4), first.Count)
		assert.Equal(t, nfswrite.DataSync, first.Committed)
		second, err = s.Write(t.Context(), 4, []byte("efgh"), nfswrite.DataSync)
		require.NoError(t, err)
		return first, second
	}
	_, res := replies(nfswritetest.LevelTooLow)
	assert.Equal(t, nfswrite.Unstable, res.Committed)
	_, res = replies(nfswritetest.CountTooLarge)
	assert.Equal(t, uint32(5), res.Count)
	_, res = replies(nfswritetest.NoProgress)
	assert.Zero(t, res.Count)
	first, res := replies(nfswritetest.RestlessVerifier)
	assert.NotEqual(t, first.Verifier, res.Verifier)
}

func TestWriterDefendsItselfAgainstViolations(t *testing.T) {
	for violation, want := range map[nfswritetest.Violation]error{
		nfswritetest.CountTooLarge:    client.ErrBadCount,
		nfswritetest.NoProgress:       client.ErrNoProgress,
		nfswritetest.RestlessVerifier: nil,
	} {
		s := newStore(t, nfswritetest.StoreOptions{Violation: violation})
		require.ErrorIs(t, copying(miniFile, client.Options{WriteSize: 100})(t.Context(), s), want)
		assert.Equal(t, want == nil, durable(t, s) == string(miniFile))
	}
}

func TestDrawnFaultsRepeatWithTheSeedAndAsAScript(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		drive := func(opts nfswritetest.StoreOptions) *nfswritetest.Store {
			s := newStore(t, opts)
			for i := range uint64(300) {
				_, _ = s.Write(t.Context(), i*4, []byte("abcd"), nfswrite.Unstable)
				_, _ = s.Commit(t.Context(), 0, 0)
			}
			return s
		}
		kindsOf := func(s *nfswritetest.Store) map[nfswritetest.Kind]bool {
			kinds := map[nfswritetest.Kind]bool{}
			for _, f := range s.Faults() {
				kinds[f.Kind] = true
			}
			return kinds
		}
		s := drive(nfswritetest.StoreOptions{Rate: 0.5, Seed: 1})
		assert.InDelta(t, 300, len(s.Faults()), 50)
		assert.Len(t, kindsOf(s), int(nfswritetest.HoldReply))
		assert.Equal(t, s.Timeline(), drive(nfswritetest.StoreOptions{Rate: 0.5, Seed: 1}).Timeline())
		assert.NotEqual(t, s.Timeline(), drive(nfswritetest.StoreOptions{Rate: 0.5, Seed: 2}).Timeline())
		assert.Equal(t, durable(t, s), durable(t, drive(nfswritetest.StoreOptions{Faults: s.Faults()})))

		short := drive(nfswritetest.StoreOptions{Rate: 1, Kinds: []nfswritetest.Kind{nfswritetest.ShortWrite}})
		assert.Equal(t, map[nfswritetest.Kind]bool{nfswritetest.ShortWrite: true}, kindsOf(short))
	})
}

func TestCallsAndCountsAreRecorded(t *testing.T) {
	short := nfswritetest.ShortWrite.AtWrite(1)
	s := scripted(t, short)
	res, _ := s.Write(t.Context(), 10, []byte("abcd"), nfswrite.Unstable)
	_, _ = s.Write(t.Context(), 12, []byte("cdef"), nfswrite.Unstable) // two bytes again
	_, _ = s.Write(t.Context(), 10, []byte("aXYZ"), nfswrite.Unstable) // new data, alike by chance
	_, _ = s.Write(t.Context(), math.MaxUint64, []byte("abcd"), nfswrite.Unstable)
	_, _ = s.Commit(t.Context(), 10, 3)

	assert.Equal(t, nfswritetest.Stats{Writes: 4, Commits: 1, BytesSent: 16, BytesResent: 2}, s.Stats())
	calls := s.Calls()
	require.Len(t, calls, 5)
	assert.Equal(t, nfswritetest.Call{
		Op: nfswritetest.OpWrite, N: 1, Offset: 10, Count: 4, Faults: nfswritetest.Schedule{short},
		Answered: true, Written: 2, Verifier: res.Verifier,
	}, calls[0])
	require.ErrorIs(t, calls[3].Err, nfswrite.ErrTooBig)
	assert.Equal(t, "aXY", durable(t, s)[10:13])
}

func TestCloseMakesNothingDurable(t *testing.T) {
	s := scripted(t)
	_, _ = s.Write(t.Context(), 0, []byte("abcd"), nfswrite.Unstable)
	s.Close()
	assert.Empty(t, durable(t, s))
	_, err := s.Commit(t.Context(), 0, 0)
	assert.ErrorIs(t, err, nfswrite.ErrClosed)
}

func TestBadStoreOptionsAreRefused(t *testing.T) {
	for cause, opts := range map[string]nfswritetest.StoreOptions{
		"Rate is 2":         {Rate: 2},
		"Rate is NaN":       {Rate: math.NaN()},
		"Kinds":             {Kinds: []nfswritetest.Kind{99}},
		"MaxHold":           {MaxHold: -1},
		"Violation":         {Violation: 99},
		"ViolateAfter":      {ViolateAfter: -1},
		"unknown kind":      {Faults: nfswritetest.Schedule{{}}},
		"unknown operation": {Faults: nfswritetest.Schedule{{Kind: nfswritetest.HoldCall, N: 1}}},
		"Keep":              {Faults: nfswritetest.Schedule{keeping(99, 0)}},
	} {
		_, err := nfswritetest.NewStore(opts)
		require.ErrorIs(t, err, nfswrite.ErrInvalidOptions)
		require.ErrorContains(t, err, cause)
	}
}
