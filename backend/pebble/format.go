package pebble

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nfswrite/nfswrite/backend"
)

// The stored format, which docs/pebble.md describes.
const (
	formatVersion = 1

	// marker follows the caller's prefix. No prefix contains it and it cannot
	// overlap itself, so its first place in a key says whose key that is.
	marker   = "\x00nfswrite"
	attrTag  = "a"
	blockTag = "b"

	// blockSize is the smallest write that needs no read: a client's page.
	blockSize = 4096

	versionLen = 4
	timeLen    = 8 + 4
	attrLen    = 8 + 8 + 3*timeLen
)

var order = binary.BigEndian

// keyspace is the start of all of a volume's keys: its prefix and the marker.
type keyspace string

// span is the keys from start up to, but not including, end.
type span struct{ start, end []byte }

func (k keyspace) all() span {
	end := []byte(k)
	end[len(end)-1]++
	return span{[]byte(k), end}
}

func (k keyspace) version() []byte { return []byte(k) }

// divider is a key with no meaning, after all attributes and before all blocks.
func (k keyspace) divider() []byte { return []byte(k + blockTag) }

func (k keyspace) attr(id backend.ID) []byte { return []byte(string(k) + attrTag + string(id)) }

// blocks returns the start of the keys of a file's blocks. The id's length keeps
// them apart from those of an id that starts with this one.
func (k keyspace) blocks(id backend.ID) []byte {
	return append(append([]byte(k+blockTag), byte(len(id))), id...)
}

// blockCount returns how many blocks it takes to cover size bytes.
func blockCount(size uint64) uint64 { return (size + blockSize - 1) / blockSize }

// decodeBlock returns the index in the key of a block, which starts with stemLen
// other bytes, and checks the block's length.
func decodeBlock(key []byte, stemLen int, data []byte) (index uint64, err error) {
	if len(key) != stemLen+8 {
		return 0, fmt.Errorf("%w: the key %q is not a block's", ErrDamaged, key)
	}
	index = order.Uint64(key[stemLen:])
	if index >= blockCount(backend.MaxSize) || len(data) == 0 || len(data) > blockSize {
		return 0, fmt.Errorf("%w: block %d has %d bytes", ErrDamaged, index, len(data))
	}
	return index, nil
}

func encodeVersion(version uint32) []byte { return order.AppendUint32(nil, version) }

func checkVersion(value []byte) error {
	if len(value) < versionLen {
		return fmt.Errorf("%w: the version record has %d bytes", ErrUnknownVersion, len(value))
	}
	if version := order.Uint32(value); version != formatVersion || len(value) > versionLen {
		return fmt.Errorf("%w: version %d in a record of %d bytes; this release reads version %d",
			ErrUnknownVersion, version, len(value), formatVersion)
	}
	return nil
}

func putAttr(batch *pebble.Batch, key []byte, attr backend.Attr) {
	op := batch.SetDeferred(len(key), attrLen)
	copy(op.Key, key)
	appendAttr(op.Value[:0], attr)
	_ = op.Finish() // fails only for an indexed batch
}

func appendAttr(value []byte, attr backend.Attr) []byte {
	value = order.AppendUint64(order.AppendUint64(value, attr.Size), attr.Used)
	for _, t := range [...]time.Time{attr.Atime, attr.Mtime, attr.Ctime} {
		value = order.AppendUint32(order.AppendUint64(value, uint64(t.Unix())), uint32(t.Nanosecond()))
	}
	return value
}

func decodeAttr(value []byte) (backend.Attr, error) {
	if len(value) != attrLen {
		return backend.Attr{}, fmt.Errorf("%w: %d bytes; want %d", ErrDamaged, len(value), attrLen)
	}
	attr := backend.Attr{Size: order.Uint64(value), Used: order.Uint64(value[8:])}
	if attr.Size > backend.MaxSize || attr.Used > attr.Size {
		return backend.Attr{}, fmt.Errorf("%w: a size of %d with %d bytes used", ErrDamaged, attr.Size, attr.Used)
	}
	for i, t := range [...]*time.Time{&attr.Atime, &attr.Mtime, &attr.Ctime} {
		field := value[16+i*timeLen:]
		nanos := order.Uint32(field[8:])
		if nanos >= 1e9 {
			return backend.Attr{}, fmt.Errorf("%w: a time with %d nanoseconds", ErrDamaged, nanos)
		}
		*t = time.Unix(int64(order.Uint64(field)), int64(nanos))
	}
	return attr, nil
}
