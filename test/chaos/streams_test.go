package chaos

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// mostPassing is how many passing streams there are before one is deleted.
const mostPassing = 4

// churn creates a stream, forks one or deletes one. It is for one client only.
func (c *client) churn() {
	var passing []string
	c.record(func() { passing = slices.Clone(c.passing) })
	if len(passing) >= mostPassing {
		c.delete(c.pick(passing...))
		return
	}
	c.batches++
	name, l := fmt.Sprint("passing-", c.batches), &life{created: step{span: span{c.now(), never}}}
	r, kind := request{method: http.MethodPut}, creations
	var refusals []int
	if c.IntN(4) > 0 {
		l.source, kind = c.pick(append(passing, orders, trimmed)...), forks
		l.forkedAt = max(0, c.tail(l.source)-c.IntN(3))
		r.headers = []string{"Stream-Forked-From", "/v1/stream/" + l.source, "Stream-Fork-Offset", offset(l.forkedAt)}
		if hasCommands(l.source) {
			name, refusals = trimmed+"-"+name, []int{http.StatusBadRequest} // the point may have been trimmed
		}
	}
	r.path = "/v1/stream/" + name
	c.record(func() { c.streams[name] = l })
	// There is no retry, because the first attempt could then arrive after the stream's deletion.
	a := c.send(r)
	if l.created.outcome = c.judge(kind, name, r, a, refusals...); a.absent() {
		c.surprise(r, a)
	} else if a.ok() {
		l.created.ended = a.ended
		c.record(func() { c.passing, c.tails[name] = append(c.passing, name), l.forkedAt })
		c.counts.add(kind, 1)
	}
}

// delete leaves the stream in use until it is surely gone.
func (c *client) delete(name string) {
	for !c.tryDelete(name) && c.rest(20*time.Millisecond) {
		c.counts.add("retries", 1)
	}
}

// tryDelete reports whether the stream is surely gone.
func (c *client) tryDelete(name string) bool {
	var d *step
	var first bool
	c.record(func() {
		l := c.streams[name]
		if first = l.deleted == nil; first {
			l.deleted = &step{span: span{c.now(), never}}
		}
		d = l.deleted
	})
	r := request{method: http.MethodDelete, path: "/v1/stream/" + name}
	a := c.send(r)
	if first && a.absent() {
		c.surprise(r, a)
	}
	if c.judge(deletions, name, r, a) == unknown {
		return false
	}
	d.outcome, d.ended = acknowledged, a.ended
	c.record(func() { c.passing = slices.DeleteFunc(c.passing, func(s string) bool { return s == name }) })
	c.counts.add(deletions, 1)
	return true
}

// create makes a stream that is not a passing one, and reports whether it surely exists.
func (c *client) create(name string, r request) bool {
	c.record(func() {
		if c.streams[name] == nil {
			c.streams[name] = &life{created: step{span: span{c.now(), never}}}
		}
	})
	a := c.send(r)
	if c.judge(creations, name, r, a, http.StatusConflict) == unknown {
		return false
	}
	if a.absent() {
		c.surprise(r, a)
	}
	c.record(func() { c.streams[name].created.ended, c.streams[name].created.outcome = a.ended, acknowledged })
	return true
}

// lastingStreams has the request that creates each.
func lastingStreams() map[string]request {
	const week = 7 * 24 * time.Hour
	post := func(name, settings string) request {
		return request{http.MethodPost, "/v2/streams", fmt.Sprintf(`{"name":%q%s}`, name, settings), nil}
	}
	return map[string]request{
		orders: post(orders, ""), ledger: post(ledger, ""), intake: post(intake, ""), tagged: post(tagged, ""),
		trimmed:  post(trimmed, `,"queryable":false`), // or every query would warn of its gap
		jobs:     post(jobs, fmt.Sprintf(`,"partitions":%d`, partitions)),
		retained: post(retained, fmt.Sprintf(`,"retention_seconds":%.0f`, week.Seconds())),
		leased:   {http.MethodPut, "/v1/stream/" + leased, "", []string{"Stream-TTL", fmt.Sprintf("%.0f", week.Seconds())}},
		dated:    {http.MethodPut, "/v1/stream/" + dated, "", []string{"Stream-Expires-At", time.Now().Add(week).UTC().Format(time.RFC3339)}},
	}
}

// hasCommands is true of streams whose positions have gaps in every API but S2.
func hasCommands(stream string) bool { return strings.HasPrefix(stream, trimmed) }
