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

// Each fault is counted once it has been seen to strike.
const (
	frontendKilled  = "fault: frontend killed"
	frontendPaused  = "fault: frontend paused"
	redisRestarted  = "fault: Redis killed and restarted"
	redisEmptied    = "fault: Redis emptied"
	redisRestored   = "fault: Redis restored from an old snapshot"
	redisFailedOver = "fault: Redis failed over to a stale replica"
	redisSplit      = "fault: Redis with two primaries"
	s3Slow          = "fault: S3 request delayed"
	s3Refusal       = "fault: S3 request refused"
	s3LateError     = "fault: S3 write applied and then failed"
	s3CutUpload     = "fault: S3 upload cut mid-body"
	s3CutDownload   = "fault: S3 download cut mid-body"
	lostNotice      = "fault: notice lost"
	lostRedisReply  = "fault: Redis's reply to a commit lost"
	lostClientReply = "fault: reply to a client lost"
)

const (
	// pauseLength outlasts the backend timeout, the sweep's grace and every lease.
	pauseLength = 3200 * time.Millisecond
	splitLength = 600 * time.Millisecond
	// commitMarker is in every commit that a frontend sends to Redis, and in nothing else.
	commitMarker = ":writer:"
)

type fault struct {
	name   string
	strike func(*run)
}

var faults = []fault{
	{"kill", (*run).kill},
	{"restart Redis", (*run).restartRedis},
	{"empty Redis", (*run).emptyRedis},
	{"restore a snapshot", (*run).restoreSnapshot},
	{"fail over", (*run).failOver},
	{"split", (*run).split},
	{"slow S3", func(r *run) { r.troubleStore(s3Slow) }},
	{"failing S3", func(r *run) { r.troubleStore(s3Refusal, s3LateError) }},
	{"cut S3", func(r *run) { r.troubleStore(s3CutUpload, s3CutDownload) }},
	{"lose notices", (*run).loseNotices},
	{"lose replies", (*run).loseReplies},
}

// wreak deals out every fault in a seeded order, and then more until the time is up.
// A pause spans several of the others, so the frontend wakes to a different world.
func (r *run) wreak(atLeast time.Duration) {
	for round := 0; round == 0 || r.now() < atLeast; round++ {
		pauseAt := r.random.IntN(len(faults) - 3)
		for i, next := range r.random.Perm(len(faults)) {
			if round > 0 && r.now() >= atLeast {
				break
			}
			if i == pauseAt && r.paused == nil && (round == 0 || r.now()+pauseLength < atLeast) {
				r.pause()
			}
			r.note(faults[next].name)
			faults[next].strike(r)
			r.advance()
			if r.paused != nil && r.now() >= r.wakeAt {
				r.wake()
			}
		}
	}
	if r.paused != nil {
		time.Sleep(r.wakeAt - r.now())
		r.wake()
	}
}

// awake returns the frontends that are not paused, in a seeded order.
func (r *run) awake() []*frontend {
	all := slices.Clone(r.frontends)
	r.random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return slices.DeleteFunc(all, func(f *frontend) bool { return f == r.paused })
}

// catchCommit stops a frontend's next commit, either just before Redis or just after it.
func (r *run) catchCommit(f *frontend) *testenv.Trap {
	hold := f.toRedis.HoldRequest
	if r.random.IntN(2) == 0 {
		hold = f.toRedis.HoldReply
	}
	trap := hold(commitMarker)
	trap.Wait()
	return trap
}

func (r *run) kill() {
	f := r.awake()[0]
	trap := r.catchCommit(f)
	f.avoided.Store(true)
	f.Kill()
	r.counts.add(frontendKilled, 1)
	r.advance()
	trap.Release()
	f.Restart()
	f.avoided.Store(false)
}

func (r *run) pause() {
	r.note("pause")
	r.paused = r.awake()[0]
	r.heldCommit = r.catchCommit(r.paused)
	r.paused.avoided.Store(true)
	r.paused.Pause()
	r.wakeAt = r.now() + pauseLength
}

func (r *run) wake() {
	r.note("wake")
	r.heldCommit.Release()
	r.paused.Resume()
	r.paused.avoided.Store(false)
	r.paused = nil
	r.counts.add(frontendPaused, 1)
	r.advance()
}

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
	return replica, link
}

// promote returns the old primary, which is still running.
func (r *run) promote(replica *testenv.Redis) (old *testenv.Redis) {
	client := replica.Client()
	require.NoError(r.t, client.Do(r.t.Context(), "REPLICAOF", "NO", "ONE").Err())
	require.Positive(r.t, client.DBSize(r.t.Context()).Val(), "keys on the replica")
	old, r.redis = r.redis, replica
	return old
}

func (r *run) failOver() {
	replica, link := r.startReplica()
	r.goBack(func() func() {
		link.Refuse()
		return func() { r.promote(replica).Kill() }
	})
	r.counts.add(redisFailedOver, 1)
}

// split is a failover that some frontends do not hear of for a while.
func (r *run) split() {
	replica, link := r.startReplica()
	link.Refuse()
	r.advance()
	began, old := r.now(), r.promote(replica)
	fences := r.counts.of(historiesBegun)
	r.connect(r.awake()[0])
	testenv.WaitFor(r.t, "the new primary to be used", func() bool { return r.counts.of(historiesBegun) > fences })
	time.Sleep(splitLength) // there is no progress to wait for, since each side keeps shutting the other out
	old.Kill()
	r.connect(r.frontends...)
	r.record(func() { r.splits = append(r.splits, span{began, r.now()}) })
	r.counts.add(redisSplit, 1)
}

// await waits until something has been counted so many more times.
func (r *run) await(name string, more int) {
	goal := r.counts.of(name) + more
	testenv.WaitFor(r.t, name, func() bool { return r.counts.of(name) >= goal })
}

func (r *run) troubleStore(faults ...string) {
	before := r.counts.all()
	r.store.inject(faults...)
	testenv.WaitFor(r.t, strings.Join(faults, " and "), func() bool {
		return !slices.ContainsFunc(faults, func(f string) bool { return r.counts.of(f) < before[f]+8/len(faults) })
	})
	r.store.inject()
}

func (r *run) loseNotices() {
	dropped := func() (n int) {
		for _, f := range r.frontends {
			n += f.toRedis.DroppedMessages()
		}
		return n
	}
	before := dropped()
	for _, f := range r.frontends {
		f.toRedis.DropMessages()
	}
	testenv.WaitFor(r.t, "notices to lose", func() bool { return dropped() >= before+20 })
	r.connect(r.frontends...)
	r.counts.add(lostNotice, dropped()-before)
}

func (r *run) loseReplies() {
	for range 6 {
		r.awake()[0].toRedis.DropReply(commitMarker).Wait()
		r.counts.add(lostRedisReply, 1)
	}
	goal := r.counts.of(lostClientReply) + 10
	r.answersToLose.Store(10)
	testenv.WaitFor(r.t, "replies to lose", func() bool { return r.counts.of(lostClientReply) >= goal })
}
