package pebble

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nfswrite/nfswrite/backend"
)

// blocks is one file's data. A block that is missing, and the rest of one that is
// short, read as zeros. No block has bytes past the file's size.
type blocks struct {
	db   *pebble.DB
	id   backend.ID
	stem []byte // of each key
}

func (b *Backend) blocksOf(id backend.ID) blocks {
	return blocks{db: b.db, id: id, stem: slices.Clip(b.keys.blocks(id))}
}

func (s blocks) key(index uint64) []byte { return order.AppendUint64(s.stem, index) }

// batchBytes returns at least the size of a batch that writes length bytes.
func (s blocks) batchBytes(length int) int {
	const framing = 8 // a record's kind and two lengths
	records := length/blockSize + 3
	return length + 2*blockSize + attrLen + records*(len(s.stem)+8+framing)
}

// reserve adds a block to batch, and returns its bytes for the caller to fill.
// The batch is not indexed, so the operation needs no Finish.
func (s blocks) reserve(batch *pebble.Batch, index uint64, length int) []byte {
	op := batch.SetDeferred(len(s.stem)+8, length)
	order.PutUint64(op.Key[copy(op.Key, s.stem):], index)
	return op.Value
}

// put adds whole blocks to batch.
func (s blocks) put(batch *pebble.Batch, offset uint64, p []byte) {
	for at := 0; at < len(p); at += blockSize {
		copy(s.reserve(batch, (offset+uint64(at))/blockSize, blockSize), p[at:])
	}
}

// patch adds to batch the block that p, which may be empty, changes a part of. It
// reads the block only if p leaves some of a file of this size in place there.
func (s blocks) patch(batch *pebble.Batch, offset uint64, p []byte, size uint64) error {
	if len(p) == 0 {
		return nil
	}
	index, at := offset/blockSize, int(offset%blockSize)
	merge := func(old []byte) {
		block := s.reserve(batch, index, max(len(old), at+len(p)))
		clear(block[copy(block, old):])
		copy(block[at:], p)
	}
	if size <= index*blockSize || at == 0 && size <= offset+uint64(len(p)) {
		merge(nil)
		return nil
	}
	return s.get(index, merge)
}

// trim adds to batch the cut of the block in which a file of this size ends.
func (s blocks) trim(batch *pebble.Batch, size uint64) error {
	index, keep := size/blockSize, int(size%blockSize)
	if keep == 0 {
		return nil
	}
	return s.get(index, func(old []byte) {
		if len(old) > keep {
			copy(s.reserve(batch, index, keep), old)
		}
	})
}

// maxPointDeletes blocks are deleted one by one. Each range deletion in a memtable
// slows every read, so small files must not leave one each.
const maxPointDeletes = 32

// drop adds to batch the deletion of the blocks from first up to end.
func (s blocks) drop(batch *pebble.Batch, first, end uint64) span {
	dead := span{s.key(first), s.key(end)}
	// These fail only for an indexed batch.
	if end-first > maxPointDeletes {
		_ = batch.DeleteRange(dead.start, dead.end, nil)
		return dead
	}
	for index := first; index < end; index++ {
		_ = batch.Delete(s.key(index), nil)
	}
	return dead
}

// get lends a block to use: nil for a hole.
func (s blocks) get(index uint64, use func(data []byte)) error {
	key := s.key(index)
	data, closer, err := s.db.Get(key)
	if err == nil {
		defer closer.Close()
		_, err = decodeBlock(key, len(s.stem), data)
	}
	if err != nil && !errors.Is(err, pebble.ErrNotFound) {
		return s.failed(index*blockSize, err)
	}
	use(data)
	return nil
}

// read fills p, which is not empty.
func (s blocks) read(p []byte, offset uint64) error {
	first, end := offset/blockSize, blockCount(offset+uint64(len(p)))
	if end-first == 1 {
		return s.get(first, func(data []byte) {
			clear(p[copy(p, data[min(len(data), int(offset%blockSize)):]):])
		})
	}
	iter, err := s.db.NewIter(&pebble.IterOptions{LowerBound: s.key(first), UpperBound: s.key(end)})
	if err == nil {
		err = s.scan(iter, p, offset)
		if closeErr := iter.Close(); err == nil {
			err = closeErr
		}
	}
	if err != nil {
		return s.failed(offset, err)
	}
	return nil
}

// scan fills p from iter, which ends with p's last block. It seeks to each block,
// since Next would step through every overwritten version that a memtable holds.
func (s blocks) scan(iter *pebble.Iterator, p []byte, offset uint64) error {
	end := blockCount(offset + uint64(len(p)))
	filled := 0
	for next, key := offset/blockSize, s.key(offset/blockSize); next < end && iter.SeekGE(key); {
		data, err := iter.ValueAndErr()
		if err != nil {
			return err
		}
		index, err := decodeBlock(iter.Key(), len(s.stem), data)
		if err != nil {
			return err
		}
		if index < next || index >= end {
			return fmt.Errorf("%w: block %d is out of order; keys must be ordered by their bytes", ErrDamaged, index)
		}
		start := max(index*blockSize, offset)
		at := int(start - offset)
		clear(p[filled:at])
		filled = at + copy(p[at:], data[min(len(data), int(start%blockSize)):])
		next = index + 1
		order.PutUint64(key[len(s.stem):], next)
	}
	clear(p[filled:])
	return iter.Error()
}

func (s blocks) failed(offset uint64, err error) error {
	return readError(fmt.Sprintf("read of file %q at offset %d", s.id, offset), err)
}
