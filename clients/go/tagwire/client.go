// Package tagwire is a client for tagwire's default layout, on Google's protobuf runtime alone. Copy this folder, and
// generate tagwire/v1/*.proto into it.
//
//	client, err := tagwire.Dial(ctx, "localhost:9999", tagwire.Options{
//		Reconnect: true,
//		Handlers:  []tagwire.Handler{tagwire.On(func(chat *lobby.Chat) { log.Print(chat.Text) })},
//	})
//	roster, err := tagwire.Request[*lobby.Roster](ctx, client, &lobby.Join{Name: "ada", Room: "cellar"})
//
// A call waits for as long as its context lets it, and tells the server when it gives up.
package tagwire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	control "tagwire/v1"
)

const (
	minDelay, maxDelay = 100 * time.Millisecond, 5 * time.Second
	steady             = time.Second // The back-off starts afresh after a connection that lasted this long.
	closeTimeout       = 30 * time.Second
	maxPushBytes       = 64 << 20 // of pushes that wait for their handlers
	pushOverhead       = 64
)

// Options are all optional.
type Options struct {
	TLS *tls.Config
	// Heartbeat is an interval, 15 s by default and off if negative. Silence for three of them ends a connection.
	Heartbeat time.Duration
	// Reconnect dials again after a loss, unless the server says not to. The first dial is not retried.
	Reconnect bool
	// OnConnect runs on each connection before other traffic: log in there, through the Conn that it is given.
	OnConnect func(context.Context, *Conn) error
	// OnDisconnect learns of each connection that has ended other than by Close.
	OnDisconnect func(*LostError)
	// Handlers take what the server pushes. They run one at a time, and may make calls.
	Handlers []Handler
	// ConnectTimeout covers TLS and OnConnect too; 10 s by default.
	ConnectTimeout time.Duration
	// MaxFrameBytes is the largest payload to accept; 4 MiB by default.
	MaxFrameBytes uint32
	// Window is how many results a stream may run ahead of its reader; 64 by default.
	Window uint32
	// Logf takes warnings; log.Printf by default.
	Logf func(format string, args ...any)
}

// Handler takes the pushes of one type. Make one with On.
type Handler struct {
	kind   protoreflect.MessageType
	handle func(proto.Message)
}

// On makes a Handler for the type that the function takes.
func On[M proto.Message](handle func(M)) Handler {
	var none M
	return Handler{none.ProtoReflect().Type(), func(message proto.Message) { handle(message.(M)) }}
}

// Client is a connection to a server, or with Reconnect a succession of them. Calls wait while it is dialling. It is
// safe for concurrent use.
type Client struct {
	address  string
	options  Options
	handlers map[uint32]Handler
	pushes   *queue[frame]
	stop     context.CancelFunc
	done     chan struct{}

	pushBytes, doubtful atomic.Int64

	mu      sync.Mutex
	current *Conn
	changed chan struct{} // closed and replaced when current or ended changes
	ended   *LostError
}

var errClosed = &LostError{Reason: "closed", Message: "the client has been closed"}

func setDefault[T comparable](option *T, value T) {
	if *option == *new(T) {
		*option = value
	}
}

// Dial connects to host:port. The context covers only this first connection's start.
func Dial(ctx context.Context, address string, options Options) (*Client, error) {
	setDefault(&options.Heartbeat, 15*time.Second)
	setDefault(&options.ConnectTimeout, 10*time.Second)
	setDefault(&options.MaxFrameBytes, 4<<20)
	setDefault(&options.Window, 64)
	if options.Logf == nil {
		options.Logf = log.Printf
	}
	c := &Client{
		address: address, options: options, handlers: map[uint32]Handler{}, pushes: newQueue[frame](),
		done: make(chan struct{}), changed: make(chan struct{}),
	}
	for _, handler := range options.Handlers {
		typeID, err := TypeID(handler.kind.Zero().Interface())
		if err != nil {
			return nil, err
		}
		c.handlers[typeID] = handler
	}
	conn, err := c.dial(ctx)
	if err != nil {
		return nil, err
	}
	c.current = conn
	ctx, c.stop = context.WithCancel(context.Background())
	go c.keep(ctx, conn)
	go c.handlePushes()
	return c, nil
}

// Send queues a plain frame, and waits while the server is behind. Only Flush says that it was handled.
func (c *Client) Send(ctx context.Context, message proto.Message) error {
	conn, err := c.conn(ctx)
	if err != nil {
		return err
	}
	return conn.Send(ctx, message)
}

// Request returns the reply that the schema declares, or with none declared, nil once the message was handled.
func (c *Client) Request(ctx context.Context, message proto.Message) (proto.Message, error) {
	return requestDeclared(ctx, c, message)
}

// Flush waits until the server has finished every earlier message. The totals are those of this connection. The first
// one after a loss fails, if that left messages unconfirmed.
func (c *Client) Flush(ctx context.Context) (*control.Flushed, error) {
	conn, err := c.conn(ctx)
	if err != nil {
		return nil, err
	}
	flushed, err := conn.Flush(ctx)
	if err != nil {
		return nil, err
	}
	if count := c.doubtful.Swap(0); count > 0 {
		return nil, &LostError{Reason: "unconfirmed", Message: fmt.Sprint(count, " messages may be lost; send them again")}
	}
	return flushed, nil
}

