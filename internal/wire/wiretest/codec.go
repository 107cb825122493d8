package wiretest

import (
	"bytes"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/nfswrite/nfswrite/internal/xdr"
)

// Codec is a pointer to an XDR type.
type Codec[T any] interface {
	*T
	Append([]byte) []byte
	Decode([]byte) ([]byte, error)
}

// Hex returns the bytes that are written in hexadecimal, with any spacing.
func Hex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	Must(t, err)
	return b
}

// Layout checks that value and the bytes in text encode and decode to each other,
// and that every shorter input is malformed.
func Layout[T any, P Codec[T]](t *testing.T, value T, text string) {
	t.Helper()
	want := Hex(t, text)
	if got := P(&value).Append([]byte{0xee})[1:]; !bytes.Equal(got, want) {
		t.Errorf("%T encodes as\n%x, not\n%x", value, got, want)
	}
	var decoded T
	rest, err := P(&decoded).Decode(append(want, "next"...))
	if err != nil || string(rest) != "next" || !reflect.DeepEqual(decoded, value) {
		t.Errorf("decoded %+v, leaving %q, with error %v; want %+v", decoded, rest, err, value)
	}
	for n := range want {
		if _, err := P(&decoded).Decode(want[:n]); !errors.Is(err, xdr.ErrMalformed) {
			t.Errorf("%T cut to %d bytes: %v", value, n, err)
		}
	}
}

// Fuzz checks that any input is either malformed, or decodes to a value whose
// encoding is as long as what was read, and decodes to the same value.
func Fuzz[T any, P Codec[T]](f *testing.F, seeds ...T) {
	for _, seed := range seeds {
		b := P(&seed).Append(nil)
		f.Add(b)
		f.Add(b[:len(b)-1])
		f.Add(bytes.Repeat([]byte{0xff}, len(b)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var first, second T
		rest, err := P(&first).Decode(input)
		if errors.Is(err, xdr.ErrMalformed) {
			return
		}
		Must(t, err)
		encoded := P(&first).Append(nil)
		_, err = P(&second).Decode(encoded)
		Must(t, err)
		if len(encoded) != len(input)-len(rest) || !reflect.DeepEqual(first, second) {
			t.Fatalf("%x decodes to %+v, which encodes as %x, which decodes to %+v", input, first, encoded, second)
		}
	})
}
