package query

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// Tagged is the stream that Publish appends to.
const Tagged = stream.Tagged

// The limits of one Publish.
const (
	MaxEvents  = 10_000
	MaxTags    = 256 // of one event
	MaxTagSize = 1024
)

// Draft is an event to publish. Payload must be valid JSON.
type Draft struct {
	Tags    []string
	Payload []byte
}

// Published is where a Draft went. Time is in Unix microseconds.
type Published struct {
	Key
	Time uint64
}

// Once makes a repeat of a publish harmless. Its zero value does not.
type Once struct {
	Idempotency *stream.Idempotency
	// Refusal, if set, is the answer unless the publish is a repeat.
	Refusal error
}

// Publish appends events to Tagged, all or none, and checks their tags and sizes. The caller has checked the
// right to append. If the stream is missing, it is created unless mayCreate returns an error.
// A repeat stores nothing and is told where the events went the first time.
func (e *Engine) Publish(ctx context.Context, s Scope, events []Draft, once Once, mayCreate func() error) (published []Published, repeated bool, err error) {
	records, err := toRecords(events, s.App)
	if err != nil || len(records) == 0 {
		return []Published{}, false, err
	}
	ref := stream.Ref{Namespace: s.Namespace, Name: Tagged}
	a := stream.Append{ContentType: stream.JSON, Idempotency: once.Idempotency, Prepare: func(c *stream.Config) ([]segment.Record, error) {
		if !c.Queryable {
			return nil, errNotQueryable
		}
		return records, once.Refusal
	}}
	ack, err := e.log.Append(ctx, ref, a)
	if fault.Is(err, fault.NotFound) {
		if err := cmp.Or(once.Refusal, mayCreate()); err != nil {
			return nil, false, err
		}
		if _, err = e.log.Create(ctx, ref, stream.Creation{Config: stream.Config{ContentType: stream.JSON}}); err == nil {
			ack, err = e.log.Append(ctx, ref, a)
		}
	}
	if errors.Is(err, errNotQueryable) {
		err = fault.New(fault.Conflict, "%s", errNotQueryable.Message)
	}
	if repeated = ack.Original != nil; repeated && err == nil {
		ack.First, ack.Lamport, ack.Time = ack.Original.First, ack.Original.Lamport, ack.Original.Time
	}
	if err != nil {
		return nil, false, err
	}
	id, published := streamID(NodeID(s.Namespace), ack.Stream.Number), make([]Published, len(records))
	for i := range published {
		published[i] = Published{Key{Lamport: ack.Lamport + uint64(i), Stream: id, Offset: ack.First + uint64(i)}, uint64(micros(ack.Time))}
	}
	return published, repeated, nil
}

// errNotQueryable is Invalid on its way through the log, which looks for a repeat before it gives such an answer.
var errNotQueryable = fault.New(fault.Invalid, `no query would find these events; set "queryable" to true on the stream %q`, Tagged)

// toRecords stores tags as Actyx does: in NFC, sorted, and each once.
func toRecords(events []Draft, app string) ([]segment.Record, error) {
	if len(events) > MaxEvents {
		return nil, fault.New(fault.TooLarge, "a publish may hold at most %d events", MaxEvents)
	}
	records := make([]segment.Record, len(events))
	var tags []string
	for i, d := range events {
		if err := d.check(i); err != nil {
			return nil, err
		}
		tags = tags[:0]
		for _, tag := range d.Tags {
			tags = append(tags, norm.NFC.String(tag))
		}
		slices.Sort(tags)
		h := segment.AddHeader(nil, event.HeaderApp, app)
		for _, tag := range slices.Compact(tags) {
			h = segment.AddHeader(h, event.HeaderTag, tag)
		}
		records[i] = segment.Record{Headers: h, Body: d.Payload}
	}
	return records, nil
}

func (d Draft) check(i int) error {
	switch {
	case len(d.Payload) > event.MaxDataSize:
		return fault.New(fault.TooLarge, "the payload of event %d is %d bytes, and the limit is %d", i, len(d.Payload), event.MaxDataSize)
	case len(d.Tags) > MaxTags:
		return fault.New(fault.Invalid, "event %d has %d tags, and the limit is %d", i, len(d.Tags), MaxTags)
	case slices.ContainsFunc(d.Tags, func(tag string) bool { return tag == "" || len(tag) > MaxTagSize || !utf8.ValidString(tag) }):
		return fault.New(fault.Invalid, "each tag of event %d must be 1 to %d bytes of UTF-8", i, MaxTagSize)
	}
	return nil
}
