package chaos

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/millrace-streams/millrace/test/testenv"
)

// The streams that last the whole run.
const (
	orders  = "orders"  // written through three APIs at once
	ledger  = "ledger"  // quiet enough for conditional appends to win
	trimmed = "trimmed" // its name starts those of its forks too
	intake  = "intake"
	tagged  = "tagged"
	jobs    = "jobs" // read by a consumer group
	// A clock that is a month ahead takes these for expired.
	leased   = "week-to-live"
	dated    = "ends-in-a-week"
	retained = "week-of-retention"
)

// The kinds of write.
const (
	plainAppend       = "plain append"
	producerAppend    = "producer append"
	idempotentPublish = "idempotent publish"
	intakeEvent       = "intake event"
	conditionalAppend = "S2 conditional append"
	sessionBatch      = "S2 session batch"
	actyxPublish      = "Actyx publish"
	keyedPublish      = "keyed publish"
	trimCommand       = "trim"
	forbiddenWrite    = "forbidden write"
)

func (c *client) key() string { return fmt.Sprint(c.name, "-", c.batches) }

func (c *client) appendPlainly() { c.appendTo(c.anyStream(orders, trimmed)) }

// appendTo tries once, and reports whether the append was acknowledged.
func (c *client) appendTo(stream string) bool {
	w := c.batch(plainAppend, stream, 3)
	c.attempt(durableAppend(w))
	return w.outcome == acknowledged
}

func (c *client) appendAsProducer() {
	c.insistAndRepeat(c.produce(c.batch(producerAppend, orders, 3), 1, len(c.sent)))
}

func (c *client) publishIdempotently() {
	w := c.batch(idempotentPublish, c.anyStream(orders, trimmed), 3)
	c.insistAndRepeat(publish(w, c.key()))
}

// publishJobs gives each event one of a few keys, which spreads a batch over the partitions.
func (c *client) publishJobs() {
	s := publish(c.batch(keyedPublish, jobs, 4), c.key())
	for range s.records {
		s.body = strings.Replace(s.body, `{"type"`, fmt.Sprintf(`{"key":"key-%d","type"`, c.IntN(16)), 1)
	}
	c.insist(s)
}

func (c *client) submitToIntake() {
	w := c.batch(intakeEvent, intake, 1)
	c.insistAndRepeat(c.submit(w, c.key()))
}

func (c *client) appendConditionally() {
	if tail, ok := c.checkTail(ledger); ok {
		w := c.batch(conditionalAppend, ledger, 3)
		s := s2Append(w, map[string]any{"match_seq_num": tail})
		w.match, s.refusals = &tail, []int{http.StatusPreconditionFailed}
		c.insist(s)
	}
}

func (c *client) publishTagged() {
	w := c.batch(actyxPublish, tagged, 3)
	body := `{"data":` + list(`{"tags":["chaos"],"payload":%s}`, w.records) + "}"
	c.attempt(&submission{
		write: w, request: request{http.MethodPost, "/api/v2/events/publish", body, nil},
		position: func(a answer) (int, error) {
			var ack struct{ Data []actyxLine }
			if err := json.Unmarshal(a.body, &ack); err != nil || len(ack.Data) != len(w.records) {
				return 0, fmt.Errorf("no offset for each event: %w", err)
			}
			c.taggedID.Store(ack.Data[0].Stream)
			return ack.Data[0].Offset, nil
		},
	})
}

// trimHalf is for one client only: a trim's record is known by its point, which must therefore rise.
func (c *client) trimHalf() {
	to := c.tail(trimmed) / 2
	if to <= c.cursor {
		return
	}
	command := s2Record{Headers: [][2][]byte{{{}, []byte("trim")}}, Body: binary.BigEndian.AppendUint64(nil, uint64(to))}
	w := c.batch(trimCommand, trimmed, 1)
	w.records[0], w.trim, c.cursor = command.identity(), to, to
	c.attempt(s2Append(w, map[string]any{"records": []s2Record{command}}))
}

// farAhead is a position or a producer's number that no run reaches.
const farAhead = 1 << 30

// breakARule sends a write that must be refused. Most are only found out after their upload.
func (c *client) breakARule() {
	if len(c.sent) == 0 { // first the state that the later ones conflict with
		first := []*submission{
			c.produce(c.batch(producerAppend, orders, 1), 1, 0),
			publish(c.batch(idempotentPublish, orders, 1), c.name),
			c.submit(c.batch(intakeEvent, intake, 1), c.name),
		}
		for _, s := range first {
			c.insist(s)
		}
		c.sent = first
		return
	}
	forbid := func(stream string, most int) *write {
		w := c.batch(forbiddenWrite, stream, most)
		w.forbidden = true
		return w
	}
	var s *submission
	status := http.StatusConflict
	switch c.IntN(7) {
	case 0:
		s, status = c.produce(forbid(orders, 3), 0, 1), http.StatusForbidden
	case 1:
		s = c.produce(forbid(orders, 3), 1, farAhead)
	case 2:
		s = publish(forbid(orders, 3), c.name)
	case 3:
		s = c.submit(forbid(intake, 1), c.name)
	case 4:
		s, status = s2Append(forbid(ledger, 3), map[string]any{"match_seq_num": farAhead}), http.StatusPreconditionFailed
	case 5:
		s, status = s2Append(forbid(orders, 3), map[string]any{"fencing_token": "wrong"}), http.StatusPreconditionFailed
	case 6:
		s, status = publish(forbid(orders, 3), c.key()), http.StatusBadRequest
		s.body = strings.TrimSuffix(s.body, "]}") + `,{"type":"Not A Type","data":{}}]}`
	}
	s.refusals = []int{status}
	c.attempt(s)
}

// appendInSession sends a few batches without waiting. Sometimes one must fail, and with it all behind it.
func (c *client) appendInSession() {
	stream, bad := c.anyStream(orders, trimmed), c.IntN(12)
	r := request{http.MethodPost, "/v1/streams/" + stream + "/records", "", []string{"Content-Type", "s2s/proto"}}
	var batches []*write
	for i := range 2 + c.IntN(3) {
		w := c.batch(sessionBatch, stream, 3)
		input := testenv.AppendInput(w.records...)
		if w.forbidden = i >= bad; i == bad {
			input = testenv.MatchingSeq(input, farAhead)
		}
		if i > 0 {
			w.after = batches[i-1]
		}
		batches, r.body = append(batches, w), r.body+string(testenv.InputFrame(0, input))
	}
	a := c.send(r)
	for frames := a.body; a.status == http.StatusOK && len(batches) > 0; {
		if len(frames) < 4 || len(frames) < 3+int(binary.BigEndian.Uint32(frames)>>8) {
			return
		}
		end := 3 + binary.BigEndian.Uint32(frames)>>8
		flags, payload := frames[3], frames[4:end]
		if frames = frames[end:]; flags&0x80 != 0 {
			a.status, a.body, a.cut = int(binary.BigEndian.Uint16(payload)), payload[2:], false
		} else if ack, err := testenv.ParseAppendAck(payload); err != nil {
			c.surprise(r, a)
			return
		} else {
			c.acknowledge(batches[0], a, ack.Start)
			batches = batches[1:]
		}
	}
	var refusals []int
	if len(batches) > 0 && batches[0].forbidden {
		refusals = []int{http.StatusPreconditionFailed}
	}
	if c.judge(sessionBatch, stream, r, a, refusals...) == rejected {
		for _, w := range batches {
			w.outcome = rejected
		}
	}
}
