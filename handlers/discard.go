package handlers

import (
	"errors"
	"io"
	"net/http"
	"time"
)

// Many clients write their whole body before they read. If the server hung up on one that it has refused,
// they would see a reset connection, which they retry, and never the reason. So the answer goes out at once,
// and the rest of the body is then read and dropped, within these bounds. HTTP/2 needs none of this.
const (
	minDiscard      = 64 << 20
	discardFactor   = 4 // times the largest body
	discardTime     = 30 * time.Second
	discardIdleTime = 5 * time.Second
	discardStep     = 32 << 10
)

func (c *Call) maxDiscard() int64 { return max(minDiscard, discardFactor*int64(c.MaxBodySize)) }

// answerEarly lets the answer go out ahead of the rest of the body, if there is one. Then discardBody must follow.
func (c *Call) answerEarly() bool {
	if c.R.ProtoMajor != 1 || c.R.ContentLength == 0 || c.bodyEnded {
		return false
	}
	if c.R.ContentLength > c.maxDiscard() {
		c.W.Header().Set("Connection", "close")
	}
	return http.NewResponseController(c.W).EnableFullDuplex() == nil
}

// discardBody comes after Finish, so that it holds no share of the budget.
func (c *Call) discardBody() {
	control, deadline := http.NewResponseController(c.W), time.Now().Add(discardTime)
	err := control.SetWriteDeadline(deadline)
	if err == nil {
		err = errors.Join(control.Flush(), control.SetWriteDeadline(time.Time{}))
	}
	for left := c.maxDiscard(); err == nil && left >= 0 && time.Now().Before(deadline) && c.Running.Err() == nil; left -= discardStep {
		if err = control.SetReadDeadline(time.Now().Add(discardIdleTime)); err == nil {
			_, err = io.CopyN(io.Discard, c.R.Body, discardStep)
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // or the rest of the body would be read as the next request
	}
}
