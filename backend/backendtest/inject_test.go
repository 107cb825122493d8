package backendtest_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/backendtest"
	"github.com/nfswrite/nfswrite/backend/mem"
)

var errInjected = errors.New("injected")

func openThrough(t *testing.T, inner backend.Backend, hooks backendtest.Hooks) (backend.Backend, backend.File) {
	t.Helper()
	require.NoError(t, inner.Create(t.Context(), "f"))
	b := backendtest.Inject(inner, hooks)
	f, err := b.Open(t.Context(), "f")
	require.NoError(t, err)
	return b, f
}

func TestEveryCallCanFailBeforeOrAfterItRuns(t *testing.T) {
	for _, after := range []bool{false, true} {
		var seen, reached []backendtest.Op
		armed := false
		fail := func(_ context.Context, call backendtest.Call) error {
			if !armed {
				return nil
			}
			seen = append(seen, call.Op)
			return errInjected
		}
		hooks := backendtest.Hooks{Before: fail}
		if after {
			hooks = backendtest.Hooks{After: fail}
		}
		inner := backendtest.Inject(wrapped{Backend: mem.New(mem.Options{}), wrap: func(f backend.File) backend.File { return modest{f} }},
			backendtest.Hooks{Before: func(_ context.Context, call backendtest.Call) error {
				reached = append(reached, call.Op)
				return nil
			}})
		b, f := openThrough(t, inner, hooks)
		armed, reached = true, nil

		ctx, p := t.Context(), []byte("a")
		for _, err := range []error{
			b.Create(ctx, "g"), b.Remove(ctx, "g"), errorOf(b.(backend.Stater).Stat(ctx, "f")),
			errorOf(f.WriteAt(ctx, p, 0)), errorOf(f.(backend.StableWriter).WriteStableAt(ctx, p, 0, backend.FileSync)),
			errorOf(f.ReadAt(ctx, p, 0)), errorOf(f.Stat(ctx)), f.SetAttr(ctx, backend.Update{}),
			f.Sync(ctx, nil, backend.FileSync), f.Close(), errorOf(b.Open(ctx, "f")),
		} {
			require.ErrorIs(t, err, errInjected)
		}
		require.Equal(t, []backendtest.Op{
			"Create", "Remove", "Stat", "WriteAt", "WriteStableAt", "ReadAt", "Stat", "SetAttr", "Sync", "Close", "Open",
		}, seen)
		if after {
			require.Equal(t, append(seen, backendtest.OpClose), reached)
		} else {
			require.Equal(t, []backendtest.Op{backendtest.OpClose}, reached)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestInjectAddsNoAbilityAndKeepsTraits(t *testing.T) {
	b, f := openThrough(t, struct{ backend.Backend }{mem.New(mem.Options{})}, backendtest.Hooks{})
	require.NotImplements(t, (*backend.Stater)(nil), b)
	require.NotImplements(t, (*backend.StableWriter)(nil), f)
	traits := backend.Traits{SyncsWholeFile: true, Budget: 7}
	require.Equal(t, traits, backend.TraitsOf(backendtest.Inject(wrapped{traits: traits}, backendtest.Hooks{})))
}

func TestDelayHoldsACallUntilItsTimeOrItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, f := openThrough(t, mem.New(mem.Options{}), backendtest.Hooks{
			Before: func(ctx context.Context, _ backendtest.Call) error { return backendtest.Delay(ctx, time.Hour) },
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.Equal(t, context.DeadlineExceeded, f.Sync(ctx, nil, backend.FileSync))
		require.Equal(t, time.Hour+time.Minute, time.Since(began))
	})
}
