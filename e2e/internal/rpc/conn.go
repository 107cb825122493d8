package rpc

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime"
	"slices"
	"sync"
)

const (
	lastFragment = 1 << 31
	maxReply     = 16 << 20
)

// conn is one connection, with a goroutine that sends and one that receives.
type conn struct {
	socket  net.Conn
	queued  chan struct{} // wakes the sender
	ended   chan struct{}
	cause   error // set before ended is closed
	end     sync.Once
	running sync.WaitGroup

	mu      sync.Mutex
	queue   net.Buffers
	waiting map[uint32]chan []byte
}

func newConn(socket net.Conn) *conn {
	c := &conn{
		socket:  socket,
		queued:  make(chan struct{}, 1),
		ended:   make(chan struct{}),
		waiting: make(map[uint32]chan []byte),
	}
	c.running.Go(func() { c.fail(c.send()) })
	c.running.Go(func() { c.fail(c.receive()) })
	return c
}

func (c *conn) fail(cause error) {
	c.end.Do(func() {
		c.cause = cause
		close(c.ended)
		_ = c.socket.Close()
	})
}

// close returns once no payload is in use.
func (c *conn) close(cause error) {
	c.fail(cause)
	c.running.Wait()
}

func (c *conn) closed() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func (c *conn) roundTrip(ctx context.Context, xid uint32, head, payload []byte) ([]byte, error) {
	replied := make(chan []byte, 1)
	c.mu.Lock()
	c.waiting[xid] = replied
	c.queue = append(c.queue, head, payload, padding(len(payload)))
	c.mu.Unlock()
	select {
	case c.queued <- struct{}{}:
	default:
	}

	select {
	case reply := <-replied:
		return reply, nil
	case <-ctx.Done():
		c.close(net.ErrClosed)
		return nil, ctx.Err()
	case <-c.ended:
		c.running.Wait()
		if len(replied) > 0 {
			return <-replied, nil
		}
		return nil, fmt.Errorf("%w: %w", ErrDisconnected, c.cause)
	}
}

func (c *conn) send() error {
	var batch net.Buffers
	for {
		select {
		case <-c.queued:
		case <-c.ended:
			return nil
		}
		runtime.Gosched() // lets callers that one read woke join this write
		c.mu.Lock()
		batch, c.queue = c.queue, batch[:0]
		c.mu.Unlock()
		unsent := batch // WriteTo consumes its receiver
		if _, err := unsent.WriteTo(c.socket); err != nil {
			return err
		}
	}
}

func (c *conn) receive() error {
	in := bufio.NewReaderSize(c.socket, 64<<10)
	for {
		record, err := readRecord(in)
		if err != nil {
			return err
		}
		if len(record) < 4 {
			return fmt.Errorf("a reply of %d bytes", len(record))
		}
		xid := binary.BigEndian.Uint32(record)
		c.mu.Lock()
		replied := c.waiting[xid]
		delete(c.waiting, xid)
		c.mu.Unlock()
		if replied == nil {
			return fmt.Errorf("a reply to xid %d, which awaits none", xid)
		}
		replied <- record[4:]
	}
}

func readRecord(in io.Reader) ([]byte, error) {
	var record []byte
	var head [4]byte
	for mark := uint32(0); mark&lastFragment == 0; {
		if _, err := io.ReadFull(in, head[:]); err != nil {
			return nil, err
		}
		mark = binary.BigEndian.Uint32(head[:])
		have, size := len(record), int(mark&^lastFragment)
		if size > maxReply-have {
			return nil, fmt.Errorf("a reply of over %d bytes", maxReply)
		}
		record = slices.Grow(record, size)[:have+size]
		if _, err := io.ReadFull(in, record[have:]); err != nil {
			return nil, err
		}
	}
	return record, nil
}
