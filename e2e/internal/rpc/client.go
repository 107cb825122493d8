// Package rpc is a pipelined ONC RPC client (RFC 5531) on one TCP connection.
//
// It is light enough to generate a benchmark's load: payloads go from the caller's
// buffer to the socket, and concurrent calls share system calls.
package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
)

// ErrDisconnected means that no reply will come. The call may have been done.
var ErrDisconnected = errors.New("rpc: disconnected")

// AcceptError is an accept_stat other than SUCCESS.
type AcceptError uint32

// The values of RFC 5531 §9.
const (
	ErrProgUnavail AcceptError = iota + 1
	ErrProgMismatch
	ErrProcUnavail
	ErrGarbageArgs
)

func (e AcceptError) Error() string { return fmt.Sprintf("rpc: accept_stat %d", uint32(e)) }

// Proc names a remote procedure.
type Proc struct{ Program, Version, Number uint32 }

// Client makes concurrent calls to one address. It connects at the first call, and
// again at the first after a disconnection. It never repeats a call.
type Client struct {
	*link
	uid, gid uint32
}

// link is what clients with different credentials share.
type link struct {
	addr string
	mu   sync.Mutex
	conn *conn
}

// lastXID serves all clients: a server's duplicate request cache may take two
// connections from one host for the same client.
var lastXID atomic.Uint32

// New returns a client that calls as root, with AUTH_SYS.
func New(addr string) *Client { return &Client{link: &link{addr: addr}} }

// As returns a client that calls as another user, on the same connection.
func (c *Client) As(uid, gid uint32) *Client { return &Client{link: c.link, uid: uid, gid: gid} }

// Close ends the connection, and fails the calls that await a reply.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil {
		c.conn.close(net.ErrClosed)
	}
}

// Call sends args, then payload padded to four bytes, and returns the results.
//
// If ctx ends first, the connection is closed for all its calls: nothing else
// can take a half-sent payload back.
func (c *Client) Call(ctx context.Context, proc Proc, args, payload []byte) ([]byte, error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	xid := lastXID.Add(1)
	head := c.header(xid, proc, args, len(payload))
	reply, err := conn.roundTrip(ctx, xid, head, payload)
	if err != nil {
		return nil, err
	}
	return results(reply)
}

func (l *link) connect(ctx context.Context) (*conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conn == nil || l.conn.closed() {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", l.addr)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrDisconnected, err)
		}
		l.conn = newConn(socket)
	}
	return l.conn, nil
}

// header returns the record up to the payload.
func (c *Client) header(xid uint32, proc Proc, args []byte, payload int) []byte {
	const call, rpcVersion, authNone, authSys = 0, 2, 0, 1
	words := [...]uint32{
		0, // the record mark
		xid, call, rpcVersion, proc.Program, proc.Version, proc.Number,
		authSys, 20, 0, 0, c.uid, c.gid, 0, // no stamp, machine name or further groups
		authNone, 0,
	}
	size := 4*len(words) + len(args)
	words[0] = lastFragment | uint32(size-4+payload+len(padding(payload)))
	head := make([]byte, 0, size)
	for _, word := range words {
		head = binary.BigEndian.AppendUint32(head, word)
	}
	return append(head, args...)
}

var zeros [3]byte

func padding(n int) []byte { return zeros[:-n&3] }

// results takes a reply, from after its xid, and returns what follows accept_stat.
func results(reply []byte) ([]byte, error) {
	const msgReply, accepted = 1, 0
	word := func(at int) uint32 { return binary.BigEndian.Uint32(reply[at:]) }
	if len(reply) < 16 || word(0) != msgReply {
		return nil, fmt.Errorf("rpc: malformed reply %x", reply)
	}
	if word(4) != accepted {
		return nil, fmt.Errorf("rpc: call denied: %x", reply[8:])
	}
	stat := 16 + (uint64(word(12))+3)&^3 // after the verifier
	if uint64(len(reply)) < stat+4 {
		return nil, fmt.Errorf("rpc: malformed reply %x", reply)
	}
	if status := word(int(stat)); status != 0 {
		return nil, AcceptError(status)
	}
	return reply[stat+4:], nil
}
