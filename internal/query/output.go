package query

import (
	"bytes"
	"time"

	"github.com/millrace-streams/millrace/internal/aql"
)

const (
	flushSize = 64 << 10
	// lineOverhead is about what a line takes beside its payload and tags.
	lineOverhead = 160
	// flushDelay is about how long a line waits for more while a scan goes on.
	flushDelay = 50 * time.Millisecond
	// stepsPerLook spaces out looks at the clock.
	stepsPerLook = 64
	// unreservedSize is the blocks that a query may hold without a reservation while it is not writing.
	// Subscribers who keep up all hold the same one, and only for a moment.
	unreservedSize = 512 << 10
)

var noApp = []byte("none")

// output feeds a Sink, and decides when it is flushed and what is reserved.
type output struct {
	sink Sink
	// pinned is the memory that cursors hold.
	pinned, reserved int
	unflushed, steps int
	flushed          time.Time
	warned           map[string]bool

	event Event
	span  Span
	// With holdsLast, each event waits in held until it is known whether it is the last for now.
	holdsLast bool
	held      *Event
}

// emit is an aql.Emit.
func (o *output) emit(r *aql.Result) error {
	switch r.Kind {
	case aql.Warning:
		return o.diagnose(Warning, r.Message)
	case aql.Failure:
		if err := o.release(false); err != nil {
			return err
		}
		return o.diagnose(Error, r.Message)
	default:
	}
	e := &o.event
	*e = Event{Key: Key{Stream: aql.ZeroStream}, App: noApp, Payload: oneLine(r.Payload), Retracts: r.Kind == aql.Retraction}
	defer func() { *e = Event{} }() // an idle subscription holds no block
	if from := r.Event; from != nil {
		e.Key, e.Time, e.Tags, e.App = from.Key, uint64(from.Time), from.Tags, from.AppID
	} else if s := r.Span; s != nil {
		o.span = Span{From: s.FromKey, To: s.ToKey, FromTime: uint64(s.FromTime), ToTime: uint64(s.ToTime)}
		e.Span = &o.span
	}
	if !o.holdsLast {
		return o.send(e)
	}
	err := o.release(false)
	o.held = e.clone()
	return err
}

func oneLine(payload []byte) []byte {
	if bytes.IndexByte(payload, '\n') < 0 && bytes.IndexByte(payload, '\r') < 0 {
		return payload
	}
	// In valid JSON a line break is outside any string, and no token needs it as a separator.
	line := make([]byte, 0, len(payload))
	for _, c := range payload {
		if c != '\n' && c != '\r' {
			line = append(line, c)
		}
	}
	return line
}

func (e *Event) clone() *Event {
	c := *e
	c.App, c.Payload, c.Tags = bytes.Clone(e.App), bytes.Clone(e.Payload), make([][]byte, len(e.Tags))
	for i, tag := range e.Tags {
		c.Tags[i] = bytes.Clone(tag)
	}
	if e.Span != nil {
		c.Span = new(*e.Span)
	}
	return &c
}

// release sends the held event, if there is one.
func (o *output) release(caughtUp bool) error {
	e := o.held
	if e == nil {
		return nil
	}
	o.held, e.CaughtUp = nil, caughtUp
	return o.send(e)
}

func (o *output) send(e *Event) error {
	if err := o.sink.Event(e); err != nil {
		return err
	}
	size := len(e.Payload)
	for _, tag := range e.Tags {
		size += len(tag)
	}
	return o.wrote(size)
}

func (o *output) diagnose(severity Severity, message string) error {
	if err := o.sink.Diagnostic(severity, message); err != nil {
		return err
	}
	return o.wrote(len(message))
}

// warnOnce keeps a sub-query from repeating a warning about a stream for every event.
func (o *output) warnOnce(message string) error {
	if o.warned[message] {
		return nil
	} else if o.warned == nil {
		o.warned = map[string]bool{}
	}
	o.warned[message] = true
	return o.diagnose(Warning, message)
}

func (o *output) wrote(size int) error {
	if o.unflushed += size + lineOverhead; o.unflushed >= flushSize {
		return o.flush()
	}
	return nil
}

// progress follows every step of a cursor.
func (o *output) progress() error {
	if o.steps++; o.steps%stepsPerLook == 0 && o.unflushed > 0 && time.Since(o.flushed) >= flushDelay {
		if err := o.flush(); err != nil {
			return err
		}
	}
	if o.pinned-o.reserved > unreservedSize {
		return o.reserve()
	}
	return nil
}

func (o *output) reserve() error {
	more := o.pinned - o.reserved
	if more <= 0 {
		return nil
	}
	o.reserved = o.pinned
	return o.sink.Reserve(more)
}

// flush reserves first, because a slow client keeps the blocks alive for as long as it takes.
func (o *output) flush() error {
	if err := o.reserve(); err != nil {
		return err
	}
	err := o.sink.Flush()
	o.reserved, o.unflushed, o.flushed = 0, 0, time.Now()
	return err
}
