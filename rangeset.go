package nfswrite

import (
	"math"
	"slices"

	"github.com/google/btree"

	"github.com/nfswrite/nfswrite/backend"
)

// wholeFile covers every byte that a file can have.
var wholeFile = Range{End: backend.MaxSize}

// rangeSet is a set of bytes, kept as extents that neither overlap nor touch.
// The zero value is empty. It does no I/O and takes no locks.
type rangeSet struct {
	// tree is ordered by End, so the first extent that can reach an offset is
	// one search away. It is nil until there are two extents.
	tree *btree.BTreeG[Range]
	// latest, the extent that was last added to, stays out of the tree, so that
	// a stream extends it with no search. The next extent starts at latestLimit.
	latest      Range
	latestLimit uint64
	bytes       uint64
}

const treeDegree = 32

func (s *rangeSet) len() int {
	n := 0
	if s.tree != nil {
		n = s.tree.Len()
	}
	if s.latest.Len() > 0 {
		n++
	}
	return n
}

func (s *rangeSet) add(r Range) {
	if r.Len() == 0 {
		return
	}
	if s.latest.Start <= r.Start && r.Start <= s.latest.End && r.End < s.latestLimit {
		end := max(s.latest.End, r.End)
		s.bytes += end - s.latest.End
		s.latest.End = end
		return
	}
	s.settle()
	next, ok := s.firstEndingFrom(r.Start)
	for ; ok && next.Start <= r.End; next, ok = s.firstEndingFrom(r.Start) {
		s.tree.Delete(next)
		s.bytes -= next.Len()
		r = Range{Start: min(r.Start, next.Start), End: max(r.End, next.End)}
	}
	s.latest, s.latestLimit = r, math.MaxUint64
	if ok {
		s.latestLimit = next.Start
	}
	s.bytes += r.Len()
}

// cut removes the bytes in r from s and returns them.
func (s *rangeSet) cut(r Range) (removed rangeSet) {
	if !s.overlaps(r) {
		return removed
	}
	if !s.overlaps(Range{End: r.Start}) && !s.overlaps(Range{Start: r.End, End: math.MaxUint64}) {
		removed, *s = *s, rangeSet{}
		return removed
	}
	s.settle()
	for {
		extent, ok := s.firstEndingFrom(r.Start + 1)
		if !ok || extent.Start >= r.End {
			s.bytes -= removed.bytes
			return removed
		}
		s.tree.Delete(extent)
		if extent.Start < r.Start {
			s.tree.ReplaceOrInsert(Range{Start: extent.Start, End: r.Start})
		}
		if extent.End > r.End {
			s.tree.ReplaceOrInsert(Range{Start: r.End, End: extent.End})
		}
		removed.add(extent.Intersect(r))
	}
}

// absorb adds the bytes of other, which must not be used again.
func (s *rangeSet) absorb(other rangeSet) {
	if other.len() > s.len() {
		*s, other = other, *s
	}
	for _, extent := range other.extents() {
		s.add(extent)
	}
}

func (s *rangeSet) overlaps(r Range) bool {
	if r.Len() == 0 {
		return false
	}
	if s.latest.Intersect(r).Len() > 0 {
		return true
	}
	extent, ok := s.firstEndingFrom(r.Start + 1)
	return ok && extent.Start < r.End
}

// extents returns the extents in order.
func (s *rangeSet) extents() []Range {
	if s.bytes == 0 {
		return nil
	}
	all := make([]Range, 0, s.len())
	before := 0
	if s.tree != nil {
		s.tree.Ascend(func(extent Range) bool {
			all = append(all, extent)
			if extent.End < s.latest.End {
				before++
			}
			return true
		})
	}
	if s.latest.Len() > 0 {
		all = slices.Insert(all, before, s.latest)
	}
	return all
}

// settle moves the latest extent into the tree.
func (s *rangeSet) settle() {
	if s.latest.Len() > 0 {
		if s.tree == nil {
			s.tree = btree.NewG(treeDegree, func(a, b Range) bool { return a.End < b.End })
		}
		s.tree.ReplaceOrInsert(s.latest)
	}
	s.latest, s.latestLimit = Range{}, 0
}

// firstEndingFrom returns the tree's first extent whose End is at least offset.
func (s *rangeSet) firstEndingFrom(offset uint64) (first Range, ok bool) {
	if s.tree != nil {
		s.tree.AscendGreaterOrEqual(Range{End: offset}, func(extent Range) bool {
			first, ok = extent, true
			return false
		})
	}
	return first, ok
}
