package chaos

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const sweepGrace = time.Second

// The cache is small so that reads go to the bucket.
var serverFlags = []string{
	"--ack", "journal", "--upkeep-interval", "200ms", "--sweep-grace", sweepGrace.String(),
	"--backend-timeout", "2s", "--long-poll-timeout", "1s", "--cache-size", "1MiB", "--admin-key", testenv.AdminKey,
}

// What is counted, beside the faults and the kinds of write and read.
const (
	acknowledgedWrites = "writes acknowledged"
	repeats            = "old requests repeated"
	creations          = "streams created"
	forks              = "streams forked"
	deletions          = "streams deleted"
	sweptSegments      = "upkeep: segments deleted"
	checkpoints        = "upkeep: checkpoints"
	historiesBegun     = "recoveries begun"
)

// mix is the clients of a run: what each does, how many there are, and how long they rest.
var mix = []struct {
	name  string
	act   func(*client)
	count int
	rest  time.Duration
}{
	{"plain", (*client).appendPlainly, 4, 20 * time.Millisecond},
	{"producer", (*client).appendAsProducer, 3, 20 * time.Millisecond},
	{"publisher", (*client).publishIdempotently, 3, 20 * time.Millisecond},
	{"intake", (*client).submitToIntake, 2, 20 * time.Millisecond},
	{"conditional", (*client).appendConditionally, 2, 20 * time.Millisecond},
	{"session", (*client).appendInSession, 2, 50 * time.Millisecond},
	{"actyx", (*client).publishTagged, 3, 20 * time.Millisecond},
	{"offender", (*client).breakARule, 2, 30 * time.Millisecond},
	{"trimmer", (*client).trimHalf, 1, 200 * time.Millisecond},
	{"churner", (*client).churn, 1, 60 * time.Millisecond},
	{"browser", (*client).browse, 4, 30 * time.Millisecond},
	{"poller", follow(durableFollower, orders), 1, 10 * time.Millisecond},
	{"consumer", follow(eventsFollower, intake), 1, 10 * time.Millisecond},
	{"listener", follow(s2Follower, trimmed), 1, 20 * time.Millisecond},
	{"subscriber", follow(actyxFollower, tagged), 1, 20 * time.Millisecond},
}

type frontend struct {
	*testenv.Process
	url     string
	toRedis *testenv.Proxy
	// avoided keeps new requests away, or all the clients would soon be waiting for this frontend.
	avoided atomic.Bool
}

// run is one seed on a deployment of its own. The seed fixes the order of the faults and
// seeds each client's choices; how they interleave is up to the machine.
type run struct {
	*clients
	t      *testing.T
	seed   uint64
	random *rand.Rand
	redis  *testenv.Redis
	store  *storeProxy
	users  []*client
	work   sync.WaitGroup

	paused     *frontend
	heldCommit *testenv.Trap
	wakeAt     time.Duration
	timeline   []string
}

// The faults are kills, which lose nothing that Redis has written, so syncing would only cost time.
func startRedis(t *testing.T) *testenv.Redis {
	return testenv.StartRedis(t, "--appendfsync", "no", "--repl-diskless-sync", "no", "--hz", "50")
}

func startRun(t *testing.T, program string, seed uint64) *run {
	r := &run{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), redis: startRedis(t), clients: &clients{
		transport: &http.Transport{MaxIdleConnsPerHost: 64}, counts: new(tally),
		history: history{streams: map[string]*life{}}, tails: map[string]int{},
	}}
	t.Cleanup(r.transport.CloseIdleConnections)
	bucket := testenv.NewBucket(t)
	r.store = startStoreProxy(t, bucket.Endpoint, rand.New(rand.NewPCG(seed, 1)), r.counts)
	for range 3 {
		addr, toRedis := testenv.ReserveAddr(t), testenv.NewProxy(t, r.redis.Addr)
		places := []string{"serve", "--listen", addr, "--redis-url", "redis://" + toRedis.Addr, "--s3-endpoint", r.store.url, "--s3-bucket", bucket.Name}
		process := testenv.Start(t, testenv.Command{
			Path: program, Args: slices.Concat(places, serverFlags, strings.Fields(os.Getenv("CHAOS_FLAGS"))),
			Dir: t.TempDir(), Env: bucket.Env(),
			Ready: func(output string) bool { return strings.Contains(output, "msg=listening") },
		})
		r.frontends = append(r.frontends, &frontend{Process: process, url: "http://" + addr, toRedis: toRedis})
	}
	r.start = time.Now()
	return r
}

func (r *run) note(event string) {
	r.timeline = append(r.timeline, fmt.Sprintf("%.2fs %s", r.now().Seconds(), event))
}

// advance waits for enough writes that some were both sent and acknowledged after the call.
func (r *run) advance() { r.await(acknowledgedWrites, 40) }

// advanceWithVisitors is advance for when the usual clients may all be waiting on frontends that are cut off.
func (r *run) advanceWithVisitors() {
	running, stop := context.WithCancel(r.t.Context())
	defer stop()
	for range 10 {
		r.startClient(running, "visitor", (*client).appendPlainly, 5*time.Millisecond)
	}
	r.advance()
}

