// Package query runs AQL over the queryable streams of a namespace, once or live.
//
// A handler makes one Engine, and for each request a Scope and a Sink:
//
//	err := engine.Subscribe(ctx, scope, query.Request{Text: "FROM 'a'", Lower: lower}, sink)
//
// An error that comes before Sink.Begin refuses the request, and one after it ends the response.
// Both are faults, unless they came from the sink or ctx, which is how a subscription usually ends.
// Whatever the outcome, the handler sends what the sink still holds.
package query

import (
	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Engine is one frontend's access to events.
type Engine struct {
	log *stream.Log
	// These are the constants, except in tests.
	maxPinned, mergeBuffer, maxNestedWork int
}

// New returns an Engine.
func New(log *stream.Log) *Engine {
	return &Engine{log: log, maxPinned: maxPinned, mergeBuffer: mergeBuffer, maxNestedWork: maxNestedWork}
}

// Scope is who asks.
type Scope struct {
	Namespace string
	// App is stored with published events, and is what appId(me) stands for.
	App string
	// MayRead tells by its name whether a stream takes part.
	MayRead func(stream string) bool
}

// Offsets maps the id of a stream to the offset of a record in it. -1 is before the first.
type Offsets map[string]int64

// Order is how the events of several streams are interleaved.
type Order int

// Asc and Desc go by Lamport number, then by stream. StreamAsc takes one stream after another.
const (
	Asc Order = iota
	Desc
	StreamAsc
)

// Request is a query as the client sent it. A malformed stream id is refused.
type Request struct {
	Text string
	// Lower is exclusive. A stream that it lacks is read from its start, and an unknown one is ignored.
	Lower Offsets
	// Upper is inclusive, and a stream that it lacks is not read. Nil is the present, which it must not pass.
	// Subscriptions ignore it and Order.
	Upper Offsets
	Order Order
}

// Key is where an event stands in the order of its namespace.
type Key = aql.Key

// Event is one result. All its text is valid UTF-8. A result that does not stem from exactly one
// event has the Key, Time, Tags and App that Actyx gives such a one, so it needs no special case.
type Event struct {
	Key
	// Time is in Unix microseconds.
	Time uint64
	Tags [][]byte
	App  []byte
	// Payload is JSON without a line break.
	Payload []byte
	// Span is set for a result that was made from several events.
	Span *Span
	// Retracts marks an antiEvent: an earlier result of a live aggregation that no longer holds.
	Retracts bool
	// CaughtUp is set by SubscribeMonotonic on the last result for the events known so far.
	CaughtUp bool
}

// Span is the fromKey, toKey, fromTime and toTime of a result.
type Span struct {
	From, To         Key
	FromTime, ToTime uint64
}

// Severity is that of a diagnostic.
type Severity string

// After a Warning the query goes on. An Error is its last line.
const (
	Warning Severity = "warning"
	Error   Severity = "error"
)

// Sink takes a response, from one goroutine. What it is given is valid only during the call.
// An error from any method ends the query.
type Sink interface {
	// Begin comes first, once the request is known to be good.
	Begin() error
	Event(*Event) error
	Offsets(Offsets) error
	Diagnostic(severity Severity, message string) error
	// TimeTravel is the last line of a monotonic subscription.
	TimeTravel(newStart Key) error
	// Flush sends what the sink holds, and frees all that was reserved. It is called after about
	// 64 KiB, when a scan yields little, and before every wait, so a sink need never flush by itself.
	Flush() error
	// Reserve charges the blocks that the query keeps alive to the frontend's budget, until the next Flush.
	Reserve(bytes int) error
}
