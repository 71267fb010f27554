package group

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/stream"
)

const modelLease = 1000 // milliseconds

// world runs the rules on maps. What it checks them against, it learns only from their answers.
type world struct {
	t       *rapid.T
	shape   shape
	now     int64
	roster  *roster
	members map[string]member
	history []map[string]member // for glances that are out of date
	tickets uint64

	events  []modelEvent
	clients map[string]*client
	polls   []openPoll
}

type modelEvent struct {
	key       byte
	partition int
	acked     bool
}

type client struct {
	received Receipt
	heard    int64
	// sent is the batch that it may still acknowledge.
	sent   Receipt
	events []int
	// overtaken is set once another member was sent some of them.
	overtaken bool
}

type openPoll struct {
	id     string
	ticket uint64
	claim  *Claim
}

func (w *world) run(stale bool, rule func(*step) error) error {
	s := &step{shape: w.shape, now: w.now, lease: modelLease * time.Millisecond, roster: w.roster.clone(), seen: w.members}
	s.tail, s.load = uint64(len(w.events)), func(id string) member { return w.members[id] }
	if stale && len(w.history) > 0 {
		s.seen = w.history[rapid.IntRange(0, len(w.history)-1).Draw(w.t, "glance")]
	}
	if err := rule(s); err != nil {
		return err
	}
	w.history, w.members = append(w.history, w.members), maps.Clone(w.members)
	for id, d := range s.members {
		if w.members[id] = d.after; d.after == (member{}) {
			delete(w.members, id)
		}
	}
	if s.moved {
		w.roster = s.roster
	}
	require.Equal(w.t, w.roster, s.roster, "a change of the roster that would not be written")
	return nil
}

// acknowledged takes in the answer to a poll or commit.
func (w *world) acknowledged(c *client, err error) bool {
	if errors.Is(err, ErrLeaseEnded) {
		c.received = Receipt{}
		return false
	} else if errors.Is(err, ErrNotFound) {
		return false
	}
	require.NoError(w.t, err)
	if c.received == c.sent && c.events != nil {
		require.False(w.t, c.overtaken, "an acknowledgement of events that another member has got since")
		for _, seq := range c.events {
			w.events[seq].acked = true
		}
		c.events = nil
	}
	c.heard = w.now
	return true
}

func (w *world) begin(id string, stale bool) {
	w.tickets++
	c, p := w.clients[id], openPoll{id: id, ticket: w.tickets}
	err := w.run(stale, func(s *step) (err error) {
		p.claim, err = s.begin(&Poll{Caller: Caller{"g", id, &c.received}, Wait: time.Second}, p.ticket)
		return err
	})
	if w.acknowledged(c, err) {
		c.events, w.polls = nil, append(w.polls, p)
	}
}

func (w *world) finish(p openPoll, limit int, lost bool) {
	var batch []int
	end := p.claim.From
	for ; end < p.claim.To && len(batch) < limit; end++ {
		if p.claim.Matches(end, &event.Attributes{Partition: w.events[end].partition}) {
			batch = append(batch, int(end))
		}
	}
	if end == p.claim.From || w.run(false, func(s *step) error { return s.record(p.id, p.ticket, p.claim, end, batch != nil) }) != nil {
		return
	}
	c := w.clients[p.id]
	if c.heard = w.now; batch == nil {
		return
	}
	w.checkBatch(p.id, batch)
	c.overtaken = false
	if c.sent, c.events = (Receipt{p.claim.session, p.ticket}), batch; !lost {
		c.received = c.sent
	}
}

func (w *world) checkBatch(id string, batch []int) {
	for _, seq := range batch {
		require.False(w.t, w.events[seq].acked, "event %d was sent after its acknowledgement", seq)
		for earlier, e := range w.events[:seq] {
			if e.key == w.events[seq].key && !e.acked {
				require.Contains(w.t, batch, earlier, "event %d overtook one of its key", seq)
			}
		}
		for other, c := range w.clients {
			if other != id && slices.Contains(c.events, seq) {
				require.GreaterOrEqual(w.t, w.now, c.heard+modelLease, "event %d is in flight to %s too", seq, other)
				c.overtaken = true
			}
		}
	}
}

func (w *world) check(*rapid.T) {
	if w.roster == nil {
		return
	}
	offsets := w.roster.positions(func(id string) member { return w.members[id] })
	for seq, e := range w.events {
		if e.partition < len(offsets) && uint64(seq) < offsets[e.partition] {
			require.True(w.t, e.acked, "event %d was skipped", seq)
		}
	}
	require.Len(w.t, w.members, len(w.roster.Seats))
}

