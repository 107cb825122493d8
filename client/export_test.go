package client

// MaxBuffers is the limit on separate ranges.
const MaxBuffers = maxBuffers

// BytesInUse returns the size of the blocks that hold data.
func (w *Writer) BytesInUse() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.held.memory.used
}

// BytesAllocated returns BytesInUse and the size of the spare blocks.
func (w *Writer) BytesAllocated() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.held.memory.used + len(w.held.memory.spare)*w.held.memory.blockSize
}
