// Package sparse holds bytes at 64-bit offsets, in memory proportional to their
// number. A Map does no locking.
package sparse

import (
	"iter"
	"math"
	"slices"

	"github.com/google/btree"

	"github.com/nfswrite/nfswrite/backend"
)

const (
	// MaxExtent is the length of the longest extent.
	MaxExtent = 1 << 20
	// smallExtent is the length up to which neighbours are joined at once, so
	// that tiny writes do not cost a tree entry each.
	smallExtent = 2 << 10
	// splitExtent is the length of the pieces that a split leaves, so that the
	// next split nearby copies little.
	splitExtent = 64 << 10
)

// All is every offset.
var All = backend.Range{End: math.MaxUint64}

// Extent is consecutive bytes. No two extents share an array, so dropping one
// frees its memory.
type Extent struct {
	Start uint64
	Data  []byte
}

// End returns the offset after the last byte.
func (e Extent) End() uint64 { return e.Start + uint64(len(e.Data)) }

// Range returns the offsets of the bytes.
func (e Extent) Range() backend.Range { return backend.Range{Start: e.Start, End: e.End()} }

// Slice returns the bytes in r, which must lie within e.
func (e Extent) Slice(r backend.Range) []byte { return e.Data[r.Start-e.Start : r.End-e.Start] }

// Map is a set of disjoint extents. The zero value is empty.
type Map struct {
	tree  *btree.BTreeG[Extent] // nil while empty
	bytes uint64
}

// Bytes returns the number of bytes held.
func (m *Map) Bytes() uint64 { return m.bytes }

// End returns the offset after the last byte held, or zero.
func (m *Map) End() uint64 {
	if m.tree == nil {
		return 0
	}
	last, _ := m.tree.Max()
	return last.End()
}

// Extents yields the bytes within r in order, without copying them. The map must
// not change meanwhile.
func (m *Map) Extents(r backend.Range) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		if m.tree == nil || r.Len() == 0 {
			return
		}
		from := r.Start
		if e, ok := m.at(r.Start); ok {
			from = e.Start
		}
		m.tree.AscendRange(Extent{Start: from}, Extent{Start: r.End}, func(e Extent) bool {
			part := e.Range().Intersect(r)
			return yield(Extent{Start: part.Start, Data: e.Slice(part)})
		})
	}
}

// Gaps appends to gaps the parts of r that the map does not hold, in order.
func (m *Map) Gaps(gaps []backend.Range, r backend.Range) []backend.Range {
	for e := range m.Extents(r) {
		if e.Start > r.Start {
			gaps = append(gaps, backend.Range{Start: r.Start, End: e.Start})
		}
		r.Start = e.End()
	}
	if r.Len() > 0 {
		gaps = append(gaps, r)
	}
	return gaps
}

// Read copies the bytes that the map holds into dst, and leaves the rest alone.
func (m *Map) Read(dst Extent) {
	for e := range m.Extents(dst.Range()) {
		copy(dst.Slice(e.Range()), e.Data)
	}
}

// Write copies src into the map.
func (m *Map) Write(src Extent) { m.write(src, nil) }

func (m *Map) write(src Extent, pool *Pool) {
	for e := range m.Extents(src.Range()) {
		copy(e.Data, src.Slice(e.Range()))
	}
	var few [2]backend.Range
	for _, gap := range m.Gaps(few[:0], src.Range()) {
		m.fill(Extent{Start: gap.Start, Data: src.Slice(gap)}, pool)
	}
}

// fill copies src into a gap.
func (m *Map) fill(src Extent, pool *Pool) {
	if before, ok := m.at(src.Start - 1); ok {
		n := min(len(src.Data), cap(before.Data)-len(before.Data), MaxExtent-len(before.Data))
		if len(before.Data)+len(src.Data) <= smallExtent {
			n = len(src.Data)
		}
		if n > 0 {
			pool.makeRoom(n)
			before.Data = append(before.Data, src.Data[:n]...)
			m.put(before)
			src = Extent{Start: before.End(), Data: src.Data[n:]}
		}
	}
	m.putCopy(src, MaxExtent, pool)
	if after, ok := m.at(src.End()); ok {
		if last, _ := m.at(src.End() - 1); len(last.Data)+len(after.Data) <= smallExtent {
			m.remove(after)
			m.put(Extent{Start: last.Start, Data: slices.Concat(last.Data, after.Data)})
		}
	}
}

