package intake

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// A CloudEvent is stored as any other event, so that every API reads it. Its type and time are the event's own,
// and each other attribute is a header, named as in the binary mode. The body is always JSON, so a header
// tells where it is not the data itself.
const (
	attributePrefix = "ce-"
	headerEncoding  = "data-encoding"
	encodingBase64  = "base64"
	encodingAbsent  = "absent"
)

func (e *cloudEvent) record(config *stream.Config) segment.Record {
	var (
		h        segment.Headers
		literals []string
	)
	for _, name := range slices.Sorted(maps.Keys(e.attributes)) {
		a, header := e.attributes[name], attributePrefix+name
		switch name {
		case "type":
			header = event.HeaderType
		case "time":
			header = event.HeaderTime
		case "partitionkey":
			h = segment.AddHeader(h, event.HeaderKey, a.text)
			h = segment.AddHeader(h, event.HeaderPartition, strconv.Itoa(event.PartitionOf([]byte(a.text), config.PartitionCount())))
		}
		if h = segment.AddHeader(h, header, a.text); a.literal {
			literals = append(literals, name)
		}
	}
	h = segment.AddHeader(h, event.HeaderCloudEvent, strings.Join(literals, " "))
	switch {
	case e.data == nil:
		return segment.Record{Headers: segment.AddHeader(h, headerEncoding, encodingAbsent), Body: []byte("null")}
	case e.base64:
		h = segment.AddHeader(h, headerEncoding, encodingBase64)
	}
	return segment.Record{Headers: h, Body: e.data}
}

// storedCloudEvent undoes record. An S2 writer can set any header, so the mark alone proves nothing.
func storedCloudEvent(h segment.Headers, body []byte) (*cloudEvent, bool) {
	mark, ok := h.Get(event.HeaderCloudEvent)
	if !ok {
		return nil, false
	}
	e, literals := &cloudEvent{data: body}, strings.Fields(string(mark))
	for header, value := range h.All() {
		name, isAttribute := strings.CutPrefix(string(header), attributePrefix)
		switch string(header) {
		case event.HeaderType, event.HeaderTime:
			name, isAttribute = name[1:], true
		case headerEncoding:
			if e.base64 = string(value) == encodingBase64; string(value) == encodingAbsent {
				e.data = nil
			}
		}
		if !isAttribute {
			continue
		}
		a := attribute{text: string(value), literal: slices.Contains(literals, name)}
		if !utf8.Valid(value) || a.literal && jsonscan.Check(value) != nil || e.set(name, a) != nil {
			return nil, false
		}
	}
	return e, e.check() == nil
}

// appendJSON writes the event in the JSON format.
func (e *cloudEvent) appendJSON(out []byte) []byte {
	separator := byte('{')
	for _, name := range slices.Sorted(maps.Keys(e.attributes)) {
		out, separator = append(append(append(out, separator, '"'), name...), `":`...), ','
		if a := e.attributes[name]; a.literal {
			out = append(out, a.text...)
		} else {
			out, _ = jsonscan.AppendQuoted(out, a.text)
		}
	}
	switch {
	case e.data == nil:
	case e.base64:
		out = append(append(out, `,"data_base64":`...), e.data...)
	default:
		out = append(append(out, `,"data":`...), e.data...)
	}
	return append(out, '}')
}
