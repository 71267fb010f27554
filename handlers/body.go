package handlers

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

// firstBodyChunk is where the buffer for a body of unknown length starts.
const firstBodyChunk = 4 << 10

// ErrSlowBody is wrapped by the refusal of a body that did not arrive in time.
var ErrSlowBody = fmt.Errorf("%w to send", errClientGone)

// longAgo, as a deadline, fails a read or write that is in progress.
var longAgo = time.Unix(1, 0)

// Body reads the whole body, within the size limit and the frontend's budget.
// One that is compressed must be within the limit before and after decompression.
func (c *Call) Body() ([]byte, error) {
	if c.R.ContentLength > int64(c.maxBody()) {
		return nil, c.tooLarge()
	}
	if c.R.ContentLength == 0 {
		return nil, nil
	}
	encodings, err := c.encodings()
	if err != nil {
		return nil, err
	}
	body, err := c.readAll(clientReader{c}, int(c.R.ContentLength))
	if err != nil {
		return nil, err
	}
	return c.decode(body, encodings)
}

// LimitBody lowers the size limit for this call.
func (c *Call) LimitBody(bytes int) { c.bodyLimit = min(bytes, c.MaxBodySize) }

func (c *Call) maxBody() int { return cmp.Or(c.bodyLimit, c.MaxBodySize) }

func (c *Call) tooLarge() error {
	return fault.New(fault.TooLarge, "the body is larger than the limit of %d bytes", c.maxBody())
}

// readAll reserves memory before it reads into it. size is negative if it is not known.
func (c *Call) readAll(r io.Reader, size int) ([]byte, error) {
	if size < 0 {
		size = firstBodyChunk
	}
	var body []byte
	// One spare byte tells the end of the body from a full buffer.
	for size++; ; size *= 2 {
		size = min(size, c.maxBody()+1)
		if err := c.Reserve(size - cap(body)); err != nil {
			return nil, err
		}
		body = append(make([]byte, 0, size), body...)
		n, err := fill(r, body[len(body):size])
		switch body = body[:len(body)+n]; {
		case len(body) > c.maxBody():
			return nil, c.tooLarge()
		case errors.Is(err, io.EOF):
			return body, nil
		case err != nil:
			return nil, err
		}
	}
}

// fill differs from io.ReadFull in that a clean end and a broken-off body stay apart.
func fill(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = r.Read(buf[n:])
		n += more
	}
	return n, err
}

// clientReader reads the request's body, and lets the budget cut off a client that stalls.
type clientReader struct{ *Call }

func (c clientReader) Read(buf []byte) (int, error) {
	n, err := c.receive(c.hold, c.R.Body, buf)
	c.bodyEnded = err != nil
	return n, err
}

func (c *Call) stopReading() { _ = http.NewResponseController(c.W).SetReadDeadline(longAgo) }

func (c *Call) receive(hold *ratelimit.Hold, body io.Reader, buf []byte) (int, error) {
	hold.Stall(c.stopReading)
	n, err := fill(body, buf) // one stall for the whole buffer, so that a trickle does not count as progress
	hold.Resume()
	return n, bodyError(err)
}

func bodyError(err error) error {
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fault.Wrap(fault.Unavailable, ErrSlowBody, "the body arrived too slowly; nothing was written")
	}
	return fault.New(fault.Invalid, "the body is malformed or broke off: %v", err)
}
