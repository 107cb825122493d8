package nfswritetest

import (
	"regexp"
	"runtime"
	"slices"
	"strings"
)

// goroutine is one entry of a stack dump. Only a dump tells a goroutine that
// waits for a mutex, which stops a bubble's clock, from one that is still working.
type goroutine struct {
	id, state, bubble string
	stack             string
}

var goroutineHeader = regexp.MustCompile(`^goroutine (\d+) [^\[]*\[([^,\]]+)(?:.*synctest bubble (\d+))?`)

func parseGoroutine(text string) goroutine {
	header, stack, _ := strings.Cut(text, "\n")
	m := goroutineHeader.FindStringSubmatch(header)
	if m == nil {
		return goroutine{}
	}
	return goroutine{id: m[1], state: m[2], bubble: m[3], stack: stack}
}

// self returns the calling goroutine, without its stack.
func self() goroutine {
	var buf [128]byte
	g := parseGoroutine(string(buf[:runtime.Stack(buf[:], false)]))
	g.stack = ""
	return g
}

func dump(all bool) string {
	const maxDump = 64 << 20
	for size := 64 << 10; ; size *= 4 {
		buf := make([]byte, size)
		if n := runtime.Stack(buf, all); n < size || size >= maxDump {
			return string(buf[:n])
		}
	}
}

// others returns every goroutine but the caller.
func others() (all []goroutine) {
	for _, text := range strings.Split(dump(true), "\n\n")[1:] {
		all = append(all, parseGoroutine(text))
	}
	return all
}

// activity is what the goroutines of a bubble are doing.
type activity uint8

const (
	idle    activity = iota // all wait for each other, or for the clock
	stalled                 // all wait, but one in a way that stops the clock
	busy
)

var clockStoppers = []string{"sync.", "chan ", "select", "IO wait"}

func activityOf(bubble string) activity {
	most := idle
	for _, g := range others() {
		switch {
		case g.bubble != bubble || strings.Contains(g.state, "(durable)"):
		case slices.ContainsFunc(clockStoppers, func(wait string) bool { return strings.HasPrefix(g.state, wait) }):
			most = stalled
		default:
			return busy
		}
	}
	return most
}

// clientFrames returns the innermost frames of a stack that are the client's,
// without the arguments and addresses that differ from run to run.
func clientFrames(stack string) string {
	const (
		maxFrames = 8
		ours      = "github.com/nfswrite/nfswrite/nfswritetest."
	)
	var frames []string
	lines := strings.Split(stack, "\n")
	for i := 0; i+1 < len(lines) && !strings.HasPrefix(lines[i], "created by "); i++ {
		end := strings.LastIndex(lines[i], "(")
		if end < 0 || !strings.HasPrefix(lines[i+1], "\t") {
			continue
		}
		name := lines[i][:end]
		place, _, _ := strings.Cut(lines[i+1][1:], " +0x")
		if name != "panic" && !strings.HasPrefix(name, "runtime.") && !strings.HasPrefix(name, ours) {
			frames = append(frames, "  "+name+"\n      "+place+"\n")
		}
	}
	return strings.Join(frames[:min(len(frames), maxFrames)], "")
}
