// Package admin serves the routes that manage keys and custom rate limits.
package admin

import (
	"errors"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

type server struct{ log *stream.Log }

// API returns the routes. The log is for streams that are named by their id.
func API(log *stream.Log) handlers.API {
	s := &server{log}
	routes := []handlers.Route{
		{Method: http.MethodPost, Path: "/v2/keys", Need: auth.IssueKey, Serve: s.issueKey},
		{Method: http.MethodGet, Path: "/v2/keys", Need: auth.ListKeys, Serve: listKeys},
		{Method: http.MethodGet, Path: "/v2/keys/{id}", Need: auth.ListKeys, Serve: getKey},
		{Method: http.MethodDelete, Path: "/v2/keys/{id}", Need: auth.RevokeKey, Serve: revokeKey},
		{Method: http.MethodGet, Path: "/v2/limits", Need: auth.ManageLimits, Serve: listLimits},
	}
	routes = append(routes, limitRoutes("/v2/limits/keys/{id}", keySubject)...)
	routes = append(routes, limitRoutes("/v2/limits/streams/{name:.+}", s.streamSubject)...)
	routes = append(routes, limitRoutes("/v2/limits/namespaces/{name}", namespaceSubject)...)
	return handlers.API{Fail: fail, Routes: routes}
}

func fail(c *handlers.Call, e *fault.Error) {
	switch {
	case errors.Is(e, auth.ErrNoSuchKey):
		e = fault.Wrap(e.Kind, handlers.Code("KEY_NOT_FOUND"), "%s", e.Message)
	case errors.Is(e, auth.ErrNoSuchLimit):
		e = fault.Wrap(e.Kind, handlers.Code("LIMIT_NOT_FOUND"), "%s", e.Message)
	}
	handlers.FailStructured(c, e)
}
