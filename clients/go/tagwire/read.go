package tagwire

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"google.golang.org/protobuf/proto"

	control "tagwire/v1"
)

// watched reads a connection's socket, and takes any byte as a sign of life.
type watched struct{ *Conn }

func (w watched) Read(buffer []byte) (int, error) {
	var deadline time.Time
	if timeout := w.timeout.Load(); timeout > 0 {
		deadline = time.Now().Add(time.Duration(timeout))
	}
	w.socket.SetReadDeadline(deadline)
	return w.socket.Read(buffer)
}

func (c *Conn) readFrames() error {
	reader := bufio.NewReaderSize(watched{c}, 64<<10)
	header := make([]byte, 8)
	for {
		if _, err := io.ReadFull(reader, header); err != nil {
			return err
		}
		size, typeID := binary.BigEndian.Uint32(header), binary.BigEndian.Uint32(header[4:])
		if over := int64(size) - int64(c.options.MaxFrameBytes); over > controlSlack || over > 0 && typeID < callID {
			return &LostError{Reason: "frame_too_large", Message: fmt.Sprintf("a frame of %d bytes is over MaxFrameBytes", size)}
		}
		payload := make([]byte, size)
		_, err := io.ReadFull(reader, payload)
		if err == io.EOF {
			return io.ErrUnexpectedEOF
		}
		if err == nil {
			err = c.receive(frame{typeID, payload})
		}
		if err != nil {
			return err
		}
	}
}

func (c *Conn) receive(f frame) error {
	var message proto.Message
	switch f.typeID {
	case resultID:
		message = &control.Result{}
	case flushedID:
		message = &control.Flushed{}
	case goAwayID:
		message = &control.GoAway{}
	case unsupportedID:
		message = &control.Unsupported{}
	case heartbeatID:
		message = &control.Heartbeat{}
	case closingID:
		message = &control.Closing{}
	default:
		if f.typeID < callID {
			return c.push(f)
		}
		return nil // It is from a later version, and asks nothing of this one.
	}
	if err := proto.Unmarshal(f.payload, message); err != nil {
		return &LostError{Reason: "bad_control_frame", Message: err.Error()}
	}
	switch m := message.(type) {
	case *control.Result:
		c.answer(m.CallId, m, m.More)
	case *control.Flushed:
		c.answer(uint32(m.Token), m, false)
	case *control.GoAway:
		c.goingAway.Store(true)
	case *control.Unsupported:
		if m.TypeId == heartbeatID && c.interval.Load() > 0 {
			c.options.Logf("tagwire: the server has no heartbeats, so its silence will not be noticed")
			c.setHeartbeat(0, 0)
		}
	case *control.Heartbeat:
		if m.IntervalMs > 0 && c.interval.Load() > 0 {
			c.setHeartbeat(time.Duration(m.IntervalMs)*time.Millisecond, time.Duration(m.TimeoutMs)*time.Millisecond)
		}
	case *control.Closing:
		return &LostError{Reason: m.Reason.GetCode(), Message: m.Reason.GetMessage(), Final: m.Final}
	}
	return nil
}

func (c *Conn) lostBy(err error) *LostError {
	var lost *LostError
	switch {
	case errors.As(err, &lost):
		return lost
	case err == io.EOF && c.goingAway.Load():
		return &LostError{Reason: "shutdown", Message: "the server closed it"}
	case err == io.EOF:
		return &LostError{Reason: "end", Message: "the server closed it"}
	case err == io.ErrUnexpectedEOF:
		return &LostError{Reason: "truncated_frame", Message: "the server closed it"}
	case errors.Is(err, os.ErrDeadlineExceeded):
		return &LostError{Reason: "silent", Message: "the server's heartbeats have stopped"}
	}
	return &LostError{Reason: "reset", Message: err.Error()}
}
