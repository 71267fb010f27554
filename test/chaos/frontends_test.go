package chaos

import (
	"context"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace-streams/millrace/test/testenv"
)

const sweepGrace = time.Second

// The cache is small so that reads go to the bucket.
var serverFlags = []string{
	"--upkeep-interval", "200ms", "--sweep-grace", sweepGrace.String(), "--backend-timeout", "2s",
	"--long-poll-timeout", "1s", "--group-lease", "1s", "--cache-size", "1MiB", "--admin-key", testenv.AdminKey,
}

type frontend struct {
	*testenv.Process
	url string
	// toRedis leads to the primary that this frontend was last told of.
	toRedis *testenv.Proxy
	// avoided keeps new requests away, or all the clients would soon be waiting for this frontend.
	avoided atomic.Bool
}

// The faults are kills, which lose nothing that Redis has written, so syncing would only cost time.
func startRedis(t *testing.T) *testenv.Redis {
	return testenv.StartRedis(t, "--appendfsync", "no", "--repl-diskless-sync", "no", "--hz", "50")
}

// join starts a frontend of the run's deployment.
func (r *run) join(program testenv.Program) *frontend {
	f := &frontend{toRedis: testenv.NewProxy(r.t, r.redis.Addr)}
	if r.withoutInfo {
		f.toRedis.KeepInfoFromScripts()
	}
	redisURL := "redis://" + f.toRedis.Addr
	if r.sentinel != nil {
		redisURL = r.sentinel.urlFor(f, r.redis)
	}
	r.launch(f, program, redisURL)
	return f
}

// launch starts a frontend on the run's bucket.
func (r *run) launch(f *frontend, program testenv.Program, redisURL string) {
	addr := testenv.ReserveAddr(r.t)
	places := []string{"serve", "--listen", addr, "--redis-url", redisURL, "--s3-endpoint", r.store.url, "--s3-bucket", r.bucket.Name}
	// One frontend in three uploads each batch first, as all do with large ones.
	if len(r.frontends)%3 == 1 {
		places = append(places, "--inline-buffer", "0")
	}
	f.url = "http://" + addr
	f.Process = testenv.Start(r.t, testenv.Command{
		Path: program.Path, Args: slices.Concat(places, serverFlags, strings.Fields(os.Getenv("CHAOS_FLAGS"))),
		Dir: r.t.TempDir(), Env: slices.Concat(r.bucket.Env(), program.Env),
		Ready: func(output string) bool { return strings.Contains(output, "msg=listening") },
	})
}

func (r *run) stop(f *frontend) {
	if hasExited(f.Process) {
		r.t.Error("a frontend exited by itself")
	}
	f.Kill()
}

func hasExited(p *testenv.Process) bool {
	select {
	case <-p.Exited():
		return true
	default:
		return false
	}
}

// visit is the requests that some clients take to one frontend. They are part of the history like any other.
type visit struct {
	frontend *frontend

	mu      sync.Mutex
	answers []answer
}

func (v *visit) hear(a answer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if a.status != 0 {
		v.answers = append(v.answers, a)
	}
}

func (v *visit) heard() []answer {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.answers)
}

// visit has a client of each namespace act on one frontend, for at least a given time and a few answers.
func (r *run) visit(f *frontend, length time.Duration, act func(*client)) []answer {
	running, stop := context.WithCancel(r.t.Context())
	defer stop()
	v, until := &visit{frontend: f}, r.now()+length
	for _, t := range r.tenants {
		c := r.newClient(running, t, "visitor")
		c.visit = v
		r.keepBusy(c, act, 30*time.Millisecond)
	}
	r.waitFor("answers from "+f.url, func() bool { return r.now() >= until && len(v.heard()) >= len(r.tenants) })
	return v.heard()
}

// ownerAt is owner, for a client that asks one frontend only.
func (r *run) ownerAt(f *frontend, t *tenant) *client {
	c := r.owner(t)
	c.visit = &visit{frontend: f}
	return c
}

// requireRefusal is for a frontend that must not serve. It takes the answers that the frontend has given.
func (r *run) requireRefusal(f *frontend, which string, answers []answer) {
	if i := slices.IndexFunc(answers, func(a answer) bool { return a.status != http.StatusServiceUnavailable }); i >= 0 {
		r.report(unrefused, "%s answered %d %.200q", which, answers[i].status, answers[i].body)
	}
	if a := r.ownerAt(f, r.tenants[0]).send(get("/readyz")); a.status != http.StatusServiceUnavailable {
		r.report(unrefused, "%s answered /readyz with %d", which, a.status)
	}
}
