package nfswrite

import (
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

type bitmap [400]bool

func (b *bitmap) extents(base uint64) (extents []Range) {
	for i, set := range b {
		switch {
		case set && i > 0 && b[i-1]:
			extents[len(extents)-1].End++
		case set:
			extents = append(extents, Range{Start: base + uint64(i), End: base + uint64(i) + 1})
		}
	}
	return extents
}

func TestRangeSetAgreesWithABitmap(t *testing.T) {
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		var (
			set, aside         rangeSet
			wantSet, wantAside bitmap
		)
		size := uint64(len(wantSet))
		base := rapid.SampledFrom([]uint64{0, backend.MaxSize - size}).Draw(t, "base")
		draw := func(t *rapid.T, longest uint64) (r Range, from, to uint64) {
			from = rapid.Uint64Range(0, size).Draw(t, "start")
			to = min(from+rapid.Uint64Range(0, longest).Draw(t, "length"), size)
			return Range{Start: base + from, End: base + to}, from, to
		}
		add := func(from, to uint64) {
			set.add(Range{Start: base + from, End: base + to})
			for i := from; i < to; i++ {
				wantSet[i] = true
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				_, from, to := draw(t, 40)
				add(from, to)
			},
			"add many": func(t *rapid.T) {
				_, from, to := draw(t, size)
				for i, step := from, rapid.Uint64Range(1, 3).Draw(t, "step"); i < to; i += step {
					add(i, i+1)
				}
			},
			"cut": func(t *rapid.T) {
				r, from, to := draw(t, size)
				var want bitmap
				for i := from; i < to; i++ {
					want[i], wantAside[i], wantSet[i] = wantSet[i], wantAside[i] || wantSet[i], false
				}
				require.Equal(t, want != bitmap{}, set.overlaps(r))
				removed := set.cut(r)
				require.Equal(t, want.extents(base), removed.extents())
				aside.absorb(removed)
			},
			"give back": func(*rapid.T) {
				set.absorb(aside)
				for i := range wantSet {
					wantSet[i] = wantSet[i] || wantAside[i]
				}
				aside, wantAside = rangeSet{}, bitmap{}
			},
			"": func(t *rapid.T) {
				want := wantSet.extents(base)
				require.Equal(t, want, set.extents())
				require.Len(t, want, set.len())
				var bytes uint64
				for _, extent := range want {
					bytes += extent.Len()
				}
				require.Equal(t, bytes, set.bytes)
			},
		})
	})
}
