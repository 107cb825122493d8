package s3

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
	"github.com/nfswrite/nfswrite/backend/s3/internal/format"
)

func TestNewOwnerHasWhatWasCommittedUnderANewVerifier(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		old := start(t, store).volume(t, nfswrite.Options{}).File("f")
		require.NoError(t, old.Create(ctx))
		first, err := old.Write(ctx, 0, []byte("committed"), nfswrite.FileSync)
		require.NoError(t, err)
		_, err = old.Write(ctx, 9, random(1, 100*kib), nfswrite.Unstable) // some is uploaded early
		require.NoError(t, err)

		next := start(t, store)
		_, err = old.Commit(ctx, 0, 0)
		require.ErrorIs(t, err, nfswrite.ErrFenced)
		require.ErrorIs(t, err, nfswrite.ErrLost)
		require.ErrorContains(t, err, format.LogKey(next.epoch))
		_, err = old.Write(ctx, 0, []byte("x"), nfswrite.Unstable)
		require.ErrorIs(t, err, nfswrite.ErrFenced)

		second, err := next.volume(t, nfswrite.Options{}).File("f").Commit(ctx, 0, 0)
		require.NoError(t, err)
		assert.NotEqual(t, first.Verifier, second.Verifier)
		next.requireHas("f", []byte("committed"))
	})
}

func TestFencedOwnerFailsWhicheverCallComesFirst(t *testing.T) {
	calls := map[string]func(*server) error{
		"sync of writes":           func(s *server) error { return s.sync("dirty") },
		"sync of nothing":          func(s *server) error { return s.sync("clean") },
		"create":                   func(s *server) error { return s.Create(ctx, "new") },
		"create of an old file":    func(s *server) error { return s.Create(ctx, "clean") },
		"remove":                   func(s *server) error { return s.Remove(ctx, "clean") },
		"remove of a missing file": func(s *server) error { return s.Remove(ctx, "new") },
		"read of collected data":   func(s *server) error { _, err := s.tryRead("clean"); return err },
	}
	for name, first := range calls {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, store *fakestore.Store) {
				old := start(t, store)
				old.commit("clean", 0, []byte("old"))
				old.write("dirty", 0, []byte("old"))
				next := start(t, store)
				next.commit("clean", 0, []byte("new"))
				require.NoError(t, next.Collect(ctx))

				require.ErrorIs(t, first(old), backend.ErrFenced)
				for _, later := range calls {
					require.ErrorIs(t, later(old), backend.ErrFenced)
				}
				next.commit("clean", 3, []byte("er"))
			})
		})
	}
}

// The takeover comes before, or just after, each request of the old owner in turn.
// Only a COMMIT whose entry came before the claim may succeed.
func TestNewOwnerHasAllThatTheOldOneEverConfirms(t *testing.T) {
	const rounds = 2
	for step := range 2 * 2 * rounds {
		inBubble(t, func(t *testing.T, store *fakestore.Store) {
			old := start(t, store)
			v := old.volume(t, nfswrite.Options{})
			f := v.File("f")
			require.NoError(t, f.Create(ctx))
			var next *server
			var requests int
			old.SetHook(func(r *request) answer {
				if requests++; requests-1 != step/2 {
					return r.Send()
				}
				takeOver := func() { next = start(t, store) }
				if step%2 == 0 {
					takeOver()
				} else {
					defer takeOver()
				}
				return r.Send()
			})

			var confirmed []byte
			for i := range uint64(rounds + 1) {
				wrote, err := f.Write(ctx, i, []byte{'x'}, nfswrite.Unstable)
				if err != nil {
					require.ErrorIs(t, err, nfswrite.ErrFenced)
					break
				}
				for range 3 { // a client that asks again must fare no better
					if res, err := f.Commit(ctx, i, 1); err == nil && res.Verifier == wrote.Verifier {
						confirmed = append(confirmed[:i], 'x')
					}
				}
			}
			require.Len(t, confirmed, (step+1)/4, "step %d", step)
			next.requireHas("f", confirmed)
		})
	}
}

func TestOwnerPausedMidCollectionDoesNoHarm(t *testing.T) {
	for _, c := range []struct {
		op, part string
		fenced   bool
	}{
		{"LIST", format.DataDir, true},
		{"LIST", format.CheckpointDir, true},
		{"GET", format.DataDir, true},
		{"PUT", format.DataDir, true},
		{"PUT", format.LogDir, true},
		{"DELETE", "", false},
	} {
		t.Run(c.op+" "+c.part, func(t *testing.T) {
			inBubble(t, func(t *testing.T, store *fakestore.Store) {
				old := start(t, store)
				commitRounds(old, 12)
				old.commit("g", 0, []byte("aaaaaaaa"))
				old.commit("g", 1, []byte("bbbbbb"))
				resume := pauseAt(t, old.Link, c.op, c.part)
				collected := untilBlocked(t, func() error { return old.Collect(ctx) })

				next := start(t, store)
				commitRounds(next, 14)
				require.NoError(t, next.Collect(ctx))
				next.write("early", 0, random(1, 64*kib)) // an upload that awaits its entry
				needed := settledKeys(store)

				resume()
				if err := <-collected; c.fenced {
					require.ErrorIs(t, err, backend.ErrFenced)
				}
				assert.Subset(t, store.Keys(""), needed)
				require.NoError(t, next.sync("early"))
				last := start(t, store)
				last.requireHas("f", []byte{13})
				last.requireHas("g", []byte("abbbbbba"))
				last.requireHas("early", random(1, 64*kib))
			})
		})
	}
}

