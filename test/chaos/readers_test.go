package chaos

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

// The kinds of read.
const (
	durableRead     = "Durable Streams read"
	durableFollower = "Durable Streams follower"
	eventsRead      = "Event Streams read"
	eventsFollower  = "Event Streams follower"
	s2Read          = "S2 read"
	s2Follower      = "S2 follower"
	actyxQuery      = "Actyx query"
	actyxFollower   = "Actyx follower"
)

// followFor is how long a follower keeps a streaming response before it moves to another frontend.
const followFor = time.Second

type s2Record struct {
	Position int         `json:"seq_num,omitempty"`
	Headers  [][2][]byte `json:"headers,omitempty"`
	Body     []byte      `json:"body"`
}

func (r s2Record) identity() string {
	if len(r.Headers) == 1 && len(r.Headers[0][0]) == 0 && len(r.Body) == 8 {
		return fmt.Sprintf("%s %d", r.Headers[0][1], binary.BigEndian.Uint64(r.Body))
	}
	return string(r.Body)
}

type s2Batch struct {
	Records []s2Record
	Tail    *s2Record
}

type eventPage struct {
	Events []struct {
		Position  int `json:"sequence_number"`
		Partition int `json:"partition_id"`
		Data      json.RawMessage
	}
	Pagination struct {
		HasMore bool   `json:"has_more"`
		Cursor  string `json:"next_cursor"`
	}
}

type actyxLine struct {
	Type, Stream, Code string
	Offset             int
	Payload            json.RawMessage
}

func get(format string, args ...any) request {
	return request{method: http.MethodGet, path: fmt.Sprintf(format, args...)}
}

// next is the position after what the read saw.
func (r *read) next() int {
	if len(r.saw) == 0 {
		return r.from
	}
	return r.saw[len(r.saw)-1].position + 1
}

// fetch sends a read and records what parse finds in the answer. Its start is a position that the stream is known to have reached.
func (c *client) fetch(seen read, r request, parse func(*read, answer) error) (read, outcome) {
	limit, streaming := requestTimeout, seen.kind == s2Follower || seen.kind == actyxFollower
	if streaming {
		limit = followFor
	}
	a := c.sendWithin(limit, r)
	if streaming && a.status == http.StatusOK {
		a.body, a.cut = a.body[:bytes.LastIndexByte(a.body, '\n')+1], false
	} else if a.status == http.StatusRequestedRangeNotSatisfiable { // S2's answer at the tail
		a.status = http.StatusOK
	}
	if o := c.judge(seen.kind, seen.stream, r, a); o != acknowledged {
		return seen, o
	}
	seen.span = a.span
	if err := parse(&seen, a); err != nil {
		a.body = []byte(err.Error())
		c.surprise(r, a)
	}
	c.record(func() { c.reads = append(c.reads, seen) })
	c.counts.add(recordsSeen+seen.kind, len(seen.saw))
	return seen, acknowledged
}

func parseDurable(r *read, a answer) error {
	var records []json.RawMessage
	next, err := nextOffset(a)
	if err == nil && a.status != http.StatusNoContent {
		err = json.Unmarshal(a.body, &records)
	}
	for i, record := range records {
		r.saw = append(r.saw, sighting{next - len(records) + i, string(record)})
	}
	if a.header.Get("Stream-Up-To-Date") == "true" && r.kind == durableRead {
		r.tail = &next
	}
	return err
}

func parseEvents(r *read, a answer) error {
	var page eventPage
	err := json.Unmarshal(a.body, &page)
	for _, e := range page.Events {
		r.saw = append(r.saw, sighting{e.Position, string(e.Data)})
	}
	if !page.Pagination.HasMore && r.kind == eventsRead {
		r.tail = new(r.next())
	}
	return err
}

func parseS2(r *read, a answer) error {
	var batch s2Batch
	err := json.Unmarshal(a.body, &batch)
	for _, record := range batch.Records {
		r.saw = append(r.saw, sighting{record.Position, record.identity()})
	}
	if batch.Tail != nil {
		r.tail = &batch.Tail.Position
	}
	return err
}

