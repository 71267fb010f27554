package chaos

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	splitLength = 600 * time.Millisecond
	// addressLag gives the frontends time to see that their Redis has no replica any more.
	addressLag = 1200 * time.Millisecond
)

func (r *run) restartRedis() {
	r.redis.Restart()
	r.counts.add(redisRestarted, 1)
}

func (r *run) emptyRedis() {
	if r.random.IntN(2) == 0 {
		require.NoError(r.t, r.redis.Client().FlushAll(r.t.Context()).Err())
	} else {
		r.restartRedisFrom(nil)
	}
	r.counts.add(redisEmptied, 1)
}

// restartRedisFrom gives Redis nothing but a snapshot, which it takes for an append-only file of the old kind.
func (r *run) restartRedisFrom(snapshot []byte) {
	r.redis.Kill()
	require.NoError(r.t, os.RemoveAll(filepath.Join(r.redis.Dir, "appendonlydir")))
	if snapshot != nil {
		require.NoError(r.t, os.WriteFile(filepath.Join(r.redis.Dir, "appendonly.aof"), snapshot, 0o600))
	}
	r.redis.Restart()
}

// goBack replaces Redis by a copy that lacks acknowledged writes. One frontend is cut off before the copy is
// made and is the first to meet it, so nothing that this frontend has seen tells it that the copy is stale.
func (r *run) goBack(copyRedis func() (switchOver func())) {
	unaware := r.awake()[0]
	unaware.avoided.Store(true)
	unaware.toRedis.Hang()
	switchOver := copyRedis()
	r.advance()
	for _, f := range r.frontends {
		f.toRedis.Hang()
		f.avoided.Store(true)
	}
	switchOver()
	r.connect(unaware)
	r.advanceWithVisitors()
	r.connect(r.frontends...)
}

// connect points frontends at the present Redis.
func (r *run) connect(frontends ...*frontend) {
	for _, f := range frontends {
		if r.sentinel != nil {
			r.sentinel.inform(f, r.redis)
		}
		f.toRedis.Retarget(r.redis.Addr)
		f.toRedis.Heal()
		f.avoided.Store(f == r.paused)
	}
}

func (r *run) restoreSnapshot() {
	r.goBack(func() func() {
		client := r.redis.Client()
		testenv.WaitFor(r.t, "a snapshot", func() bool { return client.Save(r.t.Context()).Err() == nil })
		snapshot, err := os.ReadFile(filepath.Join(r.redis.Dir, "dump.rdb"))
		require.NoError(r.t, err)
		return func() {
			r.restartRedisFrom(snapshot)
			require.Positive(r.t, r.redis.Client().DBSize(r.t.Context()).Val(), "keys from the snapshot")
		}
	})
	r.counts.add(redisRestored, 1)
}

// startReplica returns a replica that is in step, and the link that keeps it so.
func (r *run) startReplica() (*testenv.Redis, *testenv.Proxy) {
	replica, link := startRedis(r.t), testenv.NewProxy(r.t, r.redis.Addr)
	host, port, err := net.SplitHostPort(link.Addr)
	require.NoError(r.t, err)
	client := replica.Client()
	require.NoError(r.t, client.Do(r.t.Context(), "REPLICAOF", host, port).Err())
	testenv.WaitFor(r.t, "the replica to catch up", func() bool {
		return strings.Contains(client.Info(r.t.Context(), "replication").Val(), "master_link_status:up")
	})
	if r.sentinel != nil {
		r.sentinel.discover(replica)
	}
	return replica, link
}

// promote returns the old primary. No frontend hears of the new one before connect.
func (r *run) promote(replica *testenv.Redis) (old *testenv.Redis) {
	client := replica.Client()
	if r.sentinel != nil {
		r.sentinel.promote(r.redis, replica, r.frontends)
		r.counts.add(sentinelPromoted, 1)
	} else {
		require.NoError(r.t, client.Do(r.t.Context(), "REPLICAOF", "NO", "ONE").Err())
	}
	require.Positive(r.t, client.DBSize(r.t.Context()).Val(), "keys on the replica")
	old, r.redis = r.redis, replica
	return old
}

func (r *run) failOver() {
	replica, link := r.startReplica()
	r.goBack(func() func() {
		link.Hang()
		return func() {
			r.redis.Kill()
			r.promote(replica)
		}
	})
	r.counts.add(redisFailedOver, 1)
}

// split is a failover that some frontends do not hear of for a while.
func (r *run) split() {
	replica, link := r.startReplica()
	link.Hang()
	r.advance()
	began, old := r.now(), r.promote(replica)
	fences := r.counts.of(historiesBegun)
	r.connect(r.awake()[0])
	r.waitFor("the new primary to be used", func() bool { return r.counts.of(historiesBegun) > fences })
	time.Sleep(splitLength) // there is no progress to wait for, since each side keeps shutting the other out
	old.Kill()
	r.connect(r.frontends...)
	for _, t := range r.tenants {
		t.splits = append(t.splits, span{began, r.now()})
	}
	r.counts.add(redisSplit, 1)
}

// pausePastPruning pauses a frontend with a primary that is then replaced. It wakes when the journal of its history
// is gone, seal and all, so the next slot that this primary gives it has a free name.
func (r *run) pausePastPruning() {
	if r.paused != nil {
		r.wake()
	}
	replica, _ := r.startReplica()
	t, awake := r.anyTenant(), r.awake()
	sleeper, others := awake[0], awake[1:]
	commit := sleeper.toRedis.HoldReply(t.redisKey(writerKey + ":"))
	commit.Wait()
	sleeper.avoided.Store(true)
	sleeper.Pause()
	ended := slices.Max(r.objects(t.namespace + "/histories/"))[:historyDigits]
	began, old := r.now(), r.promote(replica)
	r.connect(others...)
	seen := -1
	r.waitForUpkeep("the journal of "+t.namespace+" to be pruned", func() bool {
		pruned := r.counts.of(prunedEntries)
		if pruned == seen {
			return false
		}
		seen = pruned
		left := r.objects(t.namespace + "/journal/")
		return len(left) > 0 && left[0][:historyDigits] > ended
	})
	commit.Release()
	// Its first requests are waiting when it wakes.
	resume := time.AfterFunc(100*time.Millisecond, sleeper.Resume)
	defer resume.Stop()
	r.visit(sleeper, 300*time.Millisecond, func(c *client) { c.appendTo(orders) })
	old.Kill()
	r.connect(r.frontends...)
	for _, t := range r.tenants {
		t.splits = append(t.splits, span{began, r.now()})
	}
	r.counts.add(pausedPastPruning, 1)
}

// promoteEarly leaves the frontends for a moment on a primary that syncs every write and has no
// replica, so it looks like one that could be trusted with an append. It is then thrown away.
func (r *run) promoteEarly() {
	replica, _ := r.startReplica()
	r.configureRedis("appendfsync", "always")
	old := r.promote(replica)
	until := r.now() + addressLag
	for r.now() < until {
		r.advance()
	}
	old.Kill()
	r.connect(r.frontends...)
	r.counts.add(promotedEarly, 1)
}

func (r *run) configureRedis(setting, value string) {
	require.NoError(r.t, r.redis.Client().ConfigSet(r.t.Context(), setting, value).Err())
}