// This owner wins its entry, so only their epoch protects the planted objects.
func TestCollectorLeavesLaterEpochsAlone(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		commitRounds(s, 12)
		later := []string{
			prefix + "/" + format.ObjectID{Epoch: s.epoch + 1, Serial: 1}.Key(),
			prefix + "/" + format.CheckpointID{Number: 1, Epoch: s.epoch + 1}.Key(),
			prefix + "/" + format.DataDir + "not ours",
		}
		for _, key := range later {
			store.Put(key, []byte("x"))
		}
		require.NoError(t, s.Collect(ctx))
		assert.Subset(t, store.Keys(""), later)
	})
}

func TestPausedOpenerTakesOverWithAllThatCameSince(t *testing.T) {
	for _, at := range [][2]string{{"GET", format.CheckpointDir}, {"LIST", format.LogDir}, {"PUT", format.MarkerKey}, {"PUT", format.LogDir}} {
		t.Run(at[0]+" "+at[1], func(t *testing.T) {
			inBubble(t, func(t *testing.T, store *fakestore.Store) {
				commitRounds(start(t, store), 7)
				link := store.Link()
				resume := pauseAt(t, link, at[0], at[1])
				var paused *server
				opened := untilBlocked(t, func() (err error) {
					paused, err = tryStart(t, link, small)
					return err
				})

				between := start(t, store)
				commitRounds(between, 14)
				require.NoError(t, between.Collect(ctx))

				resume()
				require.NoError(t, <-opened)
				defer paused.Close()
				paused.requireHas("f", []byte{13})
				require.ErrorIs(t, between.sync("f"), backend.ErrFenced)
				paused.commit("f", 1, []byte{1})
				require.NoError(t, paused.Collect(ctx))
				start(t, store).requireHas("f", []byte{13, 1})
			})
		})
	}
}

func TestDistantOpenerTakesOverFromABusyOwner(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		owner := start(t, store)
		owner.SetHook(delayed(3 * time.Millisecond))
		var created []backend.ID
		var busy sync.WaitGroup
		busy.Go(func() {
			for {
				id := backend.ID(fmt.Sprint(len(created)))
				if err := owner.Create(ctx, id); err != nil {
					assert.ErrorIs(t, err, backend.ErrFenced)
					return
				}
				created = append(created, id)
			}
		})
		defer busy.Wait()
		defer owner.Close()
		link := store.Link()
		link.SetHook(delayed(10 * time.Millisecond))
		next := startTuned(t, link, small)
		busy.Wait()
		require.NotEmpty(t, created)
		for _, id := range created {
			_, err := next.Stat(ctx, id)
			require.NoError(t, err)
		}
	})
}

func TestTakeoverThatDiedAmongItsClaimsLosesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		old := start(t, store)
		old.commit("f", 0, []byte("a"))
		stray := old.index.Number + 4
		store.Put(prefix+"/"+format.LogKey(stray), newEntry(&format.Record{Kind: format.KindClaim, Number: stray, Epoch: stray}).body)
		old.commit("f", 1, []byte("b"))

		next := start(t, store)
		assert.Equal(t, stray+1, next.epoch)
		require.ErrorIs(t, old.sync("f"), backend.ErrFenced)
		next.commit("f", 2, []byte("c"))
		start(t, store).requireHas("f", []byte("abc"))
	})
}

func TestOpenRefusesALogWithNumbersFreed(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		commitRounds(start(t, store), 7)
		for _, key := range store.Keys(prefix + "/" + format.LogDir) {
			store.Delete(key)
		}
		_, err := tryStart(t, store.Link(), small)
		require.ErrorIs(t, err, ErrDamaged)
	})
}

func TestOpenGivesUpSoonOnAStrayLogKey(t *testing.T) {
	store := fakestore.New()
	store.Put(prefix+"/"+format.LogKey(1<<60), nil)
	_, err := tryStart(t, store.Link(), small)
	require.ErrorIs(t, err, ErrDamaged)
}

func TestOpenRefusesAPrefixThatListingsMayNotShow(t *testing.T) {
	link := fakestore.New().Link()
	for _, bad := range []string{"a//b", "a/../b", "./a", ".", "a\x01", "a\xff"} {
		_, err := Open(ctx, link.Client, fakestore.Bucket, bad, Options{})
		require.ErrorContains(t, err, fmt.Sprintf("the prefix %q", bad))
	}
	assert.Zero(t, link.TakeTraffic().Requests)
}
