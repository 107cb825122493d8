package sparse

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

// The model is a flat array in which zero means absent.
func TestMapAgreesWithAFlatArray(t *testing.T) {
	const span = 3 * smallExtent
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		base := rapid.SampledFrom([]uint64{0, backend.MaxSize - span}).Draw(t, "base")
		var maps [2]Map
		var models [2][span]byte
		pick := func(t *rapid.T) (int, int, int) {
			start := rapid.IntRange(0, span-1).Draw(t, "start")
			return rapid.IntRange(0, 1).Draw(t, "map"), start, rapid.IntRange(start, span).Draw(t, "end")
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				i, start, end := pick(t)
				data := bytes.Repeat([]byte{rapid.ByteMin(1).Draw(t, "byte")}, end-start)
				maps[i].Write(Extent{Start: base + uint64(start), Data: data})
				copy(models[i][start:], data)
				clear(data)
			},
			"move": func(t *rapid.T) {
				i, start, end := pick(t)
				var dst *Map
				if rapid.Bool().Draw(t, "keep") {
					dst = &maps[1-i]
					for at := start; at < end; at++ {
						if models[i][at] != 0 {
							models[1-i][at] = models[i][at]
						}
					}
				}
				maps[i].Move(backend.Range{Start: base + uint64(start), End: base + uint64(end)}, dst)
				clear(models[i][start:end])
			},
			"join": func(t *rapid.T) {
				for e, ok := maps[0].Join(0); ok; e, ok = maps[0].Join(e.End()) {
					_, touches := maps[0].at(e.End())
					require.False(t, touches)
				}
			},
			"": func(t *rapid.T) {
				for i, model := range &models {
					got := Extent{Start: base, Data: make([]byte, span)}
					maps[i].Read(got)
					require.Equal(t, model[:], got.Data)
					var absent uint64
					for _, gap := range maps[i].Gaps(nil, got.Range()) {
						require.Empty(t, bytes.Trim(got.Slice(gap), "\x00"))
						absent += gap.Len()
					}
					require.EqualValues(t, bytes.Count(model[:], []byte{0}), absent)
					require.Equal(t, span-absent, maps[i].Bytes())
				}
			},
		})
	})
}
