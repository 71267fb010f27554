package handlers

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/millrace-streams/millrace/internal/fault"
)

// errClientGone is a connection that failed, which is nobody's fault here.
var errClientGone = errors.New("the client is gone or too slow")

// Send answers with a whole body. A failure to deliver it is not reported: nobody is left to tell.
func (c *Call) Send(status int, contentType string, body []byte) {
	h := c.W.Header()
	h["Content-Type"] = []string{contentType}
	h["Content-Length"] = []string{strconv.Itoa(len(body))}
	c.SendStatus(status)
	_ = c.write(false, body)
}

// SendStatus answers with the headers set so far. A live response goes on with SendFrame.
func (c *Call) SendStatus(status int) {
	if c.status = status; status >= http.StatusBadRequest {
		c.showID()
	}
	c.setRateHeaders()
	c.W.WriteHeader(status)
}

// SendFrame writes part of a live response at once, then frees what the call had reserved.
func (c *Call) SendFrame(parts ...[]byte) error {
	defer c.hold.Free()
	return c.write(true, parts...)
}

// SendPart writes part of a body whose end is not yet known. What the call has reserved stays so.
func (c *Call) SendPart(part []byte) error { return c.write(true, part) }

// Abort breaks the response off, so that the client cannot take what it has for the whole. It does not return.
func (c *Call) Abort(err error) {
	_ = c.Report(err)
	panic(http.ErrAbortHandler)
}

func (c *Call) write(flush bool, parts ...[]byte) error {
	c.countSent(parts...)
	control := http.NewResponseController(c.W)
	if c.hold != nil {
		c.hold.Stall(func() {
			// net/http reads the rest of the request before its first write, and may be stuck there.
			_ = control.SetReadDeadline(longAgo)
			_ = control.SetWriteDeadline(longAgo)
		})
		defer c.hold.Resume()
	}
	var err error
	for _, part := range parts {
		if err == nil && len(part) > 0 {
			_, err = c.W.Write(part)
		}
	}
	if err == nil && flush {
		err = control.Flush()
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errClientGone, err)
	}
	return nil
}

// Live returns the context for a read that waits. It also ends when the server begins to stop,
// so that the client moves on to another frontend, and when the key is no longer valid: see Lapsed.
func (c *Call) Live() context.Context {
	c.live = true
	ctx, cancel := context.WithCancelCause(c.Context())
	stop := context.AfterFunc(c.Running, func() { cancel(nil) })
	unwatch := c.Gate.Watch(c.Key, cancel)
	c.cleanups = append(c.cleanups, func() {
		unwatch()
		stop()
		cancel(nil)
	})
	return ctx
}

// Lapsed returns the fault that ended a Live context, if its key was the reason.
func Lapsed(live context.Context) error {
	if e, ok := errors.AsType[*fault.Error](context.Cause(live)); ok {
		return e
	}
	return nil
}
