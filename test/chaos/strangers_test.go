package chaos

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// These faults bring in something that does not belong: another deployment's Redis, another
// deployment's frontend, or a frontend with a wrong clock.

const (
	// stayLength gives the stranger several passes of upkeep, and outlasts the sweep's grace.
	stayLength = sweepGrace + 500*time.Millisecond
	clockError = 30 * 24 * time.Hour
)

// neighbour is a deployment with a bucket and a Redis of its own, and the same namespaces. It is at rest
// unless the test writes to it, so any change is the work of a frontend that does not belong to it.
type neighbour struct {
	*testenv.Server
	redis *testenv.Redis
}

func (r *run) startNeighbour() *neighbour {
	redis, bucket := startRedis(r.t), testenv.NewBucket(r.t)
	server := r.program.StartServer(r.t, bucket.Env(), "--redis-url", redis.URL, "--s3-endpoint", bucket.Endpoint,
		"--s3-bucket", bucket.Name, "--admin-key", testenv.AdminKey, "--upkeep-interval", "0")
	server.Key = testenv.AdminKey
	n := &neighbour{server, redis}
	for _, t := range r.tenants {
		headers := []string{"S2-Basin", t.namespace, "Content-Type", "application/json"}
		n.Do(r.t, http.MethodPut, "/v1/stream/"+orders, `{"of":"the neighbour"}`, headers...).Require(r.t, http.StatusCreated)
	}
	return n
}

// rebuildNeighbour is the quick way to a high commit number, since each rebuild makes that jump.
func (r *run) rebuildNeighbour(t *tenant) {
	require.NoError(r.t, r.neighbour.redis.Client().Del(r.t.Context(), t.redisKey("meta")).Err())
	r.neighbour.Do(r.t, http.MethodGet, "/v1/stream/"+orders, "", "S2-Basin", t.namespace).Require(r.t, http.StatusOK)
}

// outrun gives the neighbour more commits in a namespace than the run will have for a while,
// so that its Redis does not look like one that has gone back.
func (r *run) outrun(t *tenant) {
	ours, theirs := r.redis.Client(), r.neighbour.redis.Client()
	r.waitFor("the neighbour to have more commits", func() bool {
		have, err := theirs.HGet(r.t.Context(), t.redisKey("meta"), "commit").Int()
		require.NoError(r.t, err)
		need, err := ours.HGet(r.t.Context(), t.redisKey("meta"), "commit").Int()
		require.NoError(r.t, err)
		if have >= need+100 {
			return true
		}
		r.rebuildNeighbour(t)
		return false
	})
}

// surveyNeighbour returns what its Redis holds and what it serves, by name.
func (r *run) surveyNeighbour() map[string]string {
	ctx, client := r.t.Context(), r.neighbour.redis.Client()
	state := map[string]string{"its id": fmt.Sprint(client.Get(ctx, "millrace:deployment").Result())}
	for _, t := range r.tenants {
		state[t.redisKey("meta")] = fmt.Sprint(client.HMGet(ctx, t.redisKey("meta"), "commit", "history").Result())
		state[t.redisKey("values")] = fmt.Sprint(client.HGetAll(ctx, t.redisKey("values")).Result())
		for _, key := range []string{t.redisKey("listed"), t.redisKey("extents")} {
			state[key] = fmt.Sprint(client.ZRange(ctx, key, 0, -1).Result())
		}
		state[orders+" of "+t.namespace] = r.neighbour.Do(r.t, http.MethodGet, "/v1/stream/"+orders+"?offset=-1", "", "S2-Basin", t.namespace).String()
	}
	return state
}

// misdirect leads one frontend's address of Redis to the neighbour's, while clients go on using that frontend.
func (r *run) misdirect() {
	if r.neighbour == nil {
		r.neighbour = r.startNeighbour()
	}
	r.outrun(r.anyTenant())
	f, before := r.awake()[0], r.surveyNeighbour()
	r.note("misdirected")
	f.toRedis.Retarget(r.neighbour.redis.Addr)
	r.requireRefusal(f, "a frontend on another deployment's Redis", r.visit(f, stayLength, func(c *client) { c.appendTo(orders) }))
	r.counts.add(redisForeign, 1)
	r.connect(f)
	after := r.surveyNeighbour()
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if before[name] != after[name] {
			r.report(trespass, "the other deployment's %s changed from %.100q to %.100q", name, before[name], after[name])
		}
	}
	for _, t := range r.tenants {
		owner := r.ownerAt(f, t)
		r.waitFor("the frontend to serve "+t.namespace+" from its own Redis again", func() bool { return owner.appendTo(orders) })
	}
}

// shareBucket starts a second deployment, with an empty Redis, on the run's bucket. It is only read from.
func (r *run) shareBucket() {
	redis, f := startRedis(r.t), new(frontend)
	defer redis.Kill()
	r.launch(f, r.program, redis.URL)
	defer r.stop(f)
	r.requireRefusal(f, "a second deployment on the bucket", r.visit(f, stayLength, (*client).browse))
	r.counts.add(bucketShared, 1)
}

// joinWithWrongClock leaves upkeep to a frontend for which the streams that last a week are long over.
func (r *run) joinWithWrongClock() {
	ahead := r.join(r.clock.Program)
	for _, f := range r.frontends {
		f.toRedis.Hang()
	}
	defer r.connect(r.frontends...)
	defer r.stop(ahead)
	for _, t := range r.tenants {
		r.deleteKey(t.redisKey("upkeep")) // sooner than the lease would end
	}
	answers := r.visit(ahead, stayLength, func(c *client) {
		c.readAs(durableRead, c.pick(leased, dated, retained), 0)
		c.appendTo(orders)
	})
	if date, err := http.ParseTime(answers[0].header.Get("Date")); err == nil && time.Until(date) > clockError-time.Hour {
		r.counts.add(clockAhead, 1)
	}
}
