package chaos

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/test/testenv"
)

// requestTimeout outlasts a pause, so that what a frontend says when it wakes is heard.
const requestTimeout = 3 * pauseLength

// clients is what all of a run's clients share.
type clients struct {
	frontends []*frontend
	transport *http.Transport
	counts    *tally
	start     time.Time
	// answersToLose is how many of the next acknowledgements will not reach their client.
	answersToLose atomic.Int64
	// lull makes the clients rest much longer.
	lull atomic.Bool

	// mu guards what the tenants record.
	mu sync.Mutex
}

// tenant is what the clients of one namespace share. It records their history.
type tenant struct {
	*clients
	namespace string
	counts    *tally
	// taggedID is the name that Actyx has for the stream tagged.
	taggedID atomic.Value

	history
	// passing are the streams that come and go during the run.
	passing []string
	// tails has a position that each stream is known to have reached.
	tails map[string]int
}

// client is one sequential user.
type client struct {
	*tenant
	*rand.Rand
	// running ends when the client should begin nothing more.
	running context.Context
	name    string
	batches int
	// sent are the acknowledged requests that are safe to repeat.
	sent []*submission
	// cursor is where a follower goes on.
	cursor int
	// seat is its place in the consumer group, if it is a member.
	seat seat
	// visit, if there is one, takes all its requests to one frontend.
	visit *visit
}

type request struct {
	method, path, body string
	headers            []string
}

// answer has status 0 if none came, and is cut if its body did not end.
type answer struct {
	span
	status int
	header http.Header
	body   []byte
	cut    bool
}

func (c *clients) now() time.Duration { return time.Since(c.start) }

func (c *clients) record(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *tenant) tail(stream string) (tail int) {
	c.record(func() { tail = c.tails[stream] })
	return tail
}

func (c *tenant) surprise(r request, a answer) {
	c.record(func() {
		c.surprises = append(c.surprises, fmt.Sprintf("%s %s at %v got %d %.300q", r.method, r.path, a.began, a.status, a.body))
	})
}

func (c *client) pick(from ...string) string { return from[c.IntN(len(from))] }

// anyStream returns one of the lasting streams, or sometimes a passing one.
func (c *client) anyStream(lasting ...string) string {
	var passing []string
	c.record(func() { passing = slices.Clone(c.passing) })
	if len(passing) > 0 && c.IntN(3) == 0 {
		return c.pick(passing...)
	}
	return c.pick(lasting...)
}

// frontend chooses as a load balancer would, which knows of some faults but not in advance.
func (c *client) frontend() *frontend {
	if c.visit != nil {
		return c.visit.frontend
	}
	for range 100 {
		if f := c.frontends[c.IntN(len(c.frontends))]; !f.avoided.Load() {
			return f
		}
	}
	return c.frontends[0]
}

func (c *client) send(r request) answer { return c.sendWithin(requestTimeout, r) }

func (c *client) sendWithin(limit time.Duration, r request) (a answer) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, r.method, c.frontend().url+r.path, strings.NewReader(r.body))
	if err != nil {
		panic(err)
	}
	req.GetBody = nil // or net/http would repeat a publish, and the history would lack an attempt
	req.Header.Set("Authorization", "Bearer "+testenv.AdminKey)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("S2-Basin", c.namespace)
	req.Header.Set("S2-Format", "base64")
	for pair := range slices.Chunk(r.headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	a.began = c.now()
	resp, err := c.transport.RoundTrip(req)
	if err == nil {
		defer resp.Body.Close()
		a.status, a.header = resp.StatusCode, resp.Header
		a.body, err = io.ReadAll(resp.Body)
	}
	a.ended, a.cut = c.now(), err != nil
	if c.visit != nil {
		c.visit.hear(a)
	}
	return a
}

func (a answer) ok() bool { return a.status/100 == 2 && !a.cut }

func (a answer) absent() bool { return a.status == http.StatusNotFound || a.status == http.StatusGone }

// judge gives the outcome of one attempt on a stream, and records what else the answer claims.
// refusals are the statuses that the request has reason to get.
func (c *client) judge(kind, stream string, r request, a answer, refusals ...int) outcome {
	switch {
	case a.ok():
		return acknowledged
	case slices.Contains(refusals, a.status):
		return rejected
	case a.absent():
		c.record(func() { c.reads = append(c.reads, read{span: a.span, kind: kind, stream: stream, absent: true}) })
		return rejected
	case !a.cut && a.status != http.StatusServiceUnavailable && a.status != http.StatusRequestTimeout:
		c.surprise(r, a)
	}
	return unknown
}

// rest paces a client, and reports whether it should go on.
func (c *client) rest(about time.Duration) bool {
	if c.lull.Load() {
		about = max(about, 1500*time.Millisecond)
	}
	select {
	case <-time.After(about/2 + time.Duration(c.Int64N(int64(about)))):
		return true
	case <-c.running.Done():
		return false
	}
}
