package nfswritetest

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/nfswrite/nfswrite"
)

// Client writes a file through the code under test, and returns nil if that code
// says that the file is durable. [Check] calls it many times, one run after
// another, each with an empty file: it must make its own client, goroutines,
// channels and timers each time. The context ends when the run is over.
type Client func(ctx context.Context, store nfswrite.Store) error

// Options configures [Check]. The zero value of each field is its default.
type Options struct {
	// Draws is how many schedules are drawn after every single fault has been
	// tried: half of them pairs, and half of three to five faults. The default
	// is 500.
	Draws int
	// AllPairs tries every pair of faults in place of the drawn pairs.
	AllPairs bool
	// Seed picks the drawn schedules, and what a crash keeps.
	Seed uint64
	// Replay runs only this schedule, in the words of [Schedule.String]. Where
	// calls are served in a fixed order, a fault that meets no call is an error.
	Replay string

	// AllowGiveUp accepts an error from the client under any fault, for one that
	// leaves recovery to its caller. It must still succeed with no faults.
	AllowGiveUp bool
	// AllowResend accepts the same bytes twice at a healthy server, for a Client
	// that writes them twice on purpose.
	AllowResend bool

	// MaxCalls is how many calls one run may make before they count as endless.
	// The default is 1,000.
	MaxCalls int
	// Timeout is how much real time may pass without a call before the run counts
	// as hung. The default is 5 seconds.
	Timeout time.Duration

	// Trace gets each schedule before it runs. If a panic in one of the client's
	// own goroutines ends the process, the last line replays it.
	Trace io.Writer
}

const (
	defaultDraws    = 500
	defaultMaxCalls = 1000
	defaultTimeout  = 5 * time.Second
)

func (o Options) resolve() (Options, error) {
	switch {
	case o.Draws < 0:
		return o, invalid("Draws is negative (%d)", o.Draws)
	case o.MaxCalls < 0:
		return o, invalid("MaxCalls is negative (%d)", o.MaxCalls)
	case o.Timeout < 0:
		return o, invalid("Timeout is negative (%v)", o.Timeout)
	}
	o.Draws = cmp.Or(o.Draws, defaultDraws)
	o.MaxCalls = cmp.Or(o.MaxCalls, defaultMaxCalls)
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	return o, nil
}

// replayLine returns the Go expression for options that run only s, and judge it
// as o does. It needs no import but this package.
func (o Options) replayLine(s Schedule) string {
	line := fmt.Sprintf("nfswritetest.Options{Replay: %q", s)
	if o.AllowGiveUp {
		line += ", AllowGiveUp: true"
	}
	if o.AllowResend {
		line += ", AllowResend: true"
	}
	if o.MaxCalls != defaultMaxCalls {
		line += fmt.Sprintf(", MaxCalls: %d", o.MaxCalls)
	}
	if o.Timeout != defaultTimeout {
		line += fmt.Sprintf(", Timeout: %d", o.Timeout)
	}
	return line + "}"
}

// Check runs client against a healthy server, then under every single fault at
// every call, then under longer schedules. It returns a [*Failure] for the
// shortest schedule that it finds to break one of these rules, or else nil:
//
//   - If the client reports success, the file holds exactly want, and still does
//     after a power cut. It never writes past the end of want.
//   - It finishes, and does not panic.
//   - Against a healthy server it succeeds, and sends nothing twice.
//   - It recovers from any one fault, but for NoSpace, FailedSync and the end of
//     a context of its own. After those, or several faults, it may give up.
//
// Each run has a testing/synctest bubble of its own, so the client's sleeps take
// no time and its concurrent calls are served in a fixed order. Check must not be
// called inside a bubble. It uses t only for that and to log a summary. With a nil
// t, the client runs in real time and its calls are served as they come.
//
// An error that is not a Failure means that the check could not be made, as with
// bad arguments: those match nfswrite.ErrInvalidOptions.
func Check(t *testing.T, want []byte, client Client, opts Options) error {
	opts, err := opts.resolve()
	if err != nil {
		return err
	}
	if client == nil {
		return invalid("the client is nil")
	}
	c := &checker{t: t, want: slices.Clone(want), client: client, opts: opts, mode: probing}
	if t == nil {
		c.mode = realTime
	} else if self().bubble != "" {
		return invalid("Check was called inside a synctest bubble, and must make its own")
	}

	if opts.Replay != "" {
		err = c.replay(opts.Replay)
	} else {
		err = c.explore()
	}
	if t != nil {
		t.Helper()
		t.Logf("nfswritetest: %d runs, %s; the client gave up, as it may, in %d", c.runs, c.mode.describe(), c.excused)
	}
	return err
}

// Data returns n bytes to write in a test. None is zero, so none looks like a
// hole, and they repeat only every 251, so a block at the wrong offset shows.
func Data(n int) []byte {
	data := make([]byte, max(n, 0))
	for i := range data {
		data[i] = byte(1 + i%251)
	}
	return data
}
