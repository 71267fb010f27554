// Package event gives a record the attributes of an event, through reserved headers.
// The payload is the record's body, as it was sent.
package event

import (
	"iter"
	"strconv"

	"github.com/millrace-streams/millrace/segment"
)

// Reserved header names start with a colon. A user's name that does too is stored with a second one.
const (
	HeaderType      = ":type"
	HeaderKey       = ":key"
	HeaderPartition = ":partition"
	HeaderTime      = ":time" // the client's, as RFC 3339
	HeaderTag       = ":tag"  // may repeat
	HeaderApp       = ":app"
	// HeaderCloudEvent marks a CloudEvent. It names, with spaces between them, the attributes that were not strings.
	HeaderCloudEvent = ":cloudevent"
)

// UntypedName is the type of a record that was not given one.
const UntypedName = "record"

var untyped = []byte(UntypedName)

// Attributes point into the headers that they were read from. An absent one is nil.
type Attributes struct {
	Type, Key, Time, App []byte
	// Partition is zero for a record that was not given one, which keeps all such in order.
	Partition int
}

// Read finds the attributes in a record's headers. Type is never nil.
func Read(h segment.Headers) Attributes {
	a := Attributes{Type: untyped}
	for name, value := range h.All() {
		switch string(name) {
		case HeaderType:
			a.Type = value
		case HeaderKey:
			a.Key = value
		case HeaderTime:
			a.Time = value
		case HeaderApp:
			a.App = value
		case HeaderPartition:
			n, err := strconv.ParseUint(string(value), 10, 16)
			if a.Partition = int(n); err != nil || n >= MaxPartitions {
				a.Partition = 0
			}
		}
	}
	return a
}

// AddUserHeader appends a header so that it cannot pass for a reserved one.
func AddUserHeader(h segment.Headers, name, value []byte) segment.Headers {
	if len(name) > 0 && name[0] == ':' {
		return segment.AddHeader(h, ":"+string(name), value)
	}
	return segment.AddHeader(h, name, value)
}

// UserHeaders yields the headers that are not attributes.
func UserHeaders(h segment.Headers) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for name, value := range h.All() {
			switch string(name) {
			case HeaderType, HeaderKey, HeaderTime, HeaderApp, HeaderPartition, HeaderTag, HeaderCloudEvent:
				continue
			}
			if len(name) > 1 && name[0] == ':' && name[1] == ':' {
				name = name[1:]
			}
			if !yield(name, value) {
				return
			}
		}
	}
}
