package chaos

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// submission is a write with the means to send it.
type submission struct {
	*write
	request
	refusals []int
	// position finds the first record's position in an acknowledgement. It is negative if there is none.
	position func(answer) (int, error)
	attempts int
}

// batch records a write of 1 to most new records, before anything is sent.
func (c *client) batch(kind, stream string, most int) *write {
	c.batches++
	w := &write{kind: kind, stream: stream, span: span{c.now(), never}}
	for i := range 1 + c.IntN(most) {
		w.records = append(w.records, fmt.Sprintf(`{"id":"%s-%d.%d","pad":"%s"}`, c.name, c.batches, i, strings.Repeat("x", c.IntN(200))))
	}
	c.record(func() { c.writes = append(c.writes, w) })
	return w
}

func (c *client) acknowledge(w *write, a answer, position int) {
	if w.outcome != acknowledged {
		w.outcome, w.ended = acknowledged, a.ended
		c.counts.add(acknowledgedWrites, 1)
	}
	if position >= 0 {
		w.positions = append(w.positions, position)
		c.record(func() { c.tails[w.stream] = max(c.tails[w.stream], position+len(w.records)) })
	}
}

// attempt sends a submission once, and reports whether the answer was definite.
func (c *client) attempt(s *submission) bool {
	a := c.send(s.request)
	if s.attempts++; a.ok() && c.answersToLose.Add(-1) >= 0 {
		c.counts.add(lostClientReply, 1)
		return false
	}
	switch c.judge(s.kind, s.stream, s.request, a, s.refusals...) {
	case unknown:
		return false
	case rejected:
		if s.attempts == 1 { // or an earlier one may have landed
			s.outcome = rejected
		}
	case acknowledged:
		position, err := s.position(a)
		if err != nil {
			c.surprise(s.request, a)
			position = -1
		}
		c.acknowledge(s.write, a, position)
	}
	return true
}

// insist retries, on any frontend, a submission that the server promises to apply at most once.
func (c *client) insist(s *submission) {
	for !c.attempt(s) && c.rest(20*time.Millisecond) {
		c.counts.add("retries", 1)
	}
}

// insistAndRepeat also sends an old request again at times, since its receipt must outlive any fault.
func (c *client) insistAndRepeat(s *submission) {
	if c.insist(s); s.outcome != acknowledged {
		return
	}
	if c.sent = append(c.sent, s); c.IntN(5) == 0 && c.attempt(c.sent[c.IntN(len(c.sent))]) {
		c.counts.add(repeats, 1)
	}
}

// list puts each record into a format, and joins them as a JSON array.
func list(format string, records []string) string {
	var items []string
	for _, record := range records {
		items = append(items, fmt.Sprintf(format, record))
	}
	return "[" + strings.Join(items, ",") + "]"
}

func offset(position int) string { return fmt.Sprintf("%016d_%016d", 0, position) }

func nextOffset(a answer) (int, error) {
	next := a.header.Get("Stream-Next-Offset")
	return strconv.Atoi(next[strings.LastIndex(next, "_")+1:])
}

func durableAppend(w *write, headers ...string) *submission {
	return &submission{
		write: w, request: request{http.MethodPost, "/v1/stream/" + w.stream, list("%s", w.records), headers},
		position: func(a answer) (int, error) {
			if len(headers) > 0 && a.status == http.StatusNoContent {
				return -1, nil
			}
			next, err := nextOffset(a)
			return next - len(w.records), err
		},
	}
}

func (c *client) produce(w *write, epoch, seq int) *submission {
	return durableAppend(w, "Producer-Id", c.name, "Producer-Epoch", strconv.Itoa(epoch), "Producer-Seq", strconv.Itoa(seq))
}

func publish(w *write, key string) *submission {
	body := `{"events":` + list(`{"type":"chaos.event","data":%s}`, w.records) + "}"
	return &submission{
		write: w, request: request{http.MethodPost, "/v2/streams/" + w.stream + "/events", body, []string{"X-Idempotency-Key", key}},
		position: func(a answer) (int, error) {
			var page eventPage
			if err := json.Unmarshal(a.body, &page); err != nil || len(page.Events) != len(w.records) {
				return 0, fmt.Errorf("no position for each event: %w", err)
			}
			return page.Events[0].Position, nil
		},
	}
}

func (c *client) submit(w *write, key string) *submission {
	body := fmt.Sprintf(`{"event_type":"chaos.event","occurred_at":"2026-01-01T00:00:00Z","idempotency_key":%q,"data":%s}`, key, w.records[0])
	return &submission{
		write: w, request: request{http.MethodPost, "/v1/events", body, nil},
		position: func(a answer) (position int, err error) {
			var ack struct {
				ID string `json:"event_id"`
			}
			if err = json.Unmarshal(a.body, &ack); err == nil {
				_, err = fmt.Sscanf(ack.ID, "evt_%16x%16x", new(uint64), &position)
			}
			return position, err
		},
	}
}

// s2Append takes the members of the request beside the records.
func s2Append(w *write, input map[string]any) *submission {
	if input["records"] == nil {
		var records []s2Record
		for _, record := range w.records {
			records = append(records, s2Record{Body: []byte(record)})
		}
		input["records"] = records
	}
	body, _ := json.Marshal(input)
	return &submission{
		write: w, request: request{http.MethodPost, "/v1/streams/" + w.stream + "/records", string(body), nil},
		position: func(a answer) (int, error) {
			var ack struct{ Start s2Record }
			err := json.Unmarshal(a.body, &ack)
			return ack.Start.Position, err
		},
	}
}
