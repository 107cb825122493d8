package sparse

import (
	"slices"
	"sync"
)

// minPooled is the length of the shortest array that is worth keeping.
const minPooled = 16 << 10

// Pool keeps the arrays of finished maps for later writes of the same length. A
// write that finds none to fit makes it drop as many bytes, so the pool and its
// maps together hold no more than the maps alone have at their peak.
//
// It is safe for concurrent use. The zero value is empty, and nil keeps nothing.
type Pool struct {
	mu    sync.Mutex
	spare map[int][][]byte // by length; no list is empty
	room  int64            // bytes that were dropped and not yet allocated anew
}

// Write is [Map.Write], into the pool's arrays where they fit.
func (p *Pool) Write(m *Map, src Extent) { m.write(src, p) }

// Recycle empties m and keeps its arrays. Nothing may refer to its bytes any more.
func (p *Pool) Recycle(m *Map) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.spare == nil {
		p.spare = map[int][][]byte{}
	}
	for e := range m.Extents(All) {
		if n := len(e.Data); n >= minPooled {
			p.spare[n] = append(p.spare[n], e.Data)
		} else {
			p.room += int64(n)
		}
	}
	*m = Map{}
}

// Clear drops all arrays.
func (p *Pool) Clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.spare, p.room = nil, 0
}

// Bytes returns the number of bytes kept.
func (p *Pool) Bytes() (total uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for length, arrays := range p.spare {
		total += uint64(length) * uint64(len(arrays))
	}
	return total
}

func (p *Pool) clone(data []byte) []byte {
	if array := p.take(len(data)); array != nil {
		copy(array, data)
		return array
	}
	p.makeRoom(len(data))
	return slices.Clone(data)
}

func (p *Pool) take(length int) []byte {
	if p == nil || length < minPooled {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.pop(length)
}

// makeRoom drops arrays for n bytes that a map is about to hold elsewhere.
func (p *Pool) makeRoom(n int) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for length := range p.spare {
		for p.room < int64(n) && p.pop(length) != nil {
			p.room += int64(length)
		}
		if p.room >= int64(n) {
			break
		}
	}
	p.room = max(p.room-int64(n), 0)
}

// pop expects mu held.
func (p *Pool) pop(length int) []byte {
	arrays := p.spare[length]
	if len(arrays) == 0 {
		return nil
	}
	last := len(arrays) - 1
	array := arrays[last]
	if p.spare[length] = slices.Delete(arrays, last, last+1); last == 0 {
		delete(p.spare, length)
	}
	return array
}
