package nfswritetest

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
)

// gate makes a concurrent client repeatable. Calls wait at it until the client can
// do nothing more, and then pass one at a time, in an order that does not depend
// on which goroutine came first.
type gate struct {
	mu      sync.Mutex
	isOpen  bool
	round   int // calls let through so far
	waiting []waiter
}

type waiter struct {
	round int
	call  *call
	turn  chan struct{}
}

// join returns a channel that is closed at c's turn, or nil if the gate is open.
func (g *gate) join(c *call) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.isOpen {
		return nil
	}
	w := waiter{round: g.round, call: c, turn: make(chan struct{})}
	g.waiting = append(g.waiting, w)
	return w.turn
}

// passOne lets the next call through, and reports whether there was one.
func (g *gate) passOne() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.waiting) == 0 {
		return false
	}
	next := 0
	for i, w := range g.waiting {
		if w.before(g.waiting[next]) {
			next = i
		}
	}
	close(g.waiting[next].turn)
	g.waiting = slices.Delete(g.waiting, next, next+1)
	g.round++
	return true
}

func (w waiter) before(other waiter) bool {
	a, b := w.call, other.call
	order := cmp.Or(
		cmp.Compare(w.round, other.round), cmp.Compare(a.Op, b.Op), cmp.Compare(a.Offset, b.Offset),
		cmp.Compare(a.Count, b.Count), cmp.Compare(a.Stable, b.Stable), cmp.Compare(a.N, b.N),
	)
	return order < 0 || order == 0 && bytes.Compare(a.data, b.data) < 0
}

// open lets every call through from now on.
func (g *gate) open() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.isOpen = true
	for _, w := range g.waiting {
		close(w.turn)
	}
	g.waiting = nil
}

func (g *gate) opened() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.isOpen
}
