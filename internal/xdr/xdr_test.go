package xdr

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzDecoder(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\x00\x00\x00\x02hi\x00\x00\x01\x02\x03\x04\x05\x06\x07\x08rest"))
	f.Add([]byte("\x00\x00\x00\x00\xff\xff\xff\xff"))
	f.Add([]byte("\x00\x00\x00\x02"))
	f.Fuzz(func(t *testing.T, input []byte) {
		r := NewDecoder(input)
		flag, text, number := r.Bool(), r.Opaque(1<<32-1), r.Uint64()
		if !r.OK() {
			require.Empty(t, r.Rest())
			return
		}
		var again Buffer
		again.Bool(flag)
		again.Opaque(string(text))
		again.Uint64(number)
		require.Len(t, again, len(input)-len(r.Rest()))
		copy(again[8+len(text):len(again)-8], input[8+len(text):]) // padding may hold anything
		require.Equal(t, input[:len(again)], []byte(again))
	})
}
