// Package aql parses and evaluates the Actyx Query Language. It does no I/O: events come from a
// Source or through Pipeline.Feed, and results leave through a callback.
//
// A bounded query takes one call, which also serves FROM [...], PRAGMA events and sub-queries:
//
//	q, err := aql.Parse(text, aql.Options{AppID: app, Now: time.Now()}) // every error is the client's
//	err = q.Run(ctx, source, requestedOrder, emit)
//
// A subscription drives the pipeline itself:
//
//	q, err := aql.Parse(text, aql.Options{Endpoint: aql.Subscribe, ...})
//	where, err := q.Where(ctx) // which events to feed
//	p := q.Start(ctx, emit)
//	err = p.Feed(&event) // for each event, until p.Done()
//	err = p.Flush()      // whenever it has caught up, and once it is done: AGGREGATE answers here
//
// Run, Feed and Flush return the error of emit, of the Source or of the context as it is. A query
// that breaks a limit on work emits a Failure, and they return ErrFailed.
package aql

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Endpoint is where a query runs, which decides the features that it may use.
type Endpoint uint8

// Subscriptions have no sub-queries, array sources, multiple emission or PRAGMA events. Monotonic
// ones also have no AGGREGATE or LIMIT.
const (
	Bounded Endpoint = iota
	Subscribe
	SubscribeMonotonic
)

// Order is the order in which events are read.
type Order uint8

// StreamAscending promises nothing between streams.
const (
	Ascending Order = iota + 1
	Descending
	StreamAscending
)

// Options is what a query's text may refer to.
type Options struct {
	Endpoint Endpoint
	AppID    string    // for appId(me)
	Now      time.Time // for "1h ago", and for PRAGMA events that give no time
}

// Source is where a bounded query and its sub-queries read, all within the same bounds.
type Source interface {
	// Scan calls each with the events that match where, until each returns an error, which Scan
	// returns (it may wrap it). Sub-queries call Scan again from within each.
	Scan(ctx context.Context, where *Where, order Order, each func(*Event) error) error
}

// ResultKind tells values from diagnostics.
type ResultKind uint8

// The kinds, with the response line of each.
const (
	Value      ResultKind = iota // event
	Retraction                   // antiEvent: a subscription's AGGREGATE takes back its last value
	Warning                      // diagnostic of severity warning: the query goes on
	Failure                      // diagnostic of severity error: nothing follows
)

// Result is one output. It and all that it points to are only valid during the call to emit.
//
// A value has an Event if it was computed from exactly one, a Span if from several, and neither if
// from none. Without an Event, Actyx shows lamport, offset and timestamp 0, ZeroStream, no tags
// and the app id "none"; a Span adds fromKey, toKey, fromTime and toTime.
type Result struct {
	Kind    ResultKind
	Payload []byte // JSON, in which what came from a payload keeps its bytes, line breaks included
	Event   *Event // only its metadata counts
	Span    *Span
	Message string // of a Warning or Failure
}

// Emit receives results. An error stops the query.
type Emit func(*Result) error

// ErrFailed says that the query has emitted a Failure and is over. The client has been told.
var ErrFailed = errors.New("the query failed")

// SyntaxError is a reason to refuse a query, with its place in the text.
type SyntaxError struct {
	Line, Column int // from 1; columns count characters
	Message      string
}

func (e *SyntaxError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Message)
}

// Query is a parsed query. It never changes, and may be run any number of times at once.
type Query struct {
	plan      *plan
	slots     int // variables in the query and all its sub-queries
	events    eventList
	hasEvents bool
}

// Events returns the events of PRAGMA events, and whether the query has that pragma. Run reads them
// in place of its Source. They lie in ZeroStream, from offset 0.
func (q *Query) Events() ([]Event, bool) { return q.events, q.hasEvents }

// Order returns the order in which Run reads: that of the ORDER clause, else the one that lets FIRST
// or LAST stop early, else the requested one.
func (q *Query) Order(requested Order) Order { return q.plan.orderOr(requested) }

// Run evaluates a bounded query to its end.
func (q *Query) Run(ctx context.Context, source Source, requested Order, emit Emit) error {
	if q.hasEvents {
		source = q.events
	}
	p := q.Start(ctx, emit)
	p.run.source, p.flow.live = source, false
	return p.settle(p.flow.drain(requested))
}

// Where returns the tag expression of a subscription, with interpolation done. Unless the context
// has ended, an error is the client's.
func (q *Query) Where(ctx context.Context) (*Where, error) {
	if q.plan.where == nil {
		return nil, errors.New("the query reads an array, not events")
	}
	return q.plan.where.resolve(newRun(ctx, q.slots))
}

// Pipeline is one evaluation of a query's stages, for one goroutine.
type Pipeline struct {
	run    *run
	flow   *flow
	emit   Emit
	result Result
	json   []byte
}

// Start begins an evaluation whose events may come in any order.
func (q *Query) Start(ctx context.Context, emit Emit) *Pipeline {
	p := &Pipeline{run: newRun(ctx, q.slots), emit: emit}
	p.flow = newFlow(p.run, q.plan, p)
	p.flow.outermost, p.flow.live = true, true
	return p
}

// Feed passes one event through the stages. It keeps nothing that the event points to.
func (p *Pipeline) Feed(event *Event) error { return p.settle(p.flow.feedEvent(event)) }

// Done reports that more events would change nothing.
func (p *Pipeline) Done() bool { return p.flow.done }

// Flush emits what each AGGREGATE has so far, if that has changed, after retracting its last value.
func (p *Pipeline) Flush() error { return p.settle(p.flow.flush()) }
