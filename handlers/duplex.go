package handlers

import (
	"bufio"
	"context"
	"net/http"
	"time"

	"github.com/millrace-streams/millrace/ratelimit"
)

// Duplex reads a long request, message by message, while another goroutine sends the response.
type Duplex struct {
	call *Call
	body *bufio.Reader
	ctx  context.Context
}

// OpenDuplex must come before the response begins. Reading stops when ctx ends, even inside a
// message, and the response can still be finished.
func (c *Call) OpenDuplex(ctx context.Context) (*Duplex, error) {
	control := http.NewResponseController(c.W)
	if err := control.EnableFullDuplex(); err != nil {
		return nil, err
	}
	if err := control.SetReadDeadline(time.Time{}); err != nil { // the server's is for ordinary bodies
		return nil, err
	}
	c.bodyEnded = true // for all but the Duplex
	if c.R.ProtoMajor == 1 {
		c.W.Header().Set("Connection", "close") // the request may be left half read
	}
	stopped := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		c.stopReading()
		close(stopped)
	})
	c.cleanups = append(c.cleanups, func() {
		if !prevent() {
			<-stopped // the writer must not be touched once the handler has returned
		}
	})
	return &Duplex{call: c, body: bufio.NewReader(c.R.Body), ctx: ctx}, nil
}

// Next waits for a message to begin, or returns io.EOF. A client who is idle between messages holds
// no memory, so it may take as long as it likes.
func (d *Duplex) Next() (*Message, error) {
	_, err := d.body.Peek(1)
	if d.ctx.Err() != nil {
		return nil, context.Cause(d.ctx)
	} else if err != nil {
		return nil, bodyError(err)
	}
	return &Message{duplex: d, hold: d.call.hold.Sibling()}, nil
}

// Message is part of a Duplex request, with its own share of the frontend's budget.
type Message struct {
	duplex *Duplex
	hold   *ratelimit.Hold
}

// Read fills buf from the request. A client who stalls here is cut off.
func (m *Message) Read(buf []byte) (int, error) {
	return m.duplex.call.receive(m.hold, m.duplex.body, buf)
}

// Reserve takes memory until Release.
func (m *Message) Reserve(bytes int) error { return overloaded(m.hold.Grow(m.duplex.ctx, bytes)) }

// Release must be called once for each message.
func (m *Message) Release() { m.hold.Release() }
