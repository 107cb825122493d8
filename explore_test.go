package nfswrite_test

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
)

var exploreAll = flag.Bool("explore.all", false, "explore every set of three calls, not only the most telling")

// action is a call that the explorer can start.
type action struct {
	name string
	file int
	do   func(m *model) error
}

func writing(name string, file int, start uint64, level nfswrite.Stable) action {
	return action{name, file, func(m *model) error { return m.write(nfswrite.Range{Start: start, End: start + 4}, level) }}
}

// Each file starts with an acknowledged UNSTABLE write of [0, 4).
var (
	overwriteA = writing("UNSTABLE a", 0, 2, unstable)
	dataSyncA  = writing("DATA_SYNC a", 0, 4, dataSync)
	fileSyncA  = writing("FILE_SYNC a", 0, 8, fileSync)
	commitA    = action{"COMMIT a", 0, func(m *model) error { return m.commit(0, 0) }}
	rangedA    = action{"COMMIT a 0+3", 0, func(m *model) error { return m.commit(0, 3) }}
	truncateA  = action{"truncate a", 0, func(m *model) error { return m.truncate(3) }}
	overwriteB = writing("UNSTABLE b", 1, 2, unstable)
	commitB    = action{"COMMIT b", 1, func(m *model) error { return m.commit(0, 0) }}
)

type scenario struct {
	actions []action
	ballast bool // stable writes to "a" go by themselves
}

func (s scenario) String() string {
	var names []string
	for _, a := range s.actions {
		names = append(names, a.name)
	}
	if s.ballast {
		names = append(names, "much uncommitted")
	}
	return strings.Join(names, ", ")
}

func scenarios() (all []scenario) {
	if !*exploreAll {
		return []scenario{
			{actions: []action{overwriteA, commitA, rangedA}},
			{actions: []action{overwriteA, fileSyncA, commitA}},
			{actions: []action{dataSyncA, commitA, commitB}},
			{actions: []action{commitA, overwriteB, commitB}},
			{actions: []action{overwriteA, truncateA, commitA}},
			{actions: []action{overwriteA, dataSyncA, commitA}, ballast: true},
		}
	}
	menu := []action{overwriteA, dataSyncA, fileSyncA, commitA, rangedA, truncateA, overwriteB, commitB}
	for i := range menu {
		for j := i + 1; j < len(menu); j++ {
			for k := j + 1; k < len(menu); k++ {
				actions := []action{menu[i], menu[j], menu[k]}
				all = append(all, scenario{actions: actions})
				if i == 1 || i == 2 || j == 1 || j == 2 { // has a stable write
					all = append(all, scenario{actions: actions, ballast: true})
				}
			}
		}
	}
	return all
}

// TestEveryOrderOfCompletionsAndFailures drives three concurrent calls on two
// files through every order in which they can start and their backend calls can
// return, each of those succeeding, failing with its data held, or losing it.
func TestEveryOrderOfCompletionsAndFailures(t *testing.T) {
	for _, s := range scenarios() {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			runs := 0
			for _, early := range []bool{true, false} {
				for path := (&path{}); path.advance() && !t.Failed(); runs++ {
					synctest.Test(t, func(t *testing.T) {
						e := &explorer{t: t, path: path, early: early}
						e.run(s)
					})
				}
			}
			t.Logf("%d schedules", runs)
			assert.Greater(t, runs, 100)
		})
	}
}

// path walks a tree of choices depth first, one leaf a run.
type path struct {
	choices []struct{ taken, of int }
	depth   int
	started bool
}

func (p *path) choose(n int) int {
	if p.depth == len(p.choices) {
		p.choices = append(p.choices, struct{ taken, of int }{})
	}
	c := &p.choices[p.depth]
	p.depth++
	// The Go scheduler orders goroutines that one step wakes together, so a replay
	// can offer fewer choices than before.
	c.taken, c.of = min(c.taken, n-1), n
	return c.taken
}

