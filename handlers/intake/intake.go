// Package intake serves the Event Intake API: events that each have an idempotency key, in its own form or as CloudEvents.
package intake

import (
	"errors"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// streamName is where submitted events go.
const streamName = stream.Intake

type server struct{ log *stream.Log }

// API returns the routes.
func API(log *stream.Log) handlers.API {
	s := &server{log}
	return handlers.API{Fail: fail, ShowsRate: true, Routes: []handlers.Route{
		{Method: http.MethodPost, Path: "/v1/events", Need: auth.Append, Target: intakeStream, Meter: handlers.MeterPublish, Serve: s.submit},
		{Method: http.MethodGet, Path: "/v1/events/{event_id}", Need: auth.Read, Meter: handlers.MeterConsume, Serve: s.find},
	}}
}

func intakeStream(c *handlers.Call) (stream.Ref, error) {
	return stream.Ref{Namespace: c.Namespace, Name: streamName}, nil
}

var codes = map[fault.Kind]string{
	fault.Internal:        "internal_error",
	fault.Unavailable:     "unavailable",
	fault.Invalid:         "invalid_request",
	fault.TooLarge:        "payload_too_large",
	fault.Unauthenticated: "unauthorized",
	fault.Forbidden:       "forbidden",
	fault.NotFound:        "not_found",
	fault.Gone:            "not_found",
	fault.Conflict:        "conflict",
	fault.RateLimited:     "rate_limited",
	fault.NotAllowed:      "method_not_allowed",
	fault.Unsupported:     "unsupported_media_type",
}

func fail(c *handlers.Call, e *fault.Error) {
	type body struct {
		Code      string `json:"code"`
		Message   string `json:"message"`
		RequestID string `json:"request_id"`
	}
	code := codes[e.Kind]
	if errors.Is(e, stream.ErrKeyReused) {
		code = "idempotency_conflict"
	}
	c.SendJSON(handlers.Status(e.Kind), map[string]body{"error": {code, e.Message, c.ID()}})
}
