package nfswritetest_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/nfswritetest"
)

// onError is a client that is correct until a call fails, and then calls react.
func onError(react func(ctx context.Context, store nfswrite.Store)) nfswritetest.Client {
	return func(ctx context.Context, store nfswrite.Store) error {
		_, err := store.Write(ctx, 0, []byte{1}, nfswrite.FileSync)
		if err != nil {
			react(ctx, store)
		}
		return err
	}
}

func TestAClientThatIsBlockedForEverIsAHang(t *testing.T) {
	for name, block := range map[string]func(context.Context, nfswrite.Store){
		"on a channel":   func(context.Context, nfswrite.Store) { <-make(chan int) },
		"on its context": func(ctx context.Context, _ nfswrite.Store) { <-ctx.Done() },
		"between sleeps": func(context.Context, nfswrite.Store) {
			for {
				time.Sleep(time.Second)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := caught(t, nfswritetest.Check(t, []byte{1}, onError(block), nfswritetest.Options{}), nfswritetest.Hang)
			assert.Equal(t, "passing error for WRITE 1", f.Schedule.String())
			assert.Contains(t, f.Stack, "unruly_test.go")
		})
	}
}

func TestAHangThatStopsTheClockEndsAtTheTimeout(t *testing.T) {
	var over atomic.Bool
	var locked sync.RWMutex
	spin := func() {
		for !over.Load() {
			runtime.Gosched()
		}
	}
	for name, hang := range map[string]func(){
		"spinning":                     spin,
		"leaving a goroutine spinning": func() { go spin() },
		"on a mutex":                   func() { locked.RLock(); defer locked.RUnlock() },
	} {
		t.Run(name, func(t *testing.T) {
			over.Store(false)
			defer over.Store(true)
			locked.Lock()
			defer locked.Unlock()
			opts := nfswritetest.Options{Timeout: 150 * time.Millisecond}
			client := onError(func(context.Context, nfswrite.Store) { hang() })
			f := caught(t, nfswritetest.Check(t, []byte{1}, client, opts), nfswritetest.Hang)
			assert.Equal(t, opts.Timeout, pasted(t, f.Replay).Timeout)
			assert.ErrorContains(t, f, "150ms")
		})
	}
}

func TestEndlessCallsAreStopped(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	client := onError(func(_ context.Context, store nfswrite.Store) {
		for {
			_, _ = store.Commit(context.Background(), 0, 0)
		}
	})
	f := caught(t, nfswritetest.Check(t, []byte{1}, client, nfswritetest.Options{MaxCalls: 500}), nfswritetest.EndlessCalls)
	assert.Equal(t, "passing error for WRITE 1", f.Schedule.String())
	assert.Contains(t, f.Timeline, "... 460 more calls")
	assert.EqualError(t, nfswritetest.Check(t, []byte{1}, client, pasted(t, f.Replay)), f.Error())
}

func TestAPanicIsAVerdict(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	errBoom := errors.New("boom")
	for _, tt := range []*testing.T{t, nil} {
		client := onError(func(context.Context, nfswrite.Store) { panic(errBoom) })
		f := caught(t, nfswritetest.Check(tt, []byte{1}, client, nfswritetest.Options{}), nfswritetest.Panic)
		require.ErrorIs(t, f, errBoom)
		assert.Contains(t, f.Stack, "TestAPanicIsAVerdict")
		assert.NotContains(t, f.Error(), "0x")

		client = onError(func(context.Context, nfswrite.Store) { runtime.Goexit() })
		f = caught(t, nfswritetest.Check(tt, []byte{1}, client, nfswritetest.Options{}), nfswritetest.Panic)
		require.ErrorContains(t, f, "Goexit")
	}
}

func TestTraceNamesTheScheduleThatKillsTheProcess(t *testing.T) {
	const child = "NFSWRITETEST_PANIC"
	if os.Getenv(child) != "" {
		client := onError(func(context.Context, nfswrite.Store) {
			go panic("in another goroutine")
			select {}
		})
		require.NoError(t, nfswritetest.Check(t, []byte{1}, client, nfswritetest.Options{Trace: os.Stdout}))
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1")
	out, err := cmd.Output()
	require.Error(t, err)
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	assert.Equal(t, "passing error for WRITE 1", pasted(t, lines[len(lines)-1]).Replay)
}

// twoWriters writes a byte from each of two goroutines, each by calling write.
func twoWriters(write func(mu *sync.Mutex, call func() error) error) nfswritetest.Client {
	return func(ctx context.Context, store nfswrite.Store) error {
		var mu sync.Mutex
		var group errgroup.Group
		for offset := range uint64(2) {
			group.Go(func() error {
				return write(&mu, func() error {
					_, err := store.Write(ctx, offset, []byte{1}, nfswrite.FileSync)
					return err
				})
			})
		}
		return group.Wait()
	}
}

// A goroutine that waits for a mutex stops a bubble's clock, and synctest.Wait.
func TestAClientThatHoldsAMutexIsNotDeadlocked(t *testing.T) {
	want, opts := []byte{1, 1}, nfswritetest.Options{Draws: 20}
	retry := func(call func() error, pause time.Duration) (err error) {
		for err = call(); errors.Is(err, nfswrite.ErrTemporary); err = call() {
			time.Sleep(pause)
		}
		return err
	}
	t.Run("across every call", func(t *testing.T) {
		defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
		require.NoError(t, nfswritetest.Check(t, want, twoWriters(func(mu *sync.Mutex, call func() error) error {
			mu.Lock()
			defer mu.Unlock()
			return retry(call, 0)
		}), opts))
	})
	t.Run("only across a retry", func(t *testing.T) {
		require.NoError(t, nfswritetest.Check(t, want, twoWriters(func(mu *sync.Mutex, call func() error) error {
			err := call()
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				err = retry(call, 0)
			}
			return err
		}), opts))
	})
	t.Run("across a sleep", func(t *testing.T) {
		require.NoError(t, nfswritetest.Check(t, want, twoWriters(func(mu *sync.Mutex, call func() error) error {
			mu.Lock()
			defer mu.Unlock()
			return retry(call, time.Microsecond)
		}), opts))
	})
}

func TestAClientThatPollsForItsReplyIsNotDeadlocked(t *testing.T) {
	require.NoError(t, nfswritetest.Check(t, miniFile, func(ctx context.Context, store nfswrite.Store) error {
		var result atomic.Pointer[error]
		go func() {
			err := stableClient(0, miniFile)(ctx, store)
			result.Store(&err)
		}()
		for result.Load() == nil {
			runtime.Gosched()
		}
		return *result.Load()
	}, nfswritetest.Options{Draws: 2}))
}

func TestAGoroutineThatTheClientLeavesBlockedIsNoFailure(t *testing.T) {
	require.NoError(t, nfswritetest.Check(t, miniFile, func(ctx context.Context, store nfswrite.Store) error {
		go func() { select {} }()
		return stableClient(0, miniFile)(ctx, store)
	}, nfswritetest.Options{Replay: "hold WRITE 1"}))
}
