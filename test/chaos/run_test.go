package chaos

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// Every namespace has streams of the same names, so that one which is mistaken for another shows.
var namespaces = []string{"millrace", "tenant-two", "tenant-three"}

// mix is the clients of each namespace: what each does, how many there are, and how long they rest.
// The rests keep three runs from saturating two cores, on which upkeep would hardly get a turn.
var mix = []struct {
	name  string
	act   func(*client)
	count int
	rest  time.Duration
}{
	{"plain", (*client).appendPlainly, 2, 300 * time.Millisecond},
	{"producer", (*client).appendAsProducer, 1, 300 * time.Millisecond},
	{"publisher", (*client).publishIdempotently, 1, 300 * time.Millisecond},
	{"intake", (*client).submitToIntake, 1, 500 * time.Millisecond},
	{"conditional", (*client).appendConditionally, 2, 700 * time.Millisecond},
	{"session", (*client).appendInSession, 1, 1000 * time.Millisecond},
	{"actyx", (*client).publishTagged, 1, 500 * time.Millisecond},
	{"dispatcher", (*client).publishJobs, 1, 400 * time.Millisecond},
	{"offender", (*client).breakARule, 1, 800 * time.Millisecond},
	{"trimmer", (*client).trimHalf, 1, 1500 * time.Millisecond},
	{"churner", (*client).churn, 1, 800 * time.Millisecond},
	{"browser", (*client).browse, 2, 600 * time.Millisecond},
	{"poller", follow(durableFollower, orders), 1, 300 * time.Millisecond},
	{"consumer", follow(eventsFollower, intake), 1, 300 * time.Millisecond},
	{"listener", follow(s2Follower, trimmed), 1, 200 * time.Millisecond},
	{"subscriber", follow(actyxFollower, tagged), 1, 200 * time.Millisecond},
	{"member", (*client).consumeInGroup, 2, 700 * time.Millisecond},
	{"monitor", func(c *client) { c.checkProgress() }, 1, 800 * time.Millisecond},
}

// run is one seed on a deployment of its own. The seed fixes the order of the faults and
// seeds each client's choices; how they interleave is up to the machine.
type run struct {
	*clients
	t       *testing.T
	seed    uint64
	random  *rand.Rand
	faults  []fault
	tenants []*tenant
	users   []*client
	work    sync.WaitGroup

	program   testenv.Program
	clock     *testenv.WrongClock
	redis     *testenv.Redis
	sentinel  *sentinel // nil if the frontends are given the address of Redis
	bucket    testenv.Bucket
	store     *storeProxy
	neighbour *neighbour // nil until a fault needs it
	// withoutInfo keeps INFO from the scripts.
	withoutInfo bool

	paused     *frontend
	heldCommit *testenv.Trap
	wakeAt     time.Duration
	timeline   []string
	// found has the violations that the faults saw for themselves.
	found []violation
}

// startRun takes the server to test. The frontend with the wrong clock is built apart, so a
// mutant reaches it only through testenv.OverlayVariable.
func startRun(t *testing.T, program string, seed uint64) *run {
	r := &run{
		t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), faults: chosenFaults(t), program: testenv.Program{Path: program},
		clients: &clients{transport: &http.Transport{MaxIdleConnsPerHost: 64}, counts: new(tally)},
	}
	t.Cleanup(r.transport.CloseIdleConnections)
	if r.deals(clockFault) {
		r.clock = testenv.NewWrongClock(t, clockError)
	}
	for _, name := range namespaces {
		r.tenants = append(r.tenants, &tenant{
			clients: r.clients, namespace: name, counts: &tally{total: r.counts},
			history: history{streams: map[string]*life{}}, tails: map[string]int{},
		})
	}
	r.redis, r.bucket = startRedis(t), testenv.NewBucket(t)
	require.Contains(t, []string{"both", "conditional", "unconditional"}, *stores, "-store")
	conditional := *stores == "conditional" || *stores == "both" && seed%3 != 0
	r.withoutInfo = conditional && seed%3 == 2
	r.store = startStoreProxy(t, r.bucket.Endpoint, conditional, rand.New(rand.NewPCG(seed, 1)), r.counts)
	if seed%sentinelEvery == 0 {
		r.sentinel = startSentinel(t, r.redis)
	}
	for range 3 {
		r.frontends = append(r.frontends, r.join(r.program))
	}
	r.start = time.Now()
	return r
}

func (r *run) note(event string) {
	r.timeline = append(r.timeline, fmt.Sprintf("%.2fs %s", r.now().Seconds(), event))
}

func (r *run) report(kind, format string, args ...any) {
	r.found = append(r.found, violation{kind, fmt.Sprintf("at %v, ", r.now()) + fmt.Sprintf(format, args...)})
}

// gaveUp is the panic with which waitFor ends a run.
type gaveUp struct{}

// waitFor is for what the server must do. Giving up is a violation and not a failure of the test, so that it can catch a mutant.
func (r *run) waitFor(what string, done func() bool) {
	for deadline := r.now() + *patience; !done(); time.Sleep(10 * time.Millisecond) {
		if r.now() > deadline {
			r.report(stuck, "gave up waiting for %s", what)
			panic(gaveUp{})
		}
	}
}

// waitForUpkeep eases the load meanwhile. On a busy machine the clients leave upkeep further behind with each pass.
func (r *run) waitForUpkeep(what string, done func() bool) {
	r.lull.Store(true)
	defer r.lull.Store(false)
	r.waitFor(what, done)
}

