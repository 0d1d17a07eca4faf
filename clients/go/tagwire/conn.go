package tagwire

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	control "tagwire/v1"
)

const (
	callID = 0xFFFF0000 + iota
	resultID
	flushID
	flushedID
	goAwayID
	unsupportedID
	heartbeatID
	cancelID
	creditID
	closingID
)

// A control frame may be this far over the limit, so that the largest payload fits in one.
const controlSlack = 32

// LostError says why a connection has ended. Reason is a code, and Final means that the server said not to come back.
type LostError struct {
	Reason, Message string
	Final           bool
}

func (e *LostError) Error() string {
	if e.Message == "" {
		return fmt.Sprintf("tagwire: the connection has ended (%q)", e.Reason)
	}
	return fmt.Sprintf("tagwire: the connection has ended (%q): %q", e.Reason, e.Message)
}

type frame struct {
	typeID  uint32
	payload []byte
}

// Conn is one socket: its frames, its open calls and its heartbeats.
type Conn struct {
	socket  net.Conn
	options *Options
	push    func(frame) error
	out     chan *frame   // nil half-closes
	retimed chan struct{} // the heartbeat's interval has changed
	done    chan struct{}

	interval, timeout atomic.Int64 // as time.Duration; 0 without heartbeats
	sent, confirmed   atomic.Int64 // plain frames
	goingAway         atomic.Bool

	mu     sync.Mutex
	lastID uint32
	open   map[uint32]*queue[proto.Message] // the answers to each call and flush
	err    *LostError
}

func newConn(socket net.Conn, options *Options, push func(frame) error) *Conn {
	c := &Conn{
		socket: socket, options: options, push: push,
		out: make(chan *frame, 64), retimed: make(chan struct{}, 1), done: make(chan struct{}),
		open: map[uint32]*queue[proto.Message]{},
	}
	if options.Heartbeat > 0 {
		c.setHeartbeat(options.Heartbeat, 0)
		c.post(heartbeatID, &control.Heartbeat{IntervalMs: uint32((options.Heartbeat + time.Millisecond - 1).Milliseconds())})
	}
	go c.writeFrames()
	go func() { c.abort(c.lostBy(c.readFrames())) }()
	return c
}

// Send is Client.Send, on this connection.
func (c *Conn) Send(ctx context.Context, message proto.Message) error {
	typeID, payload, err := encode(message)
	if err == nil {
		err = c.write(ctx, &frame{typeID, payload})
	}
	if err == nil {
		c.sent.Add(1)
	}
	return err
}

// Request is Client.Request, on this connection.
func (c *Conn) Request(ctx context.Context, message proto.Message) (proto.Message, error) {
	return requestDeclared(ctx, c, message)
}

// Flush is Client.Flush, on this connection.
func (c *Conn) Flush(ctx context.Context) (*control.Flushed, error) {
	id, answers := c.expect()
	defer c.forget(id)
	sent := c.sent.Load()
	if err := c.control(ctx, flushID, &control.Flush{Token: uint64(id)}); err != nil {
		return nil, err
	}
	flushed, err := await[*control.Flushed](ctx, answers)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && sent > c.confirmed.Load() {
		c.confirmed.Store(sent)
	}
	return flushed, err
}

func (c *Conn) conn(context.Context) (*Conn, error) { return c, nil }

func (c *Conn) lost() *LostError {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *Conn) expect() (uint32, *queue[proto.Message]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.lastID++; c.open[c.lastID] != nil; {
		c.lastID++
	}
	c.open[c.lastID] = newQueue[proto.Message]()
	return c.lastID, c.open[c.lastID]
}

// forget returns whether the last answer was still to come.
func (c *Conn) forget(id uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, wasOpen := c.open[id]
	delete(c.open, id)
	return wasOpen
}

func (c *Conn) answer(id uint32, answer proto.Message, more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if answers := c.open[id]; answers != nil {
		answers.put(answer)
	}
	if !more {
		delete(c.open, id)
	}
}

// abort closes at once, and fails what is open. The first reason stands.
func (c *Conn) abort(err *LostError) {
	c.mu.Lock()
	if c.err == nil {
		c.err = err
		for _, answers := range c.open {
			answers.end(err)
		}
		close(c.done)
	}
	c.mu.Unlock()
	c.socket.Close()
}

func (c *Conn) write(ctx context.Context, f *frame) error {
	if err := c.lost(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case c.out <- f:
		return nil
	case <-c.done:
		return c.lost()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Conn) control(ctx context.Context, typeID uint32, message proto.Message) error {
	payload, err := proto.Marshal(message)
	if err != nil {
		return err
	}
	return c.write(ctx, &frame{typeID, payload})
}

// post writes a control frame without waiting for room.
func (c *Conn) post(typeID uint32, message proto.Message) {
	payload, _ := proto.Marshal(message) // It holds only numbers.
	select {
	case c.out <- &frame{typeID, payload}:
	default:
		go c.write(context.Background(), &frame{typeID, payload})
	}
}

func (c *Conn) setHeartbeat(interval, timeout time.Duration) {
	if timeout == 0 {
		timeout = 3 * interval
	}
	c.interval.Store(int64(interval))
	c.timeout.Store(int64(timeout))
	select {
	case c.retimed <- struct{}{}:
	default:
	}
}

// writeFrames leaves a failed socket to the reader, which may still get the server's reason.
func (c *Conn) writeFrames() {
	writer := bufio.NewWriterSize(c.socket, 64<<10)
	idle := time.NewTicker(time.Hour)
	defer idle.Stop()
	for {
		if interval := c.interval.Load(); interval > 0 {
			idle.Reset(time.Duration(interval))
		} else {
			idle.Stop()
		}
		f := &frame{typeID: heartbeatID}
		select {
		case f = <-c.out:
		case <-idle.C:
		case <-c.retimed:
			continue
		case <-c.done:
			return
		}
		if f == nil {
			writer.Flush()
			c.socket.(interface{ CloseWrite() error }).CloseWrite()
			return
		}
		header := binary.BigEndian.AppendUint32(writer.AvailableBuffer(), uint32(len(f.payload)))
		writer.Write(binary.BigEndian.AppendUint32(header, f.typeID))
		writer.Write(f.payload)
		if len(c.out) == 0 {
			writer.Flush()
		}
	}
}
