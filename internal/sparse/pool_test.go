package sparse

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/internal/seeded"
)

func TestPoolReusesARecycledArray(t *testing.T) {
	var pool Pool
	var m Map
	pool.Write(&m, Extent{Data: make([]byte, MaxExtent)})
	first, _ := m.first(All)
	pool.Recycle(&m)
	require.Zero(t, m.Bytes())

	pool.Write(&m, Extent{Start: 7, Data: make([]byte, MaxExtent)})
	second, _ := m.first(All)
	require.Same(t, &first.Data[0], &second.Data[0])
	require.Zero(t, pool.Bytes())
}

func TestPoolMixesUpNoBytesAndAddsNothingToThePeak(t *testing.T) {
	const span = 8 * minPooled
	seeded.Fix()
	rapid.Check(t, func(t *rapid.T) {
		var pool Pool
		var maps [2]Map
		var models [2][span]byte
		var peak uint64
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				i := rapid.IntRange(0, 1).Draw(t, "map")
				length := rapid.SampledFrom([]int{1, 1000, minPooled, minPooled + 1, 2 * minPooled}).Draw(t, "length")
				start := rapid.IntRange(0, 5).Draw(t, "block")*minPooled + rapid.IntRange(0, 1).Draw(t, "shift")
				data := bytes.Repeat([]byte{rapid.ByteMin(1).Draw(t, "byte")}, length)
				pool.Write(&maps[i], Extent{Start: uint64(start), Data: data})
				copy(models[i][start:], data)
			},
			"recycle": func(t *rapid.T) {
				i := rapid.IntRange(0, 1).Draw(t, "map")
				pool.Recycle(&maps[i])
				clear(models[i][:])
			},
			"": func(t *rapid.T) {
				for i := range maps {
					got := Extent{Data: make([]byte, span)}
					maps[i].Read(got)
					require.True(t, bytes.Equal(models[i][:], got.Data))
				}
				held := maps[0].Bytes() + maps[1].Bytes()
				peak = max(peak, held)
				require.LessOrEqual(t, held+pool.Bytes(), peak)
			},
		})
	})
}