func (p *path) advance() bool {
	if !p.started {
		p.started = true
		return true
	}
	for p.choices, p.depth = p.choices[:p.depth], 0; len(p.choices) > 0; p.choices = p.choices[:len(p.choices)-1] {
		if last := &p.choices[len(p.choices)-1]; last.taken+1 < last.of {
			last.taken++
			return true
		}
	}
	return false
}

// heldCall is a backend call that waits for the explorer.
type heldCall struct {
	call
	decided bool
	result  error
	release chan struct{}
}

type explorer struct {
	t        *testing.T
	path     *path
	early    bool // a backend call takes effect when it starts, not when it returns
	trace    []string
	failures [2]int // by file
	losses   uint64

	mu      sync.Mutex
	held    []*heldCall
	running [2]int
}

func (e *explorer) hold(c call) error {
	if c.op == opStat {
		return c.run()
	}
	h := &heldCall{call: c, release: make(chan struct{})}
	e.mu.Lock()
	e.held = append(e.held, h)
	e.mu.Unlock()
	<-h.release
	return h.result
}

func (e *explorer) decide(h *heldCall) {
	switch h.decided = true; e.path.choose(3) {
	case 0:
		h.result = h.run()
	case 1:
		h.result = errPassing
	case 2:
		h.result = h.lose()
		e.losses++
	}
	if h.result != nil {
		e.failures[h.id[0]-'a']++
	}
	e.trace = append(e.trace, fmt.Sprintf("%s of %s takes effect: %v", h.op, h.id, h.result))
}

func (e *explorer) run(s scenario) {
	w := newWorld(e.t, nfswrite.Options{}, func(*disk) {})
	for _, m := range w.files {
		require.NoError(e.t, m.write(nfswrite.Range{End: 4}, unstable))
	}
	if s.ballast {
		addBallast(e.t, w.files[0].file)
	}
	w.disk.every(e.hold)
	for unstarted := slices.Clone(s.actions); ; {
		synctest.Wait()
		e.checkNoFileWaitsForAnother()
		slices.SortStableFunc(e.held, func(a, b *heldCall) int {
			return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.op, b.op), slices.Compare(a.data, b.data))
		})
		for _, h := range e.held {
			if e.early && !h.decided {
				e.decide(h)
			}
		}
		if len(unstarted)+len(e.held) == 0 {
			break
		}
		if i := e.path.choose(len(unstarted) + len(e.held)); i < len(unstarted) {
			e.start(w, unstarted[i])
			unstarted = slices.Delete(unstarted, i, i+1)
		} else {
			e.finish(i - len(unstarted))
		}
	}
	assert.LessOrEqual(e.t, w.vol.Stats().VerifierChanges, e.losses, "the verifier changed for nothing")
	w.settle(e.t)
	if e.t.Failed() {
		e.t.Log("schedule:\n" + strings.Join(e.trace, "\n"))
	}
}

func (e *explorer) start(w *world, a action) {
	e.trace = append(e.trace, "start "+a.name)
	e.running[a.file]++
	go func() {
		err := a.do(w.files[a.file])
		e.mu.Lock()
		defer e.mu.Unlock()
		e.running[a.file]--
		if err != nil && e.failures[a.file] == 0 {
			e.t.Errorf("%s failed, though no call on its file did: %v", a.name, err)
		}
	}()
}

func (e *explorer) finish(i int) {
	h := e.held[i]
	e.held = slices.Delete(e.held, i, i+1)
	if !h.decided {
		e.decide(h)
	}
	e.trace = append(e.trace, fmt.Sprintf("%s of %s returns", h.op, h.id))
	close(h.release)
}

func (e *explorer) checkNoFileWaitsForAnother() {
	for file, calls := range e.running {
		if calls > 0 && !slices.ContainsFunc(e.held, func(h *heldCall) bool { return int(h.id[0]-'a') == file }) {
			e.t.Errorf("a call on file %c waits, and not for its own backend", 'a'+file)
		}
	}
}
