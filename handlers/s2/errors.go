package s2

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// code is one of S2's error codes. As the cause of a fault, it replaces the usual one of that kind.
type code struct {
	name   string
	status int
	kind   fault.Kind
}

// The SDKs take most codes as a promise that nothing was written. They do not take
// unavailable, other and requestTimeout so.
var (
	badFrame             = code{"bad_frame", http.StatusBadRequest, fault.Invalid}
	badHeader            = code{"bad_header", http.StatusBadRequest, fault.Invalid}
	badJSON              = code{"bad_json", http.StatusBadRequest, fault.Invalid}
	badPath              = code{"bad_path", http.StatusBadRequest, fault.Invalid}
	badProto             = code{"bad_proto", http.StatusBadRequest, fault.Invalid}
	badQuery             = code{"bad_query", http.StatusBadRequest, fault.Invalid}
	invalid              = code{"invalid", http.StatusUnprocessableEntity, fault.Invalid}
	unauthenticated      = code{"authn", http.StatusUnauthorized, fault.Unauthenticated}
	permissionDenied     = code{"permission_denied", http.StatusForbidden, fault.Forbidden}
	tokenNotFound        = code{"access_token_not_found", http.StatusNotFound, fault.NotFound}
	basinNotFound        = code{"basin_not_found", http.StatusNotFound, fault.NotFound}
	streamNotFound       = code{"stream_not_found", http.StatusNotFound, fault.NotFound}
	alreadyExists        = code{"resource_already_exists", http.StatusConflict, fault.Conflict}
	basinDeletionPending = code{"basin_deletion_pending", http.StatusConflict, fault.Conflict}
	rateLimited          = code{"rate_limited", http.StatusTooManyRequests, fault.RateLimited}
	notImplemented       = code{"not_implemented", http.StatusNotFound, fault.Invalid}
	requestTimeout       = code{"request_timeout", http.StatusRequestTimeout, fault.Unavailable}
	serverDraining       = code{"server_draining", http.StatusServiceUnavailable, fault.Unavailable}
	unavailable          = code{"unavailable", http.StatusServiceUnavailable, fault.Unavailable}
	other                = code{"other", http.StatusInternalServerError, fault.Internal}
)

var usualCodes = map[fault.Kind]code{
	fault.Internal:        other,
	fault.Unavailable:     unavailable,
	fault.Invalid:         invalid,
	fault.TooLarge:        {invalid.name, http.StatusRequestEntityTooLarge, fault.TooLarge},
	fault.Unauthenticated: unauthenticated,
	fault.Forbidden:       permissionDenied,
	fault.NotFound:        streamNotFound,
	fault.Gone:            streamNotFound,
	fault.Conflict:        {invalid.name, http.StatusConflict, fault.Conflict},
	fault.RateLimited:     rateLimited,
	fault.NotAllowed:      {badPath.name, http.StatusMethodNotAllowed, fault.NotAllowed},
	fault.Unsupported:     {badHeader.name, http.StatusUnsupportedMediaType, fault.Unsupported},
}

func (c code) Error() string { return c.name }

// errorf returns an error that is answered with this code and its status.
func (c code) errorf(format string, args ...any) *fault.Error {
	return fault.Wrap(c.kind, c, format, args...)
}

// instead gives this code to an error that says the request is invalid. Any other is returned as it is.
func (c code) instead(err error) error {
	if fault.Is(err, fault.Invalid) {
		return c.errorf("%s", fault.Of(err).Message)
	}
	return err
}

// position is a record's place in a stream. As a tail, it is the next record's number and the last one's time.
type position struct {
	SeqNum    uint64 `json:"seq_num"`
	Timestamp uint64 `json:"timestamp"`
}

// unwritten is the cause of a 416.
type unwritten struct {
	Tail position `json:"tail"`
}

func (unwritten) Error() string { return "unwritten" }

// pastTail refuses a read that starts where nothing is written yet.
func pastTail(tail position) *fault.Error {
	return fault.Wrap(fault.Invalid, unwritten{tail}, "the read starts at or past the stream's tail")
}

// errorBody is the answer to an error, in a response or in a terminal frame.
// A response has the request's id in a header, and gives none here.
func errorBody(e *fault.Error, requestID string) (status int, body []byte) {
	status, value := describeError(e, requestID)
	body, _ = json.Marshal(value) // numbers and strings always have a JSON form
	return status, body
}

func describeError(e *fault.Error, requestID string) (status int, value any) {
	if m, ok := errors.AsType[*state.TailMismatch](e); ok {
		return http.StatusPreconditionFailed, map[string]uint64{"seq_num_mismatch": m.Next}
	}
	if m, ok := errors.AsType[*stream.FenceMismatch](e); ok {
		return http.StatusPreconditionFailed, map[string]string{"fencing_token_mismatch": m.Current}
	}
	if u, ok := errors.AsType[unwritten](e); ok {
		return http.StatusRequestedRangeNotSatisfiable, u
	}
	c := codeOf(e)
	return c.status, struct {
		Code      string `json:"code"`
		Message   string `json:"message"`
		RequestID string `json:"request_id,omitempty"`
	}{c.name, e.Message, requestID}
}

func codeOf(e *fault.Error) code {
	if c, ok := errors.AsType[code](e); ok {
		return c
	}
	switch {
	case errors.Is(e, namespace.ErrAbsent):
		return basinNotFound
	case errors.Is(e, namespace.ErrDeleting):
		return basinDeletionPending
	case errors.Is(e, auth.ErrNoSuchKey):
		return tokenNotFound
	case errors.Is(e, handlers.ErrSlowBody):
		return requestTimeout
	}
	return usualCodes[e.Kind]
}

func fail(c *handlers.Call, e *fault.Error) {
	status, body := errorBody(e, "")
	c.Send(status, stream.JSON, body)
}
