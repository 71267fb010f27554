package handlers

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

const (
	// firstBodyChunk is where the buffer for a body of unknown length starts.
	firstBodyChunk = 4 << 10
	// maxZstdWindow is what RFC 9659 lets an HTTP sender use.
	maxZstdWindow = 8 << 20
)

// ErrSlowBody is wrapped by the refusal of a body that did not arrive in time.
var ErrSlowBody = fmt.Errorf("%w to send", errClientGone)

// longAgo, as a deadline, fails a read or write that is in progress.
var longAgo = time.Unix(1, 0)

// Body reads the whole body, within the size limit and the frontend's budget.
// One that is sent with gzip or zstd must be within the limit before and after decompression.
func (c *Call) Body() ([]byte, error) {
	if c.R.ContentLength > int64(c.maxBody()) {
		return nil, c.tooLarge()
	}
	if c.R.ContentLength == 0 {
		return nil, nil
	}
	body, err := c.readAll(clientReader{c}, int(c.R.ContentLength))
	if err != nil {
		return nil, err
	}
	return c.decompress(body, strings.ToLower(c.R.Header.Get("Content-Encoding")))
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

func (c clientReader) Read(buf []byte) (int, error) { return c.receive(c.hold, c.R.Body, buf) }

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

func (c *Call) decompress(body []byte, encoding string) (plain []byte, err error) {
	switch encoding {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		var r *gzip.Reader
		if r, err = gzip.NewReader(bytes.NewReader(body)); err == nil {
			plain, err = c.readAll(r, -1)
		}
	case "zstd":
		plain, err = c.readZstd(body)
	default:
		return nil, fault.New(fault.Invalid, "the Content-Encoding %q is not supported; use gzip, zstd or none", encoding)
	}
	if fault.Is(err, fault.Internal) && c.Context().Err() == nil {
		return nil, fault.New(fault.Invalid, "the body is not valid %s: %v", encoding, err)
	}
	return plain, err
}

func (c *Call) readZstd(body []byte) ([]byte, error) {
	var frame zstd.Header
	if err := frame.Decode(body); err != nil {
		return nil, err
	}
	if frame.HasFCS && frame.FrameContentSize > uint64(c.maxBody()) {
		return nil, c.tooLarge()
	}
	window := min(frame.WindowSize, maxZstdWindow)
	if frame.SingleSegment {
		window = frame.FrameContentSize
	}
	plain, err := c.readZstdFrames(body, max(window, zstd.MinWindowSize))
	if window < maxZstdWindow && (errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded)) {
		return c.readZstdFrames(body, maxZstdWindow) // a later frame needs more than the first
	}
	return plain, err
}

func (c *Call) readZstdFrames(body []byte, window uint64) ([]byte, error) {
	if err := c.Reserve(int(window)); err != nil {
		return nil, err
	}
	r, err := zstd.NewReader(bytes.NewReader(body), zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(window))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return c.readAll(r, -1)
}
