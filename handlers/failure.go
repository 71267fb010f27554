package handlers

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

var statuses = map[fault.Kind]int{
	fault.Internal:        http.StatusInternalServerError,
	fault.Unavailable:     http.StatusServiceUnavailable,
	fault.Invalid:         http.StatusBadRequest,
	fault.TooLarge:        http.StatusRequestEntityTooLarge,
	fault.Unauthenticated: http.StatusUnauthorized,
	fault.Forbidden:       http.StatusForbidden,
	fault.NotFound:        http.StatusNotFound,
	fault.Gone:            http.StatusGone,
	fault.Conflict:        http.StatusConflict,
	fault.RateLimited:     http.StatusTooManyRequests,
	fault.NotAllowed:      http.StatusMethodNotAllowed,
	fault.Unsupported:     http.StatusUnsupportedMediaType,
}

// Status is the usual HTTP status for a kind of error.
func Status(kind fault.Kind) int { return statuses[kind] }

// FailPlainly answers with the usual status and the message as text.
func FailPlainly(c *Call, e *fault.Error) { c.SendText(Status(e.Kind), e.Message) }

// SendText answers with one line.
func (c *Call) SendText(status int, line string) {
	c.Send(status, "text/plain; charset=utf-8", []byte(line+"\n"))
}

func overloaded(err error) error {
	if errors.Is(err, ratelimit.ErrOverloaded) {
		return fault.Wrap(fault.Unavailable, err, "this frontend is overloaded; nothing was written")
	}
	return err
}

// ErrRoutine is among the causes of an error that is not the operator's business.
var ErrRoutine = errors.New("routine")

// Report classes an error, and logs it if it is the operator's business.
func (c *Call) Report(err error) *fault.Error {
	e := fault.Of(err)
	level := slog.LevelDebug
	switch {
	case errors.Is(err, ratelimit.ErrOverloaded), errors.Is(err, errClientGone), errors.Is(err, ErrRoutine):
	case errors.Is(err, context.Canceled):
		e = fault.Wrap(fault.Unavailable, err, "the request was cancelled")
	case e.Kind == fault.Internal:
		level = slog.LevelError
	case e.Kind == fault.Unavailable:
		level = slog.LevelWarn
	}
	if level > slog.LevelDebug {
		c.Telemetry.CountFault(c.Context(), e.Kind)
	}
	c.log(level, "request failed", "error", err)
	return e
}

func (c *Call) fail(err error, answer func(*Call, *fault.Error)) {
	e := c.Report(err)
	if c.status != 0 {
		return
	}
	h := c.W.Header()
	if e.Kind == fault.Unavailable {
		h.Set("Retry-After", "1")
	}
	if e.Kind == fault.RateLimited {
		h.Set("Retry-After", strconv.Itoa(c.tab.RetryAfter()))
	}
	if e.Kind == fault.Unauthenticated {
		h.Set("WWW-Authenticate", "Bearer")
	}
	if answer(c, e); errors.Is(err, context.Canceled) && c.Context().Err() != nil {
		c.status = statusClientGone
	}
}
