package events

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/segment"
)

// eventWriter writes events as JSON. It is by hand because it runs for every event, and because
// a payload must go out as the bytes that came in.
type eventWriter struct {
	out []byte
	// notText is set once a text was not UTF-8.
	notText bool
	// Neighbours mostly share a time, so the last one is kept as text.
	time     uint64
	timeText []byte
	// headers are those of the last event, kept for their room.
	headers []header
}

type header struct{ name, value []byte }

func (w *eventWriter) raw(json string) { w.out = append(w.out, json...) }

func (w *eventWriter) number(before string, n uint64) {
	w.out = strconv.AppendUint(append(w.out, before...), n, 10)
}

// text writes null for nil.
func (w *eventWriter) text(text []byte) {
	if text == nil {
		w.raw("null")
		return
	}
	var ok bool
	w.out, ok = jsonscan.AppendQuoted(w.out, text)
	w.notText = w.notText || !ok
}

// open writes the fields that come before the payload.
func (w *eventWriter) open(id event.ID, a *event.Attributes) {
	w.out = id.AppendTo(append(w.out, `{"event_id":"`...))
	w.number(`","sequence_number":`, id.Seq)
	w.number(`,"partition_id":`, uint64(a.Partition))
	w.raw(`,"key":`)
	w.text(a.Key)
	w.raw(`,"type":`)
	w.text(a.Type)
}

func (w *eventWriter) payload(data []byte, h segment.Headers) {
	w.out = append(append(w.out, `,"data":`...), data...)
	w.raw(`,"headers":{`)
	w.headers = w.headers[:0]
	for name, value := range event.UserHeaders(h) {
		w.headers = append(w.headers, header{name, value})
	}
	for i, one := range joinRepeats(w.headers) {
		if i > 0 {
			w.raw(",")
		}
		w.text(one.name)
		w.raw(":")
		w.text(one.value)
	}
	w.raw("}")
}

// joinRepeats gives a repeated name one value, as HTTP does, because a JSON parser would keep only the last.
func joinRepeats(headers []header) []header {
	if len(headers) <= maxHeaders && !hasRepeat(headers) {
		return headers // the usual case, which needs no map
	}
	joined, places := headers[:0], map[string]int{}
	for _, one := range headers {
		if i, repeated := places[string(one.name)]; repeated {
			joined[i].value = append(append(joined[i].value, ", "...), one.value...)
		} else {
			// Clipped, so that a join copies it out of the block that readers share.
			places[string(one.name)], joined = len(joined), append(joined, header{one.name, slices.Clip(one.value)})
		}
	}
	return joined
}

func hasRepeat(headers []header) bool {
	for i, one := range headers {
		if slices.ContainsFunc(headers[:i], func(earlier header) bool { return bytes.Equal(earlier.name, one.name) }) {
			return true
		}
	}
	return false
}

// close writes the fields that come after the payload.
func (w *eventWriter) close(a *event.Attributes, time uint64) {
	if w.timeText == nil || time != w.time {
		w.time, w.timeText = time, isotime.AppendMillis(w.timeText[:0], time)
	}
	w.raw(`,"timestamp_client":`)
	w.text(a.Time)
	w.out = append(append(append(w.out, `,"timestamp_server":"`...), w.timeText...), `"}`...)
}
