package events

import (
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
}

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
	separator := ""
	for name, value := range event.UserHeaders(h) {
		w.raw(separator)
		w.text(name)
		w.raw(":")
		w.text(value)
		separator = ","
	}
	w.raw("}")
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