// Move takes the bytes within r out of the map and lays them over dst. A nil dst
// drops them.
func (m *Map) Move(r backend.Range, dst *Map) {
	if m.tree == nil || r.Len() == 0 {
		return
	}
	if first, _ := m.tree.Min(); r.Start <= first.Start && m.End() <= r.End && (dst == nil || dst.tree == nil) {
		if dst != nil {
			*dst = *m
		}
		*m = Map{}
		return
	}
	m.split(r.Start)
	m.split(r.End)
	for {
		e, ok := m.first(r)
		if !ok {
			return
		}
		m.remove(e)
		if dst != nil {
			dst.adopt(e)
		}
	}
}

// adopt is Write that may keep e's array.
func (m *Map) adopt(e Extent) {
	if _, overlaps := m.first(e.Range()); overlaps || len(e.Data) <= smallExtent {
		m.Write(e)
	} else {
		m.put(e)
	}
}

// Join returns the first extent at or after from, having joined to it as many of
// its neighbours as fit in MaxExtent. From must not be inside an extent.
func (m *Map) Join(from uint64) (Extent, bool) {
	var run []Extent
	for e := range m.Extents(backend.Range{Start: from, End: All.End}) {
		if len(run) > 0 && (e.Start != run[len(run)-1].End() || e.End()-run[0].Start > MaxExtent) {
			break
		}
		run = append(run, e)
	}
	switch len(run) {
	case 0:
		return Extent{}, false
	case 1:
		return run[0], true
	}
	joined := Extent{Start: run[0].Start, Data: make([]byte, 0, run[len(run)-1].End()-run[0].Start)}
	for _, e := range run {
		joined.Data = append(joined.Data, e.Data...)
		m.remove(e)
	}
	m.put(joined)
	return joined, true
}

// split makes offset a boundary between extents. It copies both sides: a slice
// of a few bytes would keep the whole array alive.
func (m *Map) split(offset uint64) {
	if e, ok := m.at(offset); ok && e.Start < offset {
		m.remove(e)
		m.putCopy(Extent{Start: e.Start, Data: e.Data[:offset-e.Start]}, splitExtent, nil)
		m.putCopy(Extent{Start: offset, Data: e.Data[offset-e.Start:]}, splitExtent, nil)
	}
}

// at returns the whole extent that holds the byte at offset.
func (m *Map) at(offset uint64) (found Extent, ok bool) {
	if m.tree != nil {
		m.tree.DescendLessOrEqual(Extent{Start: offset}, func(e Extent) bool {
			found, ok = e, offset < e.End()
			return false
		})
	}
	return found, ok
}

func (m *Map) first(r backend.Range) (Extent, bool) {
	for e := range m.Extents(r) {
		return e, true
	}
	return Extent{}, false
}

func (m *Map) putCopy(src Extent, pieceLen int, pool *Pool) {
	for piece := range slices.Chunk(src.Data, pieceLen) {
		m.put(Extent{Start: src.Start, Data: pool.clone(piece)})
		src.Start += uint64(len(piece))
	}
}

// put adds e, in place of any extent with the same start.
func (m *Map) put(e Extent) {
	if m.tree == nil {
		m.tree = btree.NewWithFreeListG(16, startsBefore, btree.NewFreeListG[Extent](0))
	}
	old, _ := m.tree.ReplaceOrInsert(e)
	m.bytes += uint64(len(e.Data)) - uint64(len(old.Data))
}

func (m *Map) remove(e Extent) {
	m.tree.Delete(e)
	if m.bytes -= uint64(len(e.Data)); m.bytes == 0 {
		m.tree = nil
	}
}

func startsBefore(a, b Extent) bool { return a.Start < b.Start }
