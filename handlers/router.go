// Package handlers has the router, and what the APIs beneath it share: credentials, admission,
// bodies, live responses and the classing of errors.
package handlers

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// Route is one method on one path.
type Route struct {
	Method string
	// Path is a gorilla/mux template. It is matched against the path as sent, still escaped.
	Path string
	// Public routes need no credentials and are never refused for load.
	Public bool
	// Serve answers the call, or returns an error for its API to answer.
	Serve func(*Call) error
}

// API is a set of routes with one shape of error.
type API struct {
	Routes []Route
	// Fail answers with an error. Headers that all APIs share are set already.
	Fail func(*Call, *fault.Error)
}

// Frontend is what every call of one server has in common.
type Frontend struct {
	Gate        *auth.Gate
	Budget      *ratelimit.Budget
	Logger      *slog.Logger
	MaxBodySize int
	// LongPollTimeout and SSEMaxAge bound live reads.
	LongPollTimeout, SSEMaxAge time.Duration
	// Running ends when the server begins to stop.
	Running context.Context
}

// NewRouter serves the APIs. Paths are tried in order, so the busiest API should come first.
func NewRouter(f *Frontend, apis ...API) http.Handler {
	// Cleaning would redirect a name such as a/../b to another stream.
	router := mux.NewRouter().SkipClean(true).UseEncodedPath()
	for _, api := range apis {
		paths := map[string]*endpoint{}
		for _, route := range api.Routes {
			if paths[route.Path] == nil {
				paths[route.Path] = &endpoint{frontend: f, fail: api.Fail}
				router.Handle(route.Path, paths[route.Path])
			}
			paths[route.Path].routes = append(paths[route.Path].routes, route)
		}
	}
	router.NotFoundHandler = &endpoint{frontend: f, fail: FailPlainly}
	return router
}

// endpoint is the routes of one path.
type endpoint struct {
	frontend *Frontend
	routes   []Route
	fail     func(*Call, *fault.Error)
}

func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	setCommonHeaders(w.Header(), r)
	c := &Call{Frontend: e.frontend, W: w, R: r, Namespace: stream.DefaultNamespace}
	defer c.finish()
	if err := e.serve(c); err != nil {
		c.fail(err, e.fail)
	}
}

func (e *endpoint) serve(c *Call) error {
	for i := range e.routes {
		if route := &e.routes[i]; route.Method == c.R.Method {
			if err := c.admit(route); err != nil {
				return err
			}
			return route.Serve(c)
		}
	}
	if len(e.routes) == 0 {
		return fault.New(fault.NotFound, "no API is served at this path")
	}
	var methods []string
	for _, route := range e.routes {
		methods = append(methods, route.Method)
	}
	allowed := strings.Join(append(methods, http.MethodOptions), ", ")
	c.W.Header().Set("Allow", allowed)
	if c.R.Method != http.MethodOptions {
		return fault.New(fault.NotAllowed, "this path takes %s", allowed)
	}
	answerPreflight(c.W, c.R, allowed)
	return nil
}
