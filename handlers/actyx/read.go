package actyx

import (
	"context"
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/query"
)

const maxReadRequestSize = 1 << 20

// readKind is the last part of a route's path, and a service of the WebSocket.
type readKind string

const (
	once      readKind = "query"
	subscribe readKind = "subscribe"
	monotonic readKind = "subscribe_monotonic"
)

var readKinds = []readKind{once, subscribe, monotonic}

var orders = map[string]query.Order{"asc": query.Asc, "desc": query.Desc, "stream-asc": query.StreamAsc}

// bound may have null for a stream, which must not pass for the offset 0.
type bound map[string]*int64

// offsets is nil only for nil.
func (b bound) offsets() query.Offsets {
	if b == nil {
		return nil
	}
	offsets := make(query.Offsets, len(b))
	for id, offset := range b {
		if offset != nil {
			offsets[id] = *offset
		}
	}
	return offsets
}

func parseRead(kind readKind, body []byte) (r query.Request, err error) {
	var sent struct {
		Query      *string `json:"query"`
		Order      string  `json:"order"`
		Session    *string `json:"session"` // not used: the lower bound says all that a session could
		LowerBound bound   `json:"lowerBound"`
		UpperBound bound   `json:"upperBound"`
	}
	if err := handlers.DecodeJSON(body, &sent); err != nil {
		return r, err
	}
	order, known := orders[sent.Order]
	switch {
	case sent.Query == nil:
		return r, fault.New(fault.Invalid, "query is required")
	case kind == once && !known:
		return r, fault.New(fault.Invalid, "order is required, and must be asc, desc or stream-asc")
	case kind == monotonic && sent.Session == nil:
		return r, fault.New(fault.Invalid, "session is required")
	}
	return query.Request{Text: *sent.Query, Lower: sent.LowerBound.offsets(), Upper: sent.UpperBound.offsets(), Order: order}, nil
}

// read leaves its last results in the sink.
func (s *server) read(ctx context.Context, kind readKind, r query.Request, out *sink) error {
	run := s.engine.Query
	switch kind {
	case subscribe:
		run = s.engine.Subscribe
	case monotonic:
		run, out.showsCaughtUp = s.engine.SubscribeMonotonic, true
	}
	return run(ctx, scopeOf(out.call), r, out)
}

func (s *server) serveRead(c *handlers.Call, kind readKind) error {
	if err := meterRead(c); err != nil {
		return err
	}
	c.LimitBody(maxReadRequestSize)
	body, err := jsonBody(c, ndjson)
	if err != nil {
		return err
	}
	request, err := parseRead(kind, body)
	if err != nil {
		return err
	}
	live, response := c.Live(), &lineResponse{call: c}
	defer response.end()
	out := &sink{call: c, between: '\n', close: "\n", send: response.send}
	err = explain(live, c, s.read(live, kind, request, out))
	if err != nil && response.beat == nil && out.empty() {
		return err
	}
	if gone := out.Flush(); gone != nil || err == nil {
		return gone
	}
	_, failure := describe(c.Report(err))
	failure.RequestID = c.ID()
	return response.send(append(marshal(failure), '\n'))
}

// marshal is for values of the server's own making, which always have a JSON form.
func marshal(value any) []byte {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return text
}

// lineResponse is a chunked NDJSON response. While there is nothing to send it sends empty lines, as Actyx does.
type lineResponse struct {
	call *handlers.Call

	mu    sync.Mutex  // for writing
	beat  *time.Timer // nil until the headers are sent
	ended bool
}

func (r *lineResponse) send(lines []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.beat == nil {
		r.call.W.Header().Set("Content-Type", ndjson)
		r.call.W.Header().Set("X-Accel-Buffering", "no")
		r.call.SendStatus(http.StatusOK)
		r.beat = time.AfterFunc(handlers.KeepAliveInterval, r.keepAlive)
	} else if len(lines) > 0 {
		r.beat.Reset(handlers.KeepAliveInterval)
	}
	return r.call.SendFrame(lines)
}

func (r *lineResponse) keepAlive() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended {
		return
	}
	sibling := r.call.Sibling(r.call.Context())
	defer sibling.Finish()
	if sibling.SendFrame([]byte("\n")) == nil { // a failure also ends the call's context
		r.beat.Reset(handlers.KeepAliveInterval)
	}
}

func (r *lineResponse) end() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended = true; r.beat != nil {
		r.beat.Stop()
	}
}
