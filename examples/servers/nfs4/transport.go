package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"
)

// go-xdr's RPC server reads records of any length, and starts a goroutine for each.
// So the transport reads the records, within these limits, and hands it one at a time.
const (
	maxConnections = 256
	// A connection can always have one call in flight, so that stalled clients
	// cannot lock others out. Its further calls need one of the shared places.
	maxConnectionCalls = 32
	maxSharedCalls     = 128
	// patience is how long a client has to finish a record, or to take a reply.
	patience = time.Minute

	lastFragment = 1 << 31
)

var errRecordTooLong = errors.New("the record is too long")

// transport serves ONC RPC over TCP (RFC 5531 §11).
type transport struct {
	server *server
	// maxRecord has room for a WRITE above maxwrite, which is then a short write.
	maxRecord           int
	connections, shared chan struct{}
	records             sync.Pool

	ctx     context.Context
	stop    context.CancelFunc
	mu      sync.Mutex // orders a new connection and Close
	running sync.WaitGroup
}

func newTransport(s *server) *transport {
	t := &transport{
		server:      s,
		maxRecord:   2*int(max(s.MaxWrite, 1<<20)) + 4<<10,
		connections: make(chan struct{}, min(s.MaxConnections, maxConnections)),
		shared:      make(chan struct{}, maxSharedCalls),
		records:     sync.Pool{New: func() any { return new([]byte) }},
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

// Serve accepts connections until Close.
func (t *transport) Serve(listener net.Listener) error {
	defer context.AfterFunc(t.ctx, func() { _ = listener.Close() })()
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
			time.Sleep(100 * time.Millisecond) // until a descriptor is free
		case err != nil:
			return err
		case !t.admit(conn):
			_ = conn.Close()
		}
	}
}

// Close drops the connections, and waits for the calls under way, which it cancels.
func (t *transport) Close(context.Context) error {
	t.mu.Lock()
	t.stop()
	t.mu.Unlock()
	t.running.Wait()
	return nil
}

func (t *transport) admit(conn net.Conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil || len(t.connections) == cap(t.connections) {
		return false
	}
	t.connections <- struct{}{}
	t.running.Go(func() {
		defer func() { <-t.connections }()
		t.serveConn(conn)
	})
	return true
}

// serveConn runs a connection's calls concurrently: a COMMIT that waits for the
// disk must not hold up the others.
func (t *transport) serveConn(conn net.Conn) {
	drop := func(cause error) {
		if conn.Close() == nil && cause != nil {
			t.server.Logger.Warn("dropped a connection", "client", conn.RemoteAddr(), "cause", cause)
		}
	}
	defer drop(nil)
	defer context.AfterFunc(t.ctx, func() { drop(nil) })()
	var calls sync.WaitGroup
	defer calls.Wait()

	in := bufio.NewReader(conn)
	own, inFlight := make(chan struct{}, 1), make(chan struct{}, maxConnectionCalls)
	for {
		_ = conn.SetReadDeadline(time.Time{})
		if _, err := in.Peek(1); err != nil { // an idle connection holds no place
			return
		}
		inFlight <- struct{}{}
		place := takePlace(own, t.shared)
		record := t.records.Get().(*[]byte)
		release := func() { t.records.Put(record); <-place; <-inFlight }

		_ = conn.SetReadDeadline(time.Now().Add(patience))
		var err error
		if *record, err = readRecord(in, (*record)[:0], t.maxRecord); err != nil {
			release()
			drop(err)
			return
		}
		calls.Go(func() {
			defer release()
			if err := t.server.answer(t.ctx, *record, impatientWriter{conn}); err != nil {
				drop(err)
			}
		})
	}
}

// takePlace waits for a place in either channel, own by preference, and returns that one.
func takePlace(own, shared chan struct{}) chan struct{} {
	if len(own) == 0 {
		shared = nil
	}
	select {
	case own <- struct{}{}:
		return own
	case shared <- struct{}{}:
		return shared
	}
}

// readRecord appends a record's fragments to record. It refuses a fragment that
// would pass limit before it reads or allocates any of it.
func readRecord(in io.Reader, record []byte, limit int) ([]byte, error) {
	for mark := uint32(0); mark&lastFragment == 0; {
		if err := binary.Read(in, binary.BigEndian, &mark); err != nil {
			return record, err
		}
		have, size := len(record), int(mark&^lastFragment)
		if size > limit-have {
			return record, fmt.Errorf("%w: the limit is %d bytes", errRecordTooLong, limit)
		}
		record = slices.Grow(record, size)[:have+size]
		if _, err := io.ReadFull(in, record[have:]); err != nil {
			return record, err
		}
	}
	return record, nil
}

// impatientWriter gives each reply a deadline. A connection's Writes do not interleave.
type impatientWriter struct{ conn net.Conn }

func (w impatientWriter) Write(reply []byte) (int, error) {
	_ = w.conn.SetWriteDeadline(time.Now().Add(patience))
	return w.conn.Write(reply)
}
