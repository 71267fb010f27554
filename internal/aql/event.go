package aql

import (
	"cmp"
	"strings"
)

// ZeroStream is the stream id that sorts first.
const ZeroStream = "...........................................-0"

// nodeIDLength is the length of a stream id's first part, which is 32 bytes in an ordered base 64.
const nodeIDLength = 43

// Key is an event's place in the order of all events.
type Key struct {
	Lamport uint64
	Stream  string // <node id>-<number>
	Offset  uint64
}

// Compare orders keys by Lamport number, node id, stream number and offset.
func (k Key) Compare(other Key) int {
	if k.Lamport != other.Lamport {
		return cmp.Compare(k.Lamport, other.Lamport)
	}
	node, number, _ := strings.Cut(k.Stream, "-")
	otherNode, otherNumber, _ := strings.Cut(other.Stream, "-")
	return cmp.Or(
		strings.Compare(node, otherNode),
		cmp.Compare(len(number), len(otherNumber)),
		strings.Compare(number, otherNumber),
		cmp.Compare(k.Offset, other.Offset),
	)
}

// Event is one input. It and its slices need only be valid during the call that it is passed to.
type Event struct {
	Key     Key
	Time    int64 // Unix microseconds
	AppID   []byte
	Tags    [][]byte
	Payload []byte // valid JSON
}

// Span covers the events that a value was computed from.
type Span struct {
	FromKey, ToKey   Key
	FromTime, ToTime int64
}
