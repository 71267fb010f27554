package chaos

import (
	"math"
	"time"
)

// A record's identity is its whole body, which no other record has. Stream names are never reused.

type outcome int

const (
	unknown outcome = iota // no attempt was acknowledged, and one timed out or got a 5xx
	acknowledged
	rejected
)

// never is the end of a request whose outcome is unknown: it may take effect at any later time.
const never = time.Duration(math.MaxInt64)

// span is measured from the start of the run, on one monotonic clock.
type span struct{ began, ended time.Duration }

// write is one atomic batch, with all the attempts to send it. It ended at its first acknowledgement.
type write struct {
	span
	kind, stream string
	records      []string
	outcome      outcome
	// positions are where each acknowledgement put the first record. A producer's duplicate gives none.
	positions []int
	// forbidden is set if no correct server could accept it.
	forbidden bool
	// match is the position that it must get, if it is conditional.
	match *int
	// after is the batch before it in its session.
	after *write
	// trim is where a trim command moves the start of the stream.
	trim int
}

type sighting struct {
	position int
	record   string
}

// read is one page, or what one connection of a follower delivered.
type read struct {
	span
	kind, stream string
	from         int
	saw          []sighting
	// tail is set if the server said that the stream ends there.
	tail *int
	// absent is set if the server said that there is no such stream, to a read or to a write.
	absent bool
}

// step is the creation or deletion of a stream.
type step struct {
	span
	outcome outcome
}

// life is what was done to a stream as a whole.
type life struct {
	created step
	deleted *step
	// A fork inherits its source's records below forkedAt.
	source   string
	forkedAt int
}

// delivery is a batch that a member of the consumer group received.
type delivery struct {
	span
	member string
	events []event
	// offered is when the member began to acknowledge it, and settled is when that had surely taken effect. Either may be never.
	offered, settled time.Duration
}

type event struct {
	sighting
	partition int
}

// progress is the group's offsets, by partition, as someone was told them.
type progress struct {
	span
	offsets []int
}

// history is all that the clients of one namespace sent and were told.
type history struct {
	streams map[string]*life
	writes  []*write
	reads   []read
	// deliveries and progress are of the one group, which has read the stream jobs to its end when the run is over.
	deliveries []*delivery
	progress   []progress
	// surprises are answers that the request should never get, such as a 500.
	surprises []string
	// splits are the times with two Redis primaries, when a read may be out of date but never wrong.
	splits []span
}

// contents is a stream after the run. One that does not exist has none.
type contents struct {
	start   int
	records []string
}

func (c contents) end() int { return c.start + len(c.records) }