func (w *world) actions(ids []string) map[string]func(*rapid.T) {
	anyone := func(t *rapid.T) string { return rapid.SampledFrom(ids).Draw(t, "member") }
	// onAnyPoll begins a poll if none is open. One that is refused is then the whole step.
	onAnyPoll := func(act func(t *rapid.T, i int)) func(*rapid.T) {
		return func(t *rapid.T) {
			if len(w.polls) == 0 {
				w.begin(anyone(t), true)
			}
			if len(w.polls) > 0 {
				act(t, rapid.IntRange(0, len(w.polls)-1).Draw(t, "poll"))
			}
		}
	}
	finish := onAnyPoll(func(t *rapid.T, i int) {
		w.finish(w.polls[i], rapid.IntRange(1, 5).Draw(t, "limit"), rapid.IntRange(0, 3).Draw(t, "fate") == 3)
		w.polls = slices.Delete(w.polls, i, i+1)
	})
	return map[string]func(*rapid.T){
		"": w.check,
		"publish": func(t *rapid.T) {
			for _, key := range rapid.SliceOfN(rapid.ByteRange(0, 9), 1, 8).Draw(t, "keys") {
				w.events = append(w.events, modelEvent{key: key, partition: event.PartitionOf([]byte{key}, w.shape.partitions)})
			}
		},
		"grow": func(t *rapid.T) {
			if len(w.shape.growths) == 3 {
				finish(t)
				return
			}
			w.shape.growths = append(w.shape.growths, stream.Growth{From: w.shape.partitions, At: uint64(len(w.events))})
			w.shape.partitions += rapid.IntRange(1, 3).Draw(t, "more")
		},
		"begin":        func(t *rapid.T) { w.begin(anyone(t), true) },
		"finish":       finish,
		"finish again": finish,
		"resume": onAnyPoll(func(_ *rapid.T, i int) {
			p := &w.polls[i]
			_ = w.run(true, func(s *step) error {
				claim, err := s.resume(p.id, p.ticket)
				if err == nil {
					p.claim, w.clients[p.id].heard = claim, w.now
				}
				return err
			})
		}),
		"commit": func(t *rapid.T) {
			id := anyone(t)
			c := w.clients[id]
			w.acknowledged(c, w.run(true, func(s *step) error { return s.commit(Caller{"g", id, &c.received}) }))
		},
		"pause": func(t *rapid.T) {
			id, away := anyone(t), rapid.Int64Range(0, 3*modelLease).Draw(t, "away")
			c := w.clients[id]
			if w.acknowledged(c, w.run(true, func(s *step) error {
				return s.pause(Caller{"g", id, &c.received}, time.Duration(away)*time.Millisecond)
			})) {
				require.GreaterOrEqual(t, w.members[id].Until, w.now+away+modelLease)
			}
		},
		"skip": func(t *rapid.T) {
			seq := rapid.IntRange(0, len(w.events)).Draw(t, "record")
			if seq < len(w.events) && w.run(true, func(s *step) error { return s.skip("g", uint64(seq)) }) == nil {
				w.events[seq].acked = true
				w.polls = nil // one that has read the record may still send it
			}
		},
		"leave": func(t *rapid.T) {
			id := anyone(t)
			_ = w.run(true, func(s *step) error { return s.leave(Caller{Group: "g", Member: id}) })
			w.clients[id].events = nil
		},
		"time passes": func(t *rapid.T) { w.now += rapid.Int64Range(1, modelLease).Draw(t, "millis") },
	}
}

func TestRulesLoseDoubleAndReorderNothing(t *testing.T) {
	ids := []string{"a", "b", "c"}
	rapid.Check(t, func(t *rapid.T) {
		w := &world{t: t, now: 1, members: map[string]member{}, clients: map[string]*client{"a": {}, "b": {}, "c": {}}}
		w.shape.partitions = rapid.IntRange(1, 5).Draw(t, "partitions")
		for range 4 {
			t.Repeat(w.actions(ids))
		}

		// Once the faults stop, a few rounds drain the stream and even out the shares.
		for range 6 + 3*len(w.shape.growths) {
			for _, id := range ids {
				w.polls = nil
				if w.begin(id, false); w.polls != nil {
					w.finish(w.polls[0], len(w.events), false)
				}
			}
		}
		w.check(t)
		for seq, e := range w.events {
			require.True(t, e.acked, "event %d was never delivered", seq)
		}
		var held []int
		for _, s := range w.roster.Seats {
			require.InDelta(t, float64(w.shape.partitions)/float64(len(ids)), len(s.Partitions), 0.99)
			held = append(held, s.Partitions...)
		}
		slices.Sort(held)
		require.Len(t, held, w.shape.partitions)
		require.Len(t, slices.Compact(held), w.shape.partitions)
	})
}
