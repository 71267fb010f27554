package handlers

import (
	"context"
	"net/http"
	"net/url"

	"github.com/gorilla/mux"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// Call is one request and its response.
type Call struct {
	*Frontend
	W http.ResponseWriter
	R *http.Request
	// Key is nil on a public route.
	Key       *auth.Key
	Namespace string
	// App is the id of the app that acts for the key, if the route's Credentials gave one.
	App string
	// Ref is the route's Target.
	Ref stream.Ref

	id        string
	pinned    bool // to its Namespace
	restFrom  int  // see endpoint
	bodyLimit int  // if it is below MaxBodySize
	hold      *ratelimit.Hold
	tab       ratelimit.Tab
	showsRate bool
	cleanups  []func()
	// bodyEnded is set once no more of the body can be read.
	bodyEnded bool

	status       int  // zero until it is answered
	live         bool // Live was called
	sendsRecords bool // in its next write
}

// Context ends when the client goes.
func (c *Call) Context() context.Context { return c.R.Context() }

// Var returns a variable of the route's path, unescaped.
func (c *Call) Var(name string) string {
	escaped := mux.Vars(c.R)[name]
	if c.restFrom > 0 {
		escaped = c.R.URL.EscapedPath()[c.restFrom:]
	}
	value, _ := url.PathUnescape(escaped) // net/http has refused malformed escapes
	return value
}

// Query parses the query, and refuses one that is malformed or repeats one of the given names.
func (c *Call) Query(single ...string) (url.Values, error) {
	query, err := url.ParseQuery(c.R.URL.RawQuery)
	if err != nil {
		return nil, fault.New(fault.Invalid, "malformed query: %v", err)
	}
	for _, name := range single {
		if len(query[name]) > 1 {
			return nil, fault.New(fault.Invalid, "the parameter %s is given more than once", name)
		}
	}
	return query, nil
}

// BaseURL is the scheme and host by which the client reached the server.
func (c *Call) BaseURL() string {
	if c.R.TLS != nil || c.R.Header.Get("X-Forwarded-Proto") == "https" {
		return "https://" + c.R.Host
	}
	return "http://" + c.R.Host
}

// Reserve takes memory from the frontend's budget until the call ends, or next sends a live frame.
func (c *Call) Reserve(bytes int) error { return overloaded(c.hold.Grow(c.Context(), bytes)) }

// Sibling returns a call for another goroutine, with the same key and its own share of the budget.
// It must be finished before this call is.
func (c *Call) Sibling(ctx context.Context) *Call {
	return &Call{
		Frontend: c.Frontend, W: c.W, R: c.R.WithContext(ctx),
		Key: c.Key, Namespace: c.Namespace, App: c.App, hold: c.hold.Sibling(),
	}
}

// Finish releases what a call holds. The router does so for the calls that it makes.
func (c *Call) Finish() {
	for _, cleanup := range c.cleanups {
		cleanup()
	}
	if c.hold != nil {
		c.hold.Release()
	}
}
