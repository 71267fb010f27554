package handlers

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Code replaces the usual code of a structured error, when it is that error's cause.
// Each needs an entry in error_reference.html.
type Code string

func (c Code) Error() string { return string(c) }

var structuredCodes = map[fault.Kind]Code{
	fault.Internal:        "INTERNAL_ERROR",
	fault.Unavailable:     "SERVICE_UNAVAILABLE",
	fault.Invalid:         "VALIDATION_FAILED",
	fault.TooLarge:        "PAYLOAD_TOO_LARGE",
	fault.Unauthenticated: "AUTHENTICATION_REQUIRED",
	fault.Forbidden:       "INSUFFICIENT_PERMISSIONS",
	fault.NotFound:        "STREAM_NOT_FOUND",
	fault.Gone:            "STREAM_NOT_FOUND",
	fault.Conflict:        "CONFLICT",
	fault.RateLimited:     "RATE_LIMIT_EXCEEDED",
	fault.NotAllowed:      "METHOD_NOT_ALLOWED",
	fault.Unsupported:     "UNSUPPORTED_MEDIA_TYPE",
}

// Problem is what is wrong with one field of a request.
type Problem struct {
	Field      string `json:"field"`
	Issue      string `json:"issue"`
	Suggestion string `json:"suggestion"`
}

// maxProblems bounds the details of one error, and leaves room for one in each event of a full batch.
const maxProblems = 1000

// Problems collects all that is wrong with a request, so that one attempt is enough to learn it.
type Problems []Problem

// Add notes a problem.
func (p *Problems) Add(field, issue, suggestion string) {
	if len(*p) < maxProblems {
		*p = append(*p, Problem{field, issue, suggestion})
	}
}

// Err is nil if there are no problems.
func (p Problems) Err() error {
	if len(p) == 0 {
		return nil
	}
	message := p[0].Field + ": " + p[0].Issue
	if len(p) > 1 {
		message += fmt.Sprintf(" (and %d more; see details)", len(p)-1)
	}
	return fault.Wrap(fault.Invalid, p, "%s", message)
}

func (p Problems) Error() string { return fmt.Sprintf("%d bad fields", len(p)) }

// FailStructured answers with the error shape of the routes under /v2.
func FailStructured(c *Call, e *fault.Error) {
	code, _ := errors.AsType[Code](e)
	switch _, fenced := errors.AsType[*stream.FenceMismatch](e); {
	case fenced:
		code = "STREAM_FENCED"
	case errors.Is(e, stream.ErrKeyReused):
		code = "IDEMPOTENCY_CONFLICT"
	case errors.Is(e, stream.ErrClosed):
		code = "STREAM_CLOSED"
	}
	code = cmp.Or(code, structuredCodes[e.Kind])
	details, _ := errors.AsType[Problems](e)
	if details == nil && e.Kind == fault.Invalid {
		details.Add("request", e.Message, "Correct the request and send it again.")
	}
	status := Status(e.Kind)
	if e.Kind == fault.Gone {
		status = http.StatusNotFound
	}
	type body struct {
		Code             Code      `json:"code"`
		Message          string    `json:"message"`
		Details          []Problem `json:"details,omitempty"`
		RequestID        string    `json:"request_id"`
		DocumentationURL string    `json:"documentation_url"`
	}
	c.SendJSON(status, map[string]body{"error": {code, e.Message, details, c.ID(), c.BaseURL() + ErrorReferencePath + "#" + string(code)}})
}

// SendJSON answers with a value of the server's own making, which always has a JSON form.
func (c *Call) SendJSON(status int, value any) {
	body, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	c.Send(status, stream.JSON, append(body, '\n'))
}
