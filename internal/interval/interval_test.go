package interval

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/internal/seeded"
)

func TestFindAgreesWithAScan(t *testing.T) {
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		var tree Tree[bool]
		var nodes []*Node[bool]
		span := func() Span {
			first := rapid.Uint64Range(0, 60).Draw(t, "first")
			return Span{first, first + rapid.Uint64Range(0, 20).Draw(t, "more")}
		}
		for range 60 {
			if i := rapid.IntRange(0, 3*len(nodes)).Draw(t, "victim"); i < len(nodes)/2 {
				tree.Delete(nodes[i])
				nodes = slices.Delete(nodes, i, i+1)
			} else {
				nodes = append(nodes, tree.Insert(span(), rapid.Bool().Draw(t, "accepted")))
			}
			query := span()
			var want *Node[bool]
			for _, n := range nodes {
				if n.Value && n.Overlaps(query) && (want == nil || n.First < want.First) {
					want = n
				}
			}
			require.Same(t, want, tree.Find(query, func(accepted bool) bool { return accepted }))
		}
	})
}

func depth(n *Node[int]) int {
	if n == nil {
		return 0
	}
	return 1 + max(depth(n.left), depth(n.right))
}

func TestRangesInOrderMakeAShallowTree(t *testing.T) {
	var tree Tree[int]
	for i := range uint64(10_000) {
		tree.Insert(Span{i, i}, 0)
	}
	require.Less(t, depth(tree.root), 100) // about 30 is expected
}
