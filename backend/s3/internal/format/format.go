// Package format encodes and decodes what a volume keeps in its bucket, as
// docs/s3.md describes it. It does no I/O.
package format

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// Version is the version of the format, which every object carries.
const Version = 1

// Errors of the decoders.
var (
	ErrDamaged        = errors.New("damaged or missing object")
	ErrUnknownVersion = errors.New("unknown format version")
)

// Kind says what an object is.
type Kind byte

// The kinds of object.
const (
	KindMarker     Kind = 'V'
	KindData       Kind = 'D'
	KindClaim      Kind = 'O'
	KindCommit     Kind = 'E'
	KindCheckpoint Kind = 'C'
)

const (
	magic      = "NFSW3"
	headerSize = len(magic) + 3
	sumSize    = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func header(kind Kind) []byte {
	return append(binary.BigEndian.AppendUint16([]byte(magic), Version), byte(kind))
}

// seal appends the checksum of all that is in b.
func seal(b []byte) []byte {
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// unseal checks an object and returns what lies between header and checksum. The
// version comes first, since another version may have another checksum.
func unseal(b []byte) (Kind, []byte, error) {
	if len(b) < headerSize+sumSize || string(b[:len(magic)]) != magic {
		return 0, nil, damaged("it has no header")
	}
	if version := binary.BigEndian.Uint16(b[len(magic):]); version != Version {
		return 0, nil, fmt.Errorf("%w %d: this release knows version %d", ErrUnknownVersion, version, Version)
	}
	end := len(b) - sumSize
	if crc32.Checksum(b[:end], castagnoli) != binary.BigEndian.Uint32(b[end:]) {
		return 0, nil, damaged("its checksum is wrong")
	}
	return Kind(b[headerSize-1]), b[headerSize:end], nil
}

func damaged(why string) error { return fmt.Errorf("%w: %s", ErrDamaged, why) }

// Marker returns the object that marks a prefix as a volume. It never varies.
func Marker() []byte { return seal(header(KindMarker)) }

// CheckMarker returns an error unless b is a marker of this version.
func CheckMarker(b []byte) error {
	kind, body, err := unseal(b)
	if err == nil && (kind != KindMarker || len(body) > 0) {
		return damaged("it is not a volume's marker")
	}
	return err
}
