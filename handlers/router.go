// Package handlers has the router, and what the APIs beneath it share: credentials, admission,
// bodies, live responses and the classing of errors.
package handlers

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gorilla/mux"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/telemetry"
	"github.com/millrace-streams/millrace/ratelimit"
)

// Route is one method on one path.
type Route struct {
	Method string
	// Path is a gorilla/mux template. It is matched against the path as sent, still escaped.
	Path string
	// Public routes need no credentials and are never refused for load.
	Public bool
	// Probe is for a route that monitoring calls. It has high priority and, like a Public one, is not traced.
	Probe bool
	// Credentials says who a call is from, where that is not simply a key in the Authorization header.
	// It runs once the call is admitted, so it may read the body, and before the rest of the rule.
	Credentials func(*Call) (auth.Pass, error)
	// Need is the operations of which a key must have one. Every route that is not Public has some.
	Need auth.Op
	// Target names the stream on which they are needed, and is left in Call.Ref. It runs once the key
	// and namespace are known. A route without one calls Call.Allow for each stream that it touches.
	Target func(*Call) (stream.Ref, error)
	// Meter is the limit that a request counts against. A route without a Target calls Call.MeterStream.
	Meter ratelimit.Meter
	// Serve answers the call, or returns an error for its API to answer.
	Serve func(*Call) error
}

// API is a set of routes with one shape of error.
type API struct {
	Routes []Route
	// Fail answers with an error. Headers that all APIs share are set already.
	Fail func(*Call, *fault.Error)
	// ShowsRate puts the X-RateLimit headers on every response, and not only where a limit applies.
	ShowsRate bool
	// Prefix, if set, starts all its paths and no other API's. Fail then also answers for unknown paths beneath it.
	Prefix string
}

// Frontend is what every call of one server has in common.
type Frontend struct {
	Gate        *auth.Gate
	Budget      *ratelimit.Budget
	Counters    ratelimit.Counters
	Logger      *slog.Logger
	MaxBodySize int
	// TrustedProxies are those whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix
	// LongPollTimeout and SSEMaxAge bound live reads.
	LongPollTimeout, SSEMaxAge time.Duration
	// Telemetry may be nil.
	Telemetry *telemetry.Telemetry
	// Running ends when the server begins to stop.
	Running context.Context

	sockets  sync.WaitGroup
	draining atomic.Bool
}

// Router serves APIs.
type Router struct {
	http.Handler
	// Routes is all that it serves.
	Routes []Route

	frontend *Frontend
}

// NewRouter tries paths in order, so the busiest API should come first.
// It panics on a route that does not say who may use it.
func NewRouter(f *Frontend, apis ...API) *Router {
	var routes []Route
	slashed := map[string]*endpoint{}
	// Cleaning would redirect a name such as a/../b to another stream.
	router := mux.NewRouter().SkipClean(true).UseEncodedPath()
	for _, api := range apis {
		paths := map[string]*endpoint{}
		for _, route := range api.Routes {
			if route.Public == (route.Need != 0) || route.Target != nil && route.Need&auth.StreamOps == 0 {
				panic(route.Method + " " + route.Path + " must be either Public or have a Need that fits its Target")
			}
			routes = append(routes, route)
			if paths[route.Path] == nil {
				paths[route.Path] = newEndpoint(f, api, route.Path)
				mount(router, route.Path, paths[route.Path])
			}
			paths[route.Path].add(route)
		}
		for path, e := range paths {
			if e.restFrom == 0 && !strings.HasSuffix(path, "/") && paths[path+"/"] == nil {
				slashed[path+"/"] = e
			}
		}
	}
	// Some clients end every path with a slash. These come last, so that no other request pays for them.
	for _, route := range routes {
		if e := slashed[route.Path+"/"]; e != nil {
			router.Handle(route.Path+"/", e)
			delete(slashed, route.Path+"/")
		}
	}
	for _, api := range apis {
		if api.Prefix != "" {
			router.PathPrefix(api.Prefix).Handler(newEndpoint(f, API{Fail: api.Fail}, ""))
		}
	}
	unknown := newEndpoint(f, API{Fail: FailPlainly}, "")
	unknown.named, router.NotFoundHandler = namedPrefixes(routes), unknown
	return &Router{router, routes, f}
}

// mount matches a path whose one variable takes all that follows a prefix without mux's pattern,
// which costs a tenth of an append's handling.
func mount(router *mux.Router, path string, e *endpoint) {
	prefix, variable, _ := strings.Cut(path, "{")
	if !strings.HasSuffix(variable, ":.*}") || strings.Contains(variable, "{") {
		router.Handle(path, e)
		return
	}
	e.restFrom = len(prefix)
	router.MatcherFunc(func(r *http.Request, _ *mux.RouteMatch) bool { return strings.HasPrefix(r.URL.EscapedPath(), prefix) }).Handler(e)
}

// namedPrefixes returns the starts of the paths that go on with a name.
func namedPrefixes(routes []Route) (prefixes []string) {
	for _, route := range routes {
		if prefix, _, named := strings.Cut(route.Path, "{"); named && !route.Public {
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes
}

// endpoint is the routes of one path.
type endpoint struct {
	restFrom  int // where in the path its only variable starts, if that takes all the rest
	frontend  *Frontend
	routes    []Route
	fail      func(*Call, *fault.Error)
	showsRate bool
	// measures has those of the routes by method, and other takes the methods that are left.
	measures map[string]*telemetry.Route
	other    *telemetry.Route
	// named is set where there are no routes. See namedPrefixes.
	named []string
}

func newEndpoint(f *Frontend, api API, path string) *endpoint {
	return &endpoint{
		frontend: f, fail: api.Fail, showsRate: api.ShowsRate,
		measures: map[string]*telemetry.Route{http.MethodOptions: f.Telemetry.Route(http.MethodOptions, path, false)},
		other:    f.Telemetry.Route(telemetry.OtherMethod, path, true),
	}
}

func (e *endpoint) add(route Route) {
	e.routes = append(e.routes, route)
	e.measures[route.Method] = e.frontend.Telemetry.Route(route.Method, route.Path, !route.Public && !route.Probe)
}

func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began, measure := time.Now(), cmp.Or(e.measures[r.Method], e.other)
	setCommonHeaders(w.Header(), r)
	c := &Call{Frontend: e.frontend, W: w, R: measure.Begin(r), Namespace: stream.DefaultNamespace, showsRate: e.showsRate, restFrom: e.restFrom}
	if e.answer(c, measure, began) {
		c.discardBody()
	}
}

// answer reports whether the client may still be sending a body that was refused.
func (e *endpoint) answer(c *Call, measure *telemetry.Route, began time.Time) (sending bool) {
	defer c.end(measure, began)
	if c.noted() {
		c.showID()
	}
	if err := e.serve(c); err != nil {
		sending = c.status == 0 && c.answerEarly()
		c.fail(err, e.fail)
	}
	c.status = cmp.Or(c.status, http.StatusOK) // as net/http answers
	return sending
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
		return e.unknownPath(c.R.URL.EscapedPath())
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
	c.status = http.StatusNoContent
	return nil
}

func (e *endpoint) unknownPath(path string) error {
	for _, prefix := range e.named {
		if rest, ok := strings.CutPrefix(path, prefix); ok && strings.Contains(rest, "/") {
			return fault.New(fault.NotFound, "no API is served at this path; if a name in it has a /, write that as %%2F")
		}
	}
	return fault.New(fault.NotFound, "no API is served at this path")
}
