package chaos

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	partitions = 4
	groupName  = "workers"
	groupPath  = "/v2/streams/" + jobs + "/groups/" + groupName
	groupRead  = "group poll"
	// noBatch is the cursor that acknowledges nothing.
	noBatch = "none"
)

// seat is one life of a member. A client that has none takes a new one.
type seat struct {
	id, cursor string
	// batch is what the cursor acknowledges, if anything.
	batch *delivery
	// inDoubt is set once a request has gone unanswered. That may still arrive and take back
	// a later batch, so no answer proves any more that a batch was acknowledged.
	inDoubt bool
}

// consumeInGroup polls, and then does one of the things that a member can do with a batch.
func (c *client) consumeInGroup() {
	if !c.poll(300*time.Millisecond) || c.seat.batch == nil {
		return
	}
	switch choice := c.IntN(40); {
	case choice == 0: // it dies, and its lease must run out
		c.seat = seat{}
	case choice <= 6: // it restarts, and must get the batch again
		c.counts.add(droppedBatches, 1)
		c.seat.cursor, c.seat.batch = noBatch, nil
	case choice <= 8:
		c.leave()
	case c.seat.inDoubt && choice < 24:
		c.commit()
		c.leave()
	case choice < 24:
		c.commit()
	}
}

// sendCursor sends a request that carries the seat's cursor, and records what that did to its batch.
func (c *client) sendCursor(r request) (answer, bool) {
	batch := c.seat.batch
	if batch != nil {
		batch.offered = min(batch.offered, c.now())
	}
	a := c.send(r)
	switch c.judge(groupRead, jobs, r, a, http.StatusConflict) {
	case unknown:
		c.seat.inDoubt = true
		return a, false
	case rejected:
		c.counts.add(endedLeases, 1)
		c.seat.cursor, c.seat.batch = noBatch, nil
		return a, false
	}
	if batch != nil && !c.seat.inDoubt {
		batch.settled = min(batch.settled, a.ended)
	}
	return a, true
}

// poll acknowledges the last batch and asks for the next. It reports whether it was answered.
func (c *client) poll(wait time.Duration) bool {
	if c.seat.id == "" {
		c.batches++
		c.seat = seat{id: c.key(), cursor: noBatch}
	}
	r := get("/v2/streams/%s/events?consumer_group=%s&consumer_id=%s&cursor=%s&limit=%d&wait_timeout_ms=%d",
		jobs, groupName, c.seat.id, c.seat.cursor, 1+c.IntN(40), wait.Milliseconds())
	a, ok := c.sendCursor(r)
	if !ok {
		return false
	}
	var page eventPage
	if err := json.Unmarshal(a.body, &page); err != nil || page.Pagination.Cursor == "" {
		c.surprise(r, a)
		return false
	}
	c.seat.cursor, c.seat.batch = page.Pagination.Cursor, nil
	if len(page.Events) > 0 {
		d := &delivery{span: a.span, member: c.seat.id, offered: never, settled: never}
		for _, e := range page.Events {
			d.events = append(d.events, event{sighting{e.Position, string(e.Data)}, e.Partition})
		}
		c.seat.batch = d
		c.record(func() { c.deliveries = append(c.deliveries, d) })
	}
	return true
}

func (c *client) commit() {
	c.sendCursor(request{http.MethodPost, groupPath + "/commit", fmt.Sprintf(`{"consumer_id":%q,"cursor":%q}`, c.seat.id, c.seat.cursor), nil})
}

// leave acknowledges nothing.
func (c *client) leave() {
	r := request{http.MethodPost, groupPath + "/leave", fmt.Sprintf(`{"consumer_id":%q}`, c.seat.id), nil}
	c.judge(groupRead, jobs, r, c.send(r))
	c.seat = seat{}
}

// checkProgress returns the group's offsets, or nil if the server could not say.
func (c *client) checkProgress() []int {
	r := get(groupPath)
	a := c.send(r)
	if c.judge(groupRead, jobs, r, a) != acknowledged {
		return nil
	}
	var group struct{ Offsets []int }
	if err := json.Unmarshal(a.body, &group); err != nil || len(group.Offsets) != partitions {
		c.surprise(r, a)
		return nil
	}
	c.record(func() { c.progress = append(c.progress, progress{a.span, group.Offsets}) })
	return group.Offsets
}

// drain polls once, and reports whether the whole group has reached the end.
func (c *client) drain(end int) bool {
	if !c.poll(0) || c.seat.batch != nil {
		return false
	}
	offsets := c.checkProgress()
	return offsets != nil && slices.Min(offsets) >= end
}
