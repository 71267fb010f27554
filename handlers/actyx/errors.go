package actyx

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"regexp"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
)

// code, as the cause of an error, replaces the usual code of its kind.
type code string

func (c code) Error() string { return string(c) }

const (
	manifestInvalid  code = "ERR_MANIFEST_INVALID"
	appUnauthorized  code = "ERR_APP_UNAUTHORIZED"
	missingHeader    code = "ERR_MISSING_AUTH_HEADER"
	missingParameter code = "ERR_MISSING_TOKEN_PARAM"
	notAcceptable    code = "ERR_NOT_ACCEPTABLE"
	unsupportedMedia code = "ERR_UNSUPPORTED_MEDIA_TYPE"
	shuttingDown     code = "ERR_SHUTTING_DOWN"
)

// Actyx has no code for Forbidden, Conflict or RateLimited, so those are our own.
var usualCodes = map[fault.Kind]code{
	fault.Internal:        "ERR_INTERNAL",
	fault.Unavailable:     "ERR_SERVICE_OVERLOADED",
	fault.Invalid:         "ERR_BAD_REQUEST",
	fault.TooLarge:        "ERR_PAYLOAD_TOO_LARGE",
	fault.Unauthenticated: "ERR_TOKEN_UNAUTHORIZED",
	fault.Forbidden:       "ERR_FORBIDDEN",
	fault.NotFound:        "ERR_NOT_FOUND",
	fault.Gone:            "ERR_NOT_FOUND",
	fault.Conflict:        "ERR_CONFLICT",
	fault.RateLimited:     "ERR_RATE_LIMITED",
	fault.NotAllowed:      "ERR_METHOD_NOT_ALLOWED",
	fault.Unsupported:     unsupportedMedia,
}

var errStopping = fault.Wrap(fault.Unavailable, errors.Join(shuttingDown, handlers.ErrRoutine), "this frontend is stopping; go on through another")

type errorBody struct {
	Code    code   `json:"code"`
	Message string `json:"message"`
	// RequestID is for an error that comes after the headers.
	RequestID string `json:"request_id,omitempty"`
}

func describe(e *fault.Error) (status int, body errorBody) {
	special, _ := errors.AsType[code](e)
	switch status = handlers.Status(e.Kind); {
	case special == notAcceptable:
		status = http.StatusNotAcceptable
	case special == unsupportedMedia:
		status = http.StatusUnsupportedMediaType
	case isUnsupportedFeature(e):
		status, special = http.StatusTeapot, "ERR_UNSUPPORTED_FEATURE"
	case errors.Is(e, handlers.ErrNoUpgrade):
		status = http.StatusUpgradeRequired
	case errors.Is(e, handlers.ErrNotBearer):
		special = "ERR_UNSUPPORTED_AUTH_TYPE"
	case errors.Is(e, auth.ErrTokenExpired):
		special = "ERR_TOKEN_EXPIRED"
	}
	return status, errorBody{Code: cmp.Or(special, usualCodes[e.Kind]), Message: e.Message}
}

var unsupportedFeature = regexp.MustCompile(`^[\w ]+ is not supported on endpoint \w+$`)

// isUnsupportedFeature finds a query that is good, but not for this route.
func isUnsupportedFeature(e *fault.Error) bool {
	refusal, ok := errors.AsType[*aql.SyntaxError](e)
	return ok && unsupportedFeature.MatchString(refusal.Message)
}

func fail(c *handlers.Call, e *fault.Error) { c.SendJSON(describe(e)) }

// explain replaces the error of work that was cut short by the end of a Live context with the reason for that.
func explain(live context.Context, c *handlers.Call, err error) error {
	switch {
	case err == nil || live.Err() == nil:
		return err
	case handlers.Lapsed(live) != nil:
		return handlers.Lapsed(live)
	case c.Running.Err() != nil:
		return errStopping
	}
	return err
}