// advance waits for enough writes in each namespace that some were both sent and acknowledged after the call.
func (r *run) advance() {
	before := map[*tenant]int{}
	for _, t := range r.tenants {
		before[t] = t.counts.of(acknowledgedWrites)
	}
	for _, t := range r.tenants {
		r.waitFor("writes in "+t.namespace, func() bool { return t.counts.of(acknowledgedWrites) >= before[t]+16 })
	}
}

// advanceWithVisitors is advance for when the usual clients may all be waiting on frontends that are cut off.
func (r *run) advanceWithVisitors() {
	running, stop := context.WithCancel(r.t.Context())
	defer stop()
	for _, t := range r.tenants {
		for range 4 {
			r.keepBusy(r.newClient(running, t, "visitor"), (*client).appendPlainly, 5*time.Millisecond)
		}
	}
	r.advance()
}

func (r *run) newClient(running context.Context, t *tenant, name string) *client {
	number := uint64(len(r.users))
	c := &client{tenant: t, Rand: rand.New(rand.NewPCG(r.seed, 2+number)), running: running, name: fmt.Sprint(name, number)}
	r.users = append(r.users, c)
	return c
}

// owner returns a client for the test's own goroutine.
func (r *run) owner(t *tenant) *client { return r.newClient(r.t.Context(), t, "owner") }

func (r *run) anyTenant() *tenant { return r.tenants[r.random.IntN(len(r.tenants))] }

func (r *run) keepBusy(c *client, act func(*client), rest time.Duration) {
	r.work.Go(func() {
		for c.rest(rest) {
			act(c)
		}
	})
}

// play runs the clients through the faults, and returns the violations.
func (r *run) play(atLeast time.Duration) []violation {
	final := r.finish(atLeast)
	for _, t := range r.tenants {
		var found []violation
		if final != nil {
			found = check(&t.history, final[t])
		} else { // the history alone cannot be checked, but its surprises may say why the run got stuck
			found = check(&history{surprises: t.surprises}, nil)
		}
		for _, v := range found {
			r.found = append(r.found, violation{v.kind, "in " + t.namespace + ", " + v.detail})
		}
	}
	return r.found
}

// finish returns the streams of each namespace after the run, or nil if it got stuck.
func (r *run) finish(atLeast time.Duration) map[*tenant]map[string]contents {
	defer func() {
		if cause := recover(); cause != nil && cause != (gaveUp{}) {
			panic(cause)
		}
	}()
	running, stop := context.WithCancel(r.t.Context())
	defer r.work.Wait()
	defer stop()
	for _, t := range r.tenants {
		r.furnish(r.owner(t))
	}
	for _, t := range r.tenants {
		for _, m := range mix {
			for range m.count {
				r.keepBusy(r.newClient(running, t, m.name), m.act, m.rest)
			}
		}
	}
	r.advance()
	r.wreak(atLeast)
	r.note("calm")
	for _, t := range r.tenants {
		r.waitFor("enough writes in "+t.namespace, func() bool { return t.counts.of(acknowledgedWrites) >= leastWrites })
		for _, kind := range readKinds {
			r.waitFor("records for the "+kind+" in "+t.namespace, func() bool { return t.counts.of(recordsSeen+kind) >= leastSeen })
		}
	}
	r.waitForUpkeep("upkeep to delete segments, write a checkpoint and prune the journal", func() bool {
		return r.counts.of(sweptSegments) > 0 && r.counts.of(checkpoints) > 0 && r.counts.of(prunedEntries) > 0
	})
	stop()
	r.work.Wait()
	r.wipe()
	final := map[*tenant]map[string]contents{}
	for _, t := range r.tenants {
		final[t] = r.readBack(r.owner(t))
	}
	r.note("end")
	return final
}

// furnish gives a namespace its lasting streams and its group.
func (r *run) furnish(owner *client) {
	for name, creation := range lastingStreams() {
		r.waitFor("stream "+name, func() bool { return owner.create(name, creation) })
	}
	for _, name := range []string{leased, dated, retained} {
		for range 2 { // retention may spare the latest append
			r.waitFor("records in "+name, func() bool { return owner.appendTo(name) })
		}
	}
	r.waitFor("the group", func() bool { return owner.poll(0) })
	owner.leave()
}

// wipe leaves one new frontend, and nothing else but the bucket.
func (r *run) wipe() {
	r.note("final wipe")
	for _, f := range r.frontends {
		r.stop(f)
		f.avoided.Store(true)
	}
	r.restartRedisFrom(nil)
	require.Zero(r.t, r.redis.Client().DBSize(r.t.Context()).Val())
	r.frontends[0].Restart()
}

// readBack returns the streams of a namespace, once nothing more can be added to them.
func (r *run) readBack(owner *client) map[string]contents {
	// An answer that the checker will report ends the wait too.
	settle := func(what string, try func() bool) {
		surprises := len(owner.surprises)
		r.waitFor(what+" in "+owner.namespace, func() bool { return try() || len(owner.surprises) > surprises })
	}
	for _, c := range r.users {
		if c.tenant == owner.tenant && len(c.sent) > 0 {
			settle("an answer to a repeated request", func() bool { return c.attempt(c.sent[len(c.sent)-1]) })
		}
	}
	final := map[string]contents{}
	for _, name := range slices.Sorted(maps.Keys(owner.streams)) {
		settle("the final read of "+name, func() bool {
			whole, ok := owner.readWhole(name)
			if whole != nil {
				final[name] = *whole
			}
			return ok
		})
	}
	if whole, exists := final[jobs]; exists {
		settle("the group to reach the end", func() bool { return owner.drain(whole.end()) })
	}
	return final
}