func (r *run) newClient(running context.Context, name string) *client {
	number := uint64(len(r.users))
	c := &client{clients: r.clients, Rand: rand.New(rand.NewPCG(r.seed, 2+number)), running: running, name: fmt.Sprint(name, number)}
	r.users = append(r.users, c)
	return c
}

func (r *run) startClient(running context.Context, name string, act func(*client), rest time.Duration) {
	c := r.newClient(running, name)
	r.work.Go(func() {
		for c.rest(rest) {
			act(c)
		}
	})
}

// play runs the clients through the faults, and returns what the checker finds.
func (r *run) play(atLeast time.Duration) []violation {
	owner := r.newClient(r.t.Context(), "owner")
	for _, name := range []string{orders, ledger, trimmed, intake, tagged} {
		settings := fmt.Sprintf(`{"name":%q,"queryable":%t}`, name, name != trimmed) // or every query would warn of its gap
		testenv.WaitFor(r.t, "stream "+name, func() bool {
			a := owner.send(request{http.MethodPost, "/v2/streams", settings, nil})
			return a.ok() || a.status == http.StatusConflict
		})
		r.streams[name] = &life{created: step{span{0, r.now()}, acknowledged}}
	}

	running, stop := context.WithCancel(r.t.Context())
	defer r.work.Wait()
	defer stop()
	for _, m := range mix {
		for range m.count {
			r.startClient(running, m.name, m.act, m.rest)
		}
	}
	r.advance()
	r.wreak(atLeast)
	r.note("calm")
	testenv.WaitFor(r.t, "upkeep to delete segments and write a checkpoint", func() bool {
		return r.counts.of(sweptSegments) > 0 && r.counts.of(checkpoints) > 0
	})
	stop()
	r.work.Wait()
	return check(&r.history, r.readBucket(owner))
}

// readBucket returns the streams as a new frontend finds them, with nothing left but the bucket.
func (r *run) readBucket(owner *client) map[string]contents {
	r.note("final wipe")
	for _, f := range r.frontends {
		select {
		case <-f.Exited():
			r.t.Error("a frontend exited by itself")
		default:
		}
		f.Kill()
		f.avoided.Store(true)
	}
	r.restartRedisFrom(nil)
	require.Zero(r.t, r.redis.Client().DBSize(r.t.Context()).Val())
	r.frontends[0].Restart()

	for _, c := range r.users {
		if len(c.sent) > 0 {
			r.settle("an answer to a repeated request", func() bool { return c.attempt(c.sent[len(c.sent)-1]) })
		}
	}
	final := map[string]contents{}
	for _, name := range slices.Sorted(maps.Keys(r.streams)) {
		r.settle("the final read of "+name, func() bool {
			whole, ok := owner.readWhole(name)
			if whole != nil {
				final[name] = *whole
			}
			return ok
		})
	}
	r.note("end")
	return final
}

// settle tries until it succeeds, or gets an answer that the checker will report.
func (r *run) settle(what string, try func() bool) {
	surprises := len(r.surprises)
	testenv.WaitFor(r.t, what, func() bool { return try() || len(r.surprises) > surprises })
}

// count adds the history to the counts, and returns those that are too low for the run to mean anything.
func (r *run) count() (lacking []string) {
	for _, w := range r.writes {
		switch w.outcome {
		case acknowledged:
			r.counts.add("acknowledged: "+w.kind, 1)
			r.counts.add("records acknowledged", len(w.records))
		case rejected:
			r.counts.add("writes rejected", 1)
		case unknown:
			r.counts.add("writes with an unknown outcome", 1)
		}
	}
	for _, read := range r.reads {
		if !read.absent {
			r.counts.add("records seen: "+read.kind, len(read.saw))
		}
	}
	least := map[string]int{
		acknowledgedWrites: 600, "writes rejected": 20, "writes with an unknown outcome": 1, repeats: 10,
		"acknowledged: " + trimCommand: 1, forks: 1, deletions: 1, sweptSegments: 1, checkpoints: 1,
	}
	for _, kind := range []string{plainAppend, producerAppend, idempotentPublish, intakeEvent, conditionalAppend, sessionBatch, actyxPublish} {
		least["acknowledged: "+kind] = 10
	}
	for _, kind := range []string{durableRead, durableFollower, eventsRead, eventsFollower, s2Read, s2Follower, actyxQuery, actyxFollower} {
		least["records seen: "+kind] = 10
	}
	for _, fault := range []string{
		frontendKilled, frontendPaused, redisRestarted, redisEmptied, redisRestored, redisFailedOver, redisSplit,
		s3Slow, s3Refusal, s3LateError, s3CutUpload, s3CutDownload, lostNotice, lostRedisReply, lostClientReply,
	} {
		least[fault] = 1
	}
	for name, n := range least {
		if got := r.counts.of(name); got < n {
			lacking = append(lacking, fmt.Sprintf("%s: %d of %d", name, got, n))
		}
	}
	return lacking
}
