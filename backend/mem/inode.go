package mem

import (
	"math/rand/v2"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/sparse"
)

// inode is a file's state. A reader sees volatile laid over durable.
type inode struct {
	volatile, durable sparse.Map
	attr, durableAttr backend.Attr
	removed           bool
}

// holes appends the parts of r that take no space yet.
func (n *inode) holes(holes []backend.Range, r backend.Range) []backend.Range {
	var few [2]backend.Range
	for _, gap := range n.volatile.Gaps(few[:0], r) {
		holes = n.durable.Gaps(holes, gap)
	}
	return holes
}

func (n *inode) resize(size uint64) {
	if size < n.attr.Size {
		cut := backend.Range{Start: size, End: n.attr.Size}
		n.attr.Used -= cut.Len()
		for _, hole := range n.holes(nil, cut) {
			n.attr.Used += hole.Len()
		}
		n.volatile.Move(cut, nil)
		n.durable.Move(cut, nil)
		n.durableAttr.Size = min(n.durableAttr.Size, size)
	}
	n.attr.Size = size
}

func (n *inode) sync(ranges []backend.Range, level backend.Stable) {
	for _, r := range ranges {
		n.volatile.Move(r, &n.durable)
	}
	n.durableAttr.Size = max(n.durableAttr.Size, n.durable.End())
	if level >= backend.FileSync {
		n.durableAttr = n.attr
	}
}

// syncSome syncs the metadata, and each of some random pieces of the data, with
// the given probability. It leaves the pieces in volatile, for dropVolatile:
// cutting each one out would copy the rest of its extent.
func (n *inode) syncSome(probability float64, random *rand.Rand) {
	if probability >= 1 {
		n.sync([]backend.Range{sparse.All}, backend.FileSync)
		return
	}
	for e := range n.volatile.Extents(sparse.All) {
		longest := uint64(len(e.Data)+1) / 2
		for start := e.Start; start < e.End(); {
			end := min(start+1+random.Uint64N(longest), e.End())
			if random.Float64() < probability {
				n.durable.Write(sparse.Extent{Start: start, Data: e.Slice(backend.Range{Start: start, End: end})})
			}
			start = end
		}
	}
	level := backend.DataSync
	if random.Float64() < probability {
		level = backend.FileSync
	}
	n.sync(nil, level)
}

func (n *inode) dropVolatile() {
	n.volatile = sparse.Map{}
	n.attr = n.durableAttr
	n.attr.Used = n.durable.Bytes()
}
