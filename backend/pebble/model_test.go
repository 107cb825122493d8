package pebble

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/internal/seeded"
)

// version is a file at one moment. Its data is never changed.
type version struct {
	data []byte
	attr backend.Attr
}

type volumeState map[backend.ID]version

func (s volumeState) equal(other volumeState) bool {
	return maps.EqualFunc(s, other, func(a, b version) bool {
		return bytes.Equal(a.data, b.data) && bytes.Equal(appendAttr(nil, a.attr), appendAttr(nil, b.attr))
	})
}

func resized(data []byte, size int) []byte {
	grown := make([]byte, size)
	copy(grown, data)
	return grown
}

// A crash must leave the whole volume, sizes and times included, as it was after
// one of the calls since the last sync.
func TestRandomCallsAndCrashesAgreeWithAModel(t *testing.T) {
	seeded.Fix()
	ids := []backend.ID{"a", "a\x00"}
	position := rapid.Custom(func(t *rapid.T) int {
		block := rapid.SampledFrom([]int{0, 1, 2, 3, maxPointDeletes + 4}).Draw(t, "block")
		return block*blockSize + rapid.SampledFrom([]int{0, 0, 1, 100, 2000, blockSize - 1}).Draw(t, "within")
	})
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine(t, rapid.Bool().Draw(t, "shared"))
		state := volumeState{}
		possible := []volumeState{state}
		record := func(id backend.ID, data []byte) {
			attr, err := m.Stat(ctx, id)
			require.NoError(t, err)
			require.EqualValues(t, len(data), attr.Size)
			state = maps.Clone(state)
			state[id] = version{data, attr}
			possible = append(possible, state)
		}
		synced := func() { possible = []volumeState{state} }
		pick := func(t *rapid.T) (backend.ID, backend.File) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			if _, exists := state[id]; !exists {
				require.NoError(t, m.Create(ctx, id))
				record(id, nil)
				synced()
			}
			f, err := m.Open(ctx, id)
			require.NoError(t, err)
			return id, f
		}
		observe := func() volumeState {
			found := volumeState{}
			for _, id := range ids {
				if attr, err := m.Stat(ctx, id); !errors.Is(err, backend.ErrStale) {
					found[id] = version{contents(t, m.Backend, id), attr}
				}
			}
			return found
		}
		for range rapid.IntRange(5, 25).Draw(t, "calls") {
			switch rapid.SampledFrom([]string{"write", "write", "write", "write", "read", "read", "resize", "resize", "sync", "remove", "crash"}).Draw(t, "call") {
			case "write":
				id, f := pick(t)
				offset, p := position.Draw(t, "offset"), noise(rapid.Byte().Draw(t, "seed"), max(1, position.Draw(t, "length")))
				write(t, f, uint64(offset), p)
				data := resized(state[id].data, max(len(state[id].data), offset+len(p)))
				copy(data[offset:], p)
				record(id, data)
			case "read":
				id, f := pick(t)
				data := state[id].data
				start := min(position.Draw(t, "offset"), len(data))
				want := data[start:min(start+position.Draw(t, "length"), len(data))]
				got := noise(0, len(want))
				_, err := f.ReadAt(ctx, got, uint64(start))
				require.NoError(t, err)
				require.True(t, bytes.Equal(want, got), "the read differs from the model")
			case "resize":
				id, f := pick(t)
				size := position.Draw(t, "size")
				require.NoError(t, f.SetAttr(ctx, backend.Update{Resize: true, Size: uint64(size)}))
				record(id, resized(state[id].data, size))
			case "sync":
				_, f := pick(t)
				require.NoError(t, f.Sync(ctx, nil, backend.DataSync))
				synced()
			case "remove":
				id, _ := pick(t)
				require.NoError(t, m.Remove(ctx, id))
				state = maps.Clone(state)
				delete(state, id)
				synced()
			case "crash":
				_, err := m.crash(rapid.SampledFrom([]int{0, 50, 95}).Draw(t, "kept"), rapid.Uint64().Draw(t, "seed"))
				require.NoError(t, err)
				state = observe()
				require.True(t, slices.ContainsFunc(possible, state.equal), "the crash left a state that never was, or lost a sync")
				synced()
			}
		}
		require.True(t, state.equal(observe()), "the volume differs from the model")
	})
}
