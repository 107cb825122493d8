package client

// block is a copy of the caller's bytes. The pieces that a buffer is cut into,
// and the WRITE that carries them, share it: it counts in full until all let go.
type block struct {
	offset uint64 // of data[0] in the file
	data   []byte
	refs   int
}

// memory keeps the blocks within a limit, and reuses those of the full size.
type memory struct {
	blockSize, limit int
	used             int
	spare            [][]byte
}

func (m *memory) hasRoom() bool {
	return m.used <= m.limit-m.blockSize
}

// newBlock returns an empty block of the full size, with one reference.
func (m *memory) newBlock(offset uint64) *block {
	b := &block{offset: offset, refs: 1}
	if len(m.spare) > 0 {
		b.data = m.takeSpare()
	} else {
		b.data = make([]byte, 0, m.blockSize)
	}
	m.used += m.blockSize
	return b
}

// shrink gives back the unused part of a block that is less than half full.
func (m *memory) shrink(b *block) {
	if len(b.data) >= m.blockSize/2 {
		return
	}
	full := b.data
	b.data = append(make([]byte, 0, len(full)), full...)
	m.free(full)
	m.used += cap(b.data)
	if len(m.spare)*m.blockSize > m.limit-m.used {
		m.takeSpare()
	}
}

func (m *memory) release(b *block) {
	if b.refs--; b.refs == 0 {
		m.free(b.data)
		b.data = nil
	}
}

func (m *memory) free(data []byte) {
	m.used -= cap(data)
	if cap(data) == m.blockSize {
		m.spare = append(m.spare, data[:0])
	}
}

func (m *memory) takeSpare() []byte {
	last := len(m.spare) - 1
	data := m.spare[last]
	m.spare[last], m.spare = nil, m.spare[:last]
	return data
}
