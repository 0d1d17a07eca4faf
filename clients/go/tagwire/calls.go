package tagwire

import (
	"context"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	control "tagwire/v1"
)

// StatusError is a call's failure. Code is stable: one of tagwire's, or the application's own.
type StatusError struct {
	Code, Message string
	// Reply is the answer that came with the error, if one of the expected type did.
	Reply proto.Message
}

func (e *StatusError) Error() string { return fmt.Sprintf("tagwire: %q: %q", e.Code, e.Message) }

// Caller is a *Client, or the *Conn that Options.OnConnect is given.
type Caller interface {
	conn(ctx context.Context) (*Conn, error)
}

func request(ctx context.Context, c Caller, message proto.Message, kind protoreflect.MessageType) (proto.Message, error) {
	call, err := start(ctx, c, message, kind, 0)
	if err != nil {
		return nil, err
	}
	defer call.close()
	var last proto.Message
	for {
		reply, err := call.next()
		switch {
		case err == nil:
			last = reply
		case err != io.EOF:
			return nil, err
		case last == nil && kind != nil:
			return nil, unexpectedReply(kind, "no reply")
		default:
			return last, nil
		}
	}
}

func requestDeclared(ctx context.Context, c Caller, message proto.Message) (proto.Message, error) {
	kind, err := replyType(message)
	if err != nil {
		return nil, err
	}
	return request(ctx, c, message, kind)
}

// Request sends a message and returns its reply, which must be an R.
func Request[R proto.Message](ctx context.Context, c Caller, message proto.Message) (R, error) {
	var none R
	reply, err := request(ctx, c, message, none.ProtoReflect().Type())
	if err != nil {
		return none, err
	}
	return reply.(R), nil
}

// Stream is a call with many results. One goroutine at a time may call Recv.
type Stream[R proto.Message] struct {
	call   *call
	cancel context.CancelFunc
}

// OpenStream starts a stream, on which the server runs at most Options.Window results ahead. It stops when ctx ends,
// or at Close.
func OpenStream[R proto.Message](ctx context.Context, c Caller, message proto.Message) (*Stream[R], error) {
	conn, err := c.conn(ctx)
	if err != nil {
		return nil, err
	}
	var none R
	ctx, cancel := context.WithCancel(ctx)
	call, err := start(ctx, conn, message, none.ProtoReflect().Type(), conn.options.Window)
	if err != nil {
		cancel()
		return nil, err
	}
	go func() {
		select {
		case <-ctx.Done():
			call.close()
		case <-conn.done:
		}
	}()
	return &Stream[R]{call, cancel}, nil
}

// Recv returns the next result, or io.EOF after the last.
func (s *Stream[R]) Recv() (R, error) {
	reply, err := s.call.next()
	if err != nil {
		s.Close()
		var none R
		return none, err
	}
	return reply.(R), nil
}

// Close tells the server to stop, unless the stream has ended.
func (s *Stream[R]) Close() { s.cancel() }

// call is a Call and its Results.
type call struct {
	ctx           context.Context
	conn          *Conn
	kind          protoreflect.MessageType
	answers       *queue[proto.Message]
	id            uint32
	window, taken uint32
	err           error
}

func start(ctx context.Context, c Caller, message proto.Message, kind protoreflect.MessageType, window uint32) (*call, error) {
	typeID, payload, err := encode(message)
	if err != nil {
		return nil, err
	}
	conn, err := c.conn(ctx)
	if err != nil {
		return nil, err
	}
	id, answers := conn.expect()
	if err := conn.control(ctx, callID, &control.Call{CallId: id, TypeId: typeID, Payload: payload, Window: window}); err != nil {
		conn.forget(id)
		return nil, err
	}
	return &call{ctx: ctx, conn: conn, kind: kind, answers: answers, id: id, window: window}, nil
}

// next returns the next reply, or io.EOF once the call has succeeded.
func (c *call) next() (proto.Message, error) {
	for c.err == nil {
		var result *control.Result
		if result, c.err = await[*control.Result](c.ctx, c.answers); c.err != nil {
			break
		}
		if c.taken++; !result.More {
			c.err = io.EOF
		} else if c.window > 0 && c.taken >= (c.window+1)/2 {
			c.conn.post(creditID, &control.Credit{CallId: c.id, Count: c.taken})
			c.taken = 0
		}
		// A request's handler may send other types before its answer.
		if reply, err := replyIn(result, c.kind); err != nil && (c.window > 0 || !result.More) {
			c.err = err
		} else if reply != nil {
			return reply, nil
		}
	}
	return nil, c.err
}

func (c *call) close() {
	if c.conn.forget(c.id) {
		c.conn.post(cancelID, &control.Cancel{CallId: c.id})
	}
}

func await[A proto.Message](ctx context.Context, answers *queue[proto.Message]) (A, error) {
	item, err := answers.take(ctx)
	answer, isExpected := item.(A)
	if err == nil && !isExpected {
		err = &StatusError{Code: "unexpected_reply", Message: "the server mixed up a call and a flush"}
	}
	return answer, err
}
