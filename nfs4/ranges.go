package nfs4

import (
	"math"

	"github.com/nfswrite/nfswrite/internal/interval"
)

var everything = interval.Span{Last: math.MaxUint64}

// heldRange is a range in its entry's tree, where none overlap. Each is also in
// one of the file's trees, where those of all owners are.
type heldRange struct {
	inFile *interval.Node[*entry]
	write  bool
}

func (f *file) locks(write bool) *interval.Tree[*entry] {
	if write {
		return &f.writeLocks
	}
	return &f.readLocks
}

// conflict returns a lock that is not o's and keeps a read or a write off span.
func (f *file) conflict(span interval.Span, write bool, o *owner) (*interval.Node[*entry], LockType) {
	foreign := func(e *entry) bool { return e.owner != o }
	if n := f.writeLocks.Find(span, foreign); n != nil || !write {
		return n, WriteLock
	}
	return f.readLocks.Find(span, foreign), ReadLock
}

// splitBy returns 1 if cutting span out would leave e with one more range, else 0.
// e may be nil.
func (e *entry) splitBy(span interval.Span) int {
	if e == nil {
		return 0
	}
	if n := e.ranges.Find(span, nil); n != nil && n.First < span.First && n.Last > span.Last {
		return 1
	}
	return 0
}

// setRange locks span, in place of what e had there.
func (s *State) setRange(e *entry, span interval.Span, write bool) {
	s.cutRanges(e, span)
	around := interval.Span{First: max(span.First, 1) - 1, Last: min(span.Last, math.MaxUint64-1) + 1}
	alike := func(r heldRange) bool { return r.write == write }
	for n := e.ranges.Find(around, alike); n != nil; n = e.ranges.Find(around, alike) {
		span = interval.Span{First: min(span.First, n.First), Last: max(span.Last, n.Last)}
		s.deleteRange(e, n)
	}
	s.insertRange(e, span, write)
}

// cutRanges unlocks span.
func (s *State) cutRanges(e *entry, span interval.Span) {
	for n := e.ranges.Find(span, nil); n != nil; n = e.ranges.Find(span, nil) {
		s.deleteRange(e, n)
		if n.First < span.First {
			s.insertRange(e, interval.Span{First: n.First, Last: span.First - 1}, n.Value.write)
		}
		if n.Last > span.Last {
			s.insertRange(e, interval.Span{First: span.Last + 1, Last: n.Last}, n.Value.write)
		}
	}
}

func (s *State) insertRange(e *entry, span interval.Span, write bool) {
	e.ranges.Insert(span, heldRange{inFile: e.file.locks(write).Insert(span, e), write: write})
	s.records++
}

func (s *State) deleteRange(e *entry, n *interval.Node[heldRange]) {
	e.file.locks(n.Value.write).Delete(n.Value.inFile)
	e.ranges.Delete(n)
	s.records--
}
