package events

import (
	"encoding/binary"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// eventOverhead covers an event's parsed form, its record and its line of the answer.
const eventOverhead = 512

// turns counts the events without a key that this frontend has dealt out. Streams share a counter
// if their names hash alike, which bounds memory and only makes the dealing less regular.
type turns [4096]atomic.Uint32

func (t *turns) take(name string, n int) uint32 {
	return t[xxhash.Sum64String(name)%uint64(len(t))].Add(uint32(n)) - uint32(n)
}

// outcome is all of an answer that neither the request nor the position tells.
// It is stored with the receipt, in this order, so that a repeat gets the same answer.
type outcome struct {
	Partitions, Turn uint32
	Limit, Remaining int64
	ResetAt          int64
}

// place returns each event's partition.
func (o outcome) place(events []submitted) []int {
	partitions, turn := make([]int, len(events)), o.Turn
	for i := range events {
		if key := events[i].key; key != nil {
			partitions[i] = event.PartitionOf(key, int(o.Partitions))
		} else {
			partitions[i] = int(turn % o.Partitions)
			turn++
		}
	}
	return partitions
}

func (s *server) publish(c *handlers.Call) error {
	body, err := c.JSONBody()
	if err != nil {
		return err
	}
	events, err := parseBatch(body)
	if err != nil {
		return err
	}
	idempotency, err := parseIdempotency(c, body)
	if err != nil {
		return err
	}
	if err := c.Reserve(len(events) * eventOverhead); err != nil {
		return err
	}
	// A batch that no window allows is refused only if it is no repeat: the limit may have fallen since.
	tooMany := c.SpendEvents(len(events))
	if tooMany != nil && (idempotency == nil || !fault.Is(tooMany, fault.TooLarge)) {
		return tooMany
	}
	rate := c.Rate()
	o := outcome{Turn: s.turns.take(c.Ref.Name, countKeyless(events)), Limit: int64(rate.Limit), Remaining: int64(rate.Remaining), ResetAt: rate.Reset.UnixMilli()}
	var partitions []int
	ack, err := s.Log.Append(c.Context(), c.Ref, stream.Append{Idempotency: idempotency, Prepare: func(config *stream.Config) (_ []segment.Record, err error) {
		if tooMany != nil {
			return nil, tooMany
		}
		o.Partitions = uint32(config.PartitionCount())
		if partitions = o.place(events); idempotency != nil {
			idempotency.Note, err = binary.Append(nil, binary.BigEndian, o)
		}
		return records(events, partitions), err
	}})
	if err != nil {
		return schemaError(err)
	}
	first, time := ack.First, ack.Time
	if ack.Original != nil {
		if _, err := binary.Decode(ack.Original.Note, binary.BigEndian, &o); err != nil || o.Partitions == 0 {
			return errors.New("malformed receipt of a publish in the index")
		}
		first, time, partitions = ack.Original.First, ack.Original.Time, o.place(events)
		c.MarkReplayed()
	}
	c.Send(http.StatusAccepted, stream.JSON, encodeAccepted(c.Ref.Name, event.ID{Stream: ack.Stream.Number, Seq: first}, time, events, partitions, o))
	return nil
}

func parseIdempotency(c *handlers.Call, body []byte) (*stream.Idempotency, error) {
	key, err := c.IdempotencyKey()
	if key == "" {
		return nil, err
	}
	if err := c.Reserve(2 * len(body)); err != nil { // for the copies that the digest is made from
		return nil, err
	}
	return &stream.Idempotency{Key: "publish:" + key, Digest: jsonscan.Digest(body)}, nil
}

func countKeyless(events []submitted) (n int) {
	for i := range events {
		if events[i].key == nil {
			n++
		}
	}
	return n
}

// records keeps all events' headers in one allocation.
func records(events []submitted, partitions []int) []segment.Record {
	const reservedNames = 48
	size := 0
	for i := range events {
		e := &events[i]
		size += reservedNames + len(e.eventType) + len(e.key) + len(e.time) + len(e.headers)
	}
	out, h := make([]segment.Record, len(events)), make(segment.Headers, 0, size)
	for i := range events {
		e, start := &events[i], len(h)
		h = segment.AddHeader(h, event.HeaderType, e.eventType)
		var digits [3]byte
		h = segment.AddHeader(h, event.HeaderPartition, strconv.AppendInt(digits[:0], int64(partitions[i]), 10))
		if e.key != nil {
			h = segment.AddHeader(h, event.HeaderKey, e.key)
		}
		if e.time != "" {
			h = segment.AddHeader(h, event.HeaderTime, e.time)
		}
		h = append(h, e.headers...)
		out[i] = segment.Record{Headers: h[start:], Body: e.data}
	}
	return out
}

func encodeAccepted(name string, id event.ID, time uint64, events []submitted, partitions []int, o outcome) []byte {
	const typicalLine = 256
	w := eventWriter{out: make([]byte, 0, (len(events)+1)*typicalLine)}
	w.raw(`{"status":"accepted","stream_id":`)
	w.text([]byte(name))
	w.number(`,"events_accepted":`, uint64(len(events)))
	w.raw(`,"events":[`)
	for i := range events {
		if i > 0 {
			w.raw(",")
		}
		e := &events[i]
		a := event.Attributes{Type: e.eventType, Key: e.key, Partition: partitions[i]}
		if e.time != "" {
			a.Time = []byte(e.time)
		}
		w.open(id, &a)
		w.close(&a, time)
		id.Seq++
	}
	w.number(`],"rate_limit":{"remaining":`, uint64(o.Remaining))
	w.number(`,"limit":`, uint64(o.Limit))
	w.raw(`,"reset_at":"`)
	return append(isotime.AppendMillis(w.out, uint64(o.ResetAt)), "\"}}\n"...)
}