// Close sends what is queued, half-closes, and reads to the end, for up to 30 s. It does not wait for handlers.
func (c *Client) Close() error {
	conn, wasOpen := c.end(errClosed)
	c.stop()
	if !wasOpen || conn.lost() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	defer conn.abort(errClosed)
	conn.setHeartbeat(0, 0)
	if err := conn.write(ctx, nil); err != nil {
		return err
	}
	select {
	case <-conn.done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Wait blocks until the client has ended for good, and its handlers have returned. It returns why, or nil after Close.
func (c *Client) Wait() error {
	<-c.done
	if c.ended == errClosed {
		return nil
	}
	return c.ended
}

func (c *Client) conn(ctx context.Context) (*Conn, error) {
	for {
		c.mu.Lock()
		conn, changed, ended := c.current, c.changed, c.ended
		c.mu.Unlock()
		switch lost := conn.lost(); {
		case ended != nil:
			return nil, ended
		case lost == nil && !conn.goingAway.Load():
			return conn, nil
		case lost == nil && !c.options.Reconnect:
			return nil, &LostError{Reason: "shutdown", Message: "the server is shutting down"}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// update applies a change unless the client has ended, and returns the current connection and whether it did.
func (c *Client) update(change func()) (*Conn, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended != nil {
		return c.current, false
	}
	change()
	close(c.changed)
	c.changed = make(chan struct{})
	return c.current, true
}

func (c *Client) end(why *LostError) (*Conn, bool) { return c.update(func() { c.ended = why }) }

func (c *Client) dial(ctx context.Context) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.ConnectTimeout)
	defer cancel()
	dial := new(net.Dialer).DialContext
	if c.options.TLS != nil {
		dial = (&tls.Dialer{Config: c.options.TLS}).DialContext
	}
	socket, err := dial(ctx, "tcp", c.address)
	if err != nil {
		return nil, err
	}
	conn := newConn(socket, &c.options, c.queuePush)
	if c.options.OnConnect == nil {
		return conn, nil
	}
	if err := c.options.OnConnect(ctx, conn); err != nil {
		conn.abort(&LostError{Reason: "connect_failed", Message: err.Error()})
		if lost := conn.lost(); lost.Final {
			return nil, lost
		}
		return nil, err
	}
	return conn, nil
}

// keep dials again after each loss, until the client ends.
func (c *Client) keep(ctx context.Context, conn *Conn) {
	defer c.pushes.end(io.EOF)
	jitter := rand.New(rand.NewSource(time.Now().UnixNano()))
	for delay := minDelay; ; {
		started := time.Now()
		<-conn.done
		lost := conn.lost()
		c.doubtful.Add(conn.sent.Load() - conn.confirmed.Load())
		if c.options.OnDisconnect != nil && ctx.Err() == nil {
			c.options.OnDisconnect(lost)
		}
		if time.Since(started) > steady {
			delay = minDelay
		}
		for conn = nil; conn == nil; {
			if !c.options.Reconnect || lost.Final {
				c.end(lost)
				return
			}
			select {
			case <-time.After(delay/2 + time.Duration(jitter.Int63n(int64(delay/2)))):
			case <-ctx.Done():
				return
			}
			if delay *= 2; delay > maxDelay {
				delay = maxDelay
			}
			var err error
			if conn, err = c.dial(ctx); err != nil && ctx.Err() == nil {
				c.options.Logf("tagwire: could not reconnect: %v", err)
				errors.As(err, &lost)
			}
		}
		if _, isOpen := c.update(func() { c.current = conn }); !isOpen {
			conn.abort(errClosed)
			return
		}
	}
}

// queuePush never waits, which would hold back the answer that a handler may be waiting for.
func (c *Client) queuePush(f frame) error {
	if c.pushBytes.Load() > maxPushBytes {
		return &LostError{Reason: "slow_reader", Message: "the push handlers are too far behind; use a stream"}
	}
	c.pushBytes.Add(int64(len(f.payload) + pushOverhead))
	c.pushes.put(f)
	return nil
}

func (c *Client) handlePushes() {
	defer close(c.done)
	unhandled := map[uint32]bool{}
	for {
		f, err := c.pushes.take(context.Background())
		if err != nil {
			return
		}
		c.pushBytes.Add(-int64(len(f.payload) + pushOverhead))
		if handler, isKnown := c.handlers[f.typeID]; !isKnown {
			if !unhandled[f.typeID] && len(unhandled) < 256 {
				unhandled[f.typeID] = true
				c.options.Logf("tagwire: the server pushes type %d, which has no handler", f.typeID)
			}
		} else if message, err := decode(handler.kind, f.typeID, f.payload); err != nil {
			c.options.Logf("tagwire: a pushed %s failed: %v", handler.kind.Descriptor().FullName(), err)
		} else {
			handler.handle(message)
		}
	}
}