func parseS2Events(r *read, a answer) error {
	var event []byte
	for line := range bytes.Lines(a.body) {
		field, value, _ := bytes.Cut(bytes.TrimSpace(line), []byte(": "))
		switch {
		case string(field) == "event":
			event = value
		case string(field) != "data":
		case string(event) == "batch":
			if err := parseS2(r, answer{body: value}); err != nil {
				return err
			}
			r.tail = nil // a later batch may go past it
		case string(event) == "error" && !bytes.Contains(value, []byte(`"unavailable"`)):
			return fmt.Errorf("the session ended with %s", value)
		}
	}
	return nil
}

func parseActyx(r *read, a answer) error {
	for text := range bytes.Lines(a.body) {
		var line actyxLine
		if len(bytes.TrimSpace(text)) == 0 {
			continue
		} else if err := json.Unmarshal(text, &line); err != nil {
			return err
		}
		switch {
		case line.Type == "event":
			r.saw = append(r.saw, sighting{line.Offset, string(line.Payload)})
		case line.Type == "offsets" && r.kind == actyxQuery:
			r.tail = new(r.next())
		case line.Type != "offsets" && line.Code != "ERR_SERVICE_OVERLOADED":
			return fmt.Errorf("the response has %s", text)
		}
	}
	return nil
}

// readAs reads once, in one of the ways that there are.
func (c *client) readAs(kind, stream string, from int) (read, outcome) {
	r := read{kind: kind, stream: stream, from: from}
	switch kind {
	case durableRead:
		return c.fetch(r, get("/v1/stream/%s?offset=%s", stream, offset(from)), parseDurable)
	case durableFollower:
		return c.fetch(r, get("/v1/stream/%s?offset=%s&live=long-poll", stream, offset(from)), parseDurable)
	case eventsRead:
		return c.fetch(r, get("/v2/streams/%s/events?start_sequence=%d", stream, from), parseEvents)
	case eventsFollower:
		return c.fetch(r, get("/v2/streams/%s/events?start_sequence=%d&wait_timeout_ms=1000", stream, from), parseEvents)
	case s2Read:
		return c.fetch(r, get("/v1/streams/%s/records?seq_num=%d&count=200", stream, from), parseS2)
	case s2Follower:
		follow := get("/v1/streams/%s/records?seq_num=%d", stream, from)
		follow.headers = []string{"Accept", "text/event-stream"}
		return c.fetch(r, follow, parseS2Events)
	}
	path, bound := "/api/v2/events/query", ""
	if kind == actyxFollower {
		path = "/api/v2/events/subscribe"
	}
	if from > 0 {
		bound = fmt.Sprintf(`%q:%d`, c.taggedID.Load(), from-1)
	}
	return c.fetch(r, request{http.MethodPost, path, `{"query":"FROM 'chaos'","order":"asc","lowerBound":{` + bound + "}}", nil}, parseActyx)
}

func (c *client) checkTail(stream string) (tail int, ok bool) {
	r, _ := c.fetch(read{kind: s2Read, stream: stream}, get("/v1/streams/%s/records/tail", stream), parseS2)
	if r.tail == nil {
		return 0, false
	}
	return *r.tail, true
}

// browse reads near a tail, where faults strike, or further back, where upkeep is at work.
func (c *client) browse() {
	stream, kind := c.anyStream(orders, ledger, trimmed, intake, tagged), c.pick(durableRead, eventsRead, s2Read)
	if hasCommands(stream) {
		kind = s2Read
	} else if stream == tagged && c.IntN(3) > 0 {
		kind = actyxQuery
	}
	tail := c.tail(stream)
	from := max(0, tail-c.IntN(10))
	if c.IntN(4) == 0 {
		from = c.IntN(tail + 1)
	}
	c.readAs(kind, stream, from)
}

func follow(kind, stream string) func(*client) {
	return func(c *client) {
		r, _ := c.readAs(kind, stream, c.cursor)
		c.cursor = r.next()
	}
}

// readWhole returns nil if there is no such stream, and false if the server could not say.
func (c *client) readWhole(stream string) (*contents, bool) {
	var whole contents
	for {
		r, o := c.readAs(s2Read, stream, whole.end())
		if o != acknowledged {
			return nil, o == rejected
		}
		if len(whole.records) == 0 && len(r.saw) > 0 {
			whole.start = r.saw[0].position
		} else if len(whole.records) == 0 && r.tail != nil {
			whole.start = *r.tail
		}
		for _, s := range r.saw {
			whole.records = append(whole.records, s.record)
		}
		if r.tail != nil && *r.tail == whole.end() {
			return &whole, true
		} else if len(r.saw) == 0 {
			return nil, false
		}
	}
}
