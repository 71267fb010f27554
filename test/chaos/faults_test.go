package chaos

import (
	"slices"
	"strings"
	"testing"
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

	keyDeleted        = "fault: Redis key deleted"
	memberRemoved     = "fault: member of a Redis key removed"
	redisForeign      = "fault: frontend led to another deployment's Redis"
	bucketShared      = "fault: second deployment on the bucket"
	promotedEarly     = "fault: replica promoted before the address followed"
	clockAhead        = "fault: frontend with its clock 30 days ahead"
	redisFull         = "fault: Redis at maxmemory"
	entryDeleted      = "fault: journal object deleted"
	pausedPastPruning = "fault: frontend paused across a pruning"
	sentinelPromoted  = "fault: replica promoted by Sentinel"
)

const (
	// pauseLength outlasts the backend timeout, the sweep's grace and every lease.
	pauseLength = 3200 * time.Millisecond
	// commitMarker is in every commit that a frontend sends to Redis, and in nothing else.
	commitMarker = ":writer:"
)

type fault struct {
	name   string
	strike func(*run)
	// signs are the counts that show that it struck.
	signs []string
}

// These two are not dealt like the rest: a pause spans other faults, and a wrong clock needs a build.
const (
	pauseFault = "pause"
	clockFault = "clock-ahead"
)

var faults = []fault{
	{"kill", (*run).kill, []string{frontendKilled}},
	{pauseFault, (*run).pause, []string{frontendPaused}},
	{"restart-redis", (*run).restartRedis, []string{redisRestarted}},
	{"empty-redis", (*run).emptyRedis, []string{redisEmptied}},
	{"restore-snapshot", (*run).restoreSnapshot, []string{redisRestored}},
	{"fail-over", (*run).failOver, []string{redisFailedOver}},
	{"split", (*run).split, []string{redisSplit}},
	storeFault("slow-s3", s3Slow),
	storeFault("failing-s3", s3Refusal, s3LateError),
	storeFault("cut-s3", s3CutUpload, s3CutDownload),
	{"lose-notices", (*run).loseNotices, []string{lostNotice}},
	{"lose-replies", (*run).loseReplies, []string{lostRedisReply, lostClientReply}},
	{"lose-key", (*run).loseKeys, []string{keyDeleted}},
	{"lose-member", (*run).loseMembers, []string{memberRemoved}},
	{"lose-journal-object", (*run).loseJournalObject, []string{entryDeleted}},
	{"full-redis", (*run).fillRedis, []string{redisFull}},
	{"promote-early", (*run).promoteEarly, []string{promotedEarly}},
	{"pause-past-pruning", (*run).pausePastPruning, []string{pausedPastPruning}},
	{"foreign-redis", (*run).misdirect, []string{redisForeign}},
	{"second-deployment", (*run).shareBucket, []string{bucketShared}},
	{clockFault, (*run).joinWithWrongClock, []string{clockAhead}},
}

func storeFault(name string, kinds ...string) fault {
	return fault{name, func(r *run) { r.troubleStore(kinds...) }, kinds}
}

// chosenFaults returns those that -faults names.
func chosenFaults(t *testing.T) (chosen []fault) {
	if *only == "" {
		return faults
	}
	var names []string
	for _, f := range faults {
		names = append(names, f.name)
	}
	for name := range strings.SplitSeq(*only, ",") {
		require.Contains(t, names, name, "-faults")
		chosen = append(chosen, faults[slices.Index(names, name)])
	}
	return chosen
}

func (r *run) deals(name string) bool {
	return slices.ContainsFunc(r.faults, func(f fault) bool { return f.name == name })
}

// wreak deals out every fault in a seeded order, and then more until the time is up.
// A pause spans those after it, so the frontend wakes to a different world.
func (r *run) wreak(atLeast time.Duration) {
	for round := 0; round == 0 || r.now() < atLeast; round++ {
		for _, f := range r.shuffledFaults() {
			if round > 0 && r.now() >= atLeast {
				break
			}
			if f.name == pauseFault && r.paused != nil {
				r.wake()
			}
			r.note(f.name)
			f.strike(r)
			r.advance()
			if r.paused != nil && r.now() >= r.wakeAt {
				r.wake()
			}
		}
	}
	if r.paused != nil {
		r.wake()
	}
}

// shuffledFaults leaves a few faults after the pause.
func (r *run) shuffledFaults() []fault {
	order := slices.Clone(r.faults)
	r.random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	if at := slices.IndexFunc(order, func(f fault) bool { return f.name == pauseFault }); at >= 0 {
		latest := min(at, max(0, len(order)-4))
		order[at], order[latest] = order[latest], order[at]
	}
	return order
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
	r.paused = r.awake()[0]
	r.heldCommit = r.catchCommit(r.paused)
	r.paused.avoided.Store(true)
	r.paused.Pause()
	r.wakeAt = r.now() + pauseLength
}

func (r *run) wake() {
	time.Sleep(r.wakeAt - r.now())
	r.note("wake")
	r.heldCommit.Release()
	r.paused.Resume()
	r.paused.avoided.Store(false)
	r.paused = nil
	r.counts.add(frontendPaused, 1)
	r.advance()
}

func (r *run) troubleStore(faults ...string) {
	before := r.counts.all()
	r.store.inject(faults...)
	r.waitFor(strings.Join(faults, " and "), func() bool {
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
	r.waitFor("notices to lose", func() bool { return dropped() >= before+20 })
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
	r.waitFor("replies to lose", func() bool { return r.counts.of(lostClientReply) >= goal })
}
