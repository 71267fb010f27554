package query

import (
	"bytes"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// A record without an app id came through another API. It gets foreignApp, and tags for its type, key and stream.
const (
	foreignApp   = "millrace"
	keyPrefix    = "key:"
	streamPrefix = "stream:"
)

var foreignAppID, untyped = []byte(foreignApp), []byte(event.UntypedName)

// micros gives math.MaxInt64, which is no whole millisecond, for a time that does not fit.
func micros(millis uint64) int64 {
	if millis > math.MaxInt64/1000 {
		return math.MaxInt64
	}
	return int64(millis) * 1000
}

// decoder shows the records of one stream as events, without allocating or looking at their bodies.
type decoder struct {
	// event points into the last record.
	event             aql.Event
	streamTag, keyTag []byte
}

func newDecoder(node string, v *stream.View) decoder {
	return decoder{event: aql.Event{Key: Key{Stream: streamID(node, v.Number)}}, streamTag: []byte(streamPrefix + v.Name)}
}

func (d *decoder) decode(r *stream.Record) *aql.Event {
	e := &d.event
	e.Key.Lamport, e.Key.Offset, e.Time, e.Payload, e.AppID = r.Lamport, r.Seq, micros(r.Time), r.Body, nil
	clear(e.Tags) // or the spare ones would keep an earlier block alive
	e.Tags = e.Tags[:0]
	eventType, key := untyped, []byte(nil)
	for name, value := range r.Headers.All() {
		switch string(name) {
		case event.HeaderTag:
			e.Tags = append(e.Tags, value)
		case event.HeaderApp:
			e.AppID = value
		case event.HeaderType:
			eventType = value
		case event.HeaderKey:
			key = value
		}
	}
	if e.AppID == nil {
		e.AppID = foreignAppID
		if d.addTag(eventType); key != nil {
			d.keyTag = append(append(d.keyTag[:0], keyPrefix...), key...)
			d.addTag(d.keyTag)
		}
		d.addTag(d.streamTag)
	}
	return e
}

func (d *decoder) addTag(tag []byte) {
	if len(tag) > 0 && !slices.ContainsFunc(d.event.Tags, func(has []byte) bool { return bytes.Equal(has, tag) }) {
		d.event.Tags = append(d.event.Tags, tag)
	}
}

// release lets go of the last record's block.
func (d *decoder) release() { d.decode(&stream.Record{}) }

// representable refuses what only an S2 writer can store.
func representable(e *aql.Event, name string) error {
	var why string
	switch {
	case e.Time == math.MaxInt64:
		why = "its time does not fit in microseconds"
	case !utf8.Valid(e.AppID) || slices.ContainsFunc(e.Tags, func(tag []byte) bool { return !utf8.Valid(tag) }):
		why = "its headers are not UTF-8"
	default:
		return nil
	}
	return fault.New(fault.Conflict, "record %d of stream %q cannot be read as an event, because %s; read it through another API, or go on with the lowerBound {%q: %[1]d}",
		e.Key.Offset, name, why, e.Key.Stream)
}
