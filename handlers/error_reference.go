package handlers

import (
	_ "embed" // for the page
	"net/http"
)

// ErrorReferencePath is where the server documents the codes of its structured errors.
const ErrorReferencePath = "/docs/errors"

//go:embed error_reference.html
var errorReference []byte

// ErrorReference serves the page that a structured error's documentation_url points into.
func ErrorReference() API {
	serve := func(c *Call) error {
		c.W.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
		c.Send(http.StatusOK, "text/html; charset=utf-8", errorReference)
		return nil
	}
	return API{Fail: FailPlainly, Routes: []Route{{Method: http.MethodGet, Path: ErrorReferencePath, Public: true, Serve: serve}}}
}
