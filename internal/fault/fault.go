// Package fault classes errors by what the caller should do next. Each API maps the classes
// to its own statuses and codes, once.
package fault

import (
	"errors"
	"fmt"
)

// Kind is a class of error.
type Kind int

// The kinds. After any but Internal and Unavailable, nothing was changed.
const (
	Internal        Kind = iota // a bug or damaged data: tell the operator
	Unavailable                 // try again; a write may or may not have happened
	Invalid                     // fix the request
	TooLarge                    // send less
	Unauthenticated             // send credentials
	Forbidden                   // use other credentials
	NotFound                    // create it first
	Gone                        // it existed and is not coming back
	Conflict                    // look at the current state, then decide
	RateLimited                 // wait for the window to end
	NotAllowed                  // use another method
	Unsupported                 // send another media type or encoding
)

// Error has a message fit for a client, and may have a cause that is only for the log.
type Error struct {
	Kind    Kind
	Message string
	Cause   error
}

// New returns an error of a kind.
func New(kind Kind, format string, args ...any) *Error {
	return &Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// Wrap returns an error of a kind, in which errors.Is and errors.As also find cause.
func Wrap(kind Kind, cause error, format string, args ...any) *Error {
	return &Error{Kind: kind, Message: fmt.Sprintf(format, args...), Cause: cause}
}

func (e *Error) Error() string {
	if e.Cause == nil {
		return e.Message
	}
	return e.Message + ": " + e.Cause.Error()
}

func (e *Error) Unwrap() error { return e.Cause }

// Of classes any error. One that nobody classed is Internal, and its text is kept from clients.
func Of(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{Kind: Internal, Message: "internal error", Cause: err}
}

// Is reports whether err is an error of that kind.
func Is(err error, kind Kind) bool { return err != nil && Of(err).Kind == kind }
