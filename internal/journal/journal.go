// Package journal makes the bucket enough to rebuild Redis. It wraps the Redis index: it ships each
// namespace's commits to the bucket, holds answers back until that is done if it is asked to, and
// recovers a namespace whose Redis may have gone back.
//
// A namespace lives through numbered histories. Each restart, failover or wipe of Redis ends one, so
// within a history a commit number means one thing only, whoever ships it and however late.
//
// Three things tie a Redis to its bucket: the deployment's id (deployment.go), the token of each
// history, which every script checks, and the bucket's record of which Redis serves it (holder.go).
package journal

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// Ack says when a commit counts as done.
type Ack string

// These are the values of --ack.
const (
	AckJournal Ack = "journal" // once it and all before it are in the bucket
	AckIndex   Ack = "index"   // once Redis has it
	// AckAuto is AckJournal, except for an express commit on a Redis that syncs every write and has never had a replica.
	AckAuto Ack = "auto"
)

// Options tune a Journal.
type Options struct {
	Ack Ack
	// Timeout bounds one step against Redis or the bucket.
	Timeout time.Duration
	// LookInterval is how often a frontend checks that Redis and the bucket belong together. Zero is a second.
	// All frontends must have the same.
	LookInterval time.Duration
	Logger       *slog.Logger

	// The rest may be nil. Clock is kept by the times of Redis and StoreTime, which is segment.S3Store's Time.
	Troubles  *trouble.Board
	Clock     *clock.Clock
	StoreTime func() (date, received time.Time)
}

// Journal is an index.Index.
type Journal struct {
	Options
	redis      *index.Redis
	store      segment.Store
	deployment string
	tenure     tenure
	// trustsRedis is set while AckAuto trusts Redis with express commits, and replicated once it never will.
	trustsRedis, replicated atomic.Bool
	notices                 chan index.Notice

	running context.Context
	stop    context.CancelFunc
	work    sync.WaitGroup

	mu         sync.Mutex
	namespaces map[string]*namespace
}

var errAbsent = errors.New("the namespace has never been written to")

// Open checks that Redis and the bucket belong together. Closing the Journal closes redis.
func Open(ctx context.Context, redis *index.Redis, store segment.Store, o Options) (*Journal, error) {
	j := &Journal{
		Options: o, redis: redis, store: store,
		notices: make(chan index.Notice, cap(redis.Notices())), namespaces: map[string]*namespace{},
	}
	j.LookInterval, j.tenure.looking = cmp.Or(j.LookInterval, time.Second), semaphore.NewWeighted(1)
	if err := j.bind(ctx); err != nil {
		return nil, err
	}
	// A frontend that meets a rival stays up, and takes over if that one ends.
	if err := j.look(ctx); err != nil && !errors.Is(err, errRival) {
		return nil, err
	}
	if err := j.chooseAck(ctx); err != nil {
		return nil, err
	}
	if j.Ack == AckIndex {
		j.Logger.Info("answering once Redis has committed: if Redis loses data, the last second's commits are lost", "ack", AckIndex)
	} else {
		j.Logger.Info("answering once commits are in the bucket", "ack", j.Ack)
	}
	j.running, j.stop = context.WithCancel(context.WithoutCancel(ctx))
	j.work.Go(j.run)
	j.work.Go(j.watch)
	j.work.Go(j.watchRedis)
	j.work.Go(j.compareAtStart)
	return j, nil
}

// compareAtStart recovers the keys without waiting for a request. Each other namespace is compared
// at its first use, and upkeep soon uses them all.
func (j *Journal) compareAtStart() {
	if _, _, err := j.within(j.running, state.SystemNamespace, true, func(*namespace, index.Fence) error { return nil }); err != nil && j.running.Err() == nil {
		j.Logger.Error("cannot serve keys", "error", err)
	}
}

// AcksEarly reports whether any answers are now given before their commits are in the bucket.
func (j *Journal) AcksEarly() bool { return j.Ack == AckIndex || j.trustsRedis.Load() }

// Lag counts the commits that this frontend has seen and does not know to be in the bucket,
// and says how long the oldest has waited. A nil Journal has none.
func (j *Journal) Lag() (commits uint64, age time.Duration) {
	if j == nil {
		return 0, 0
	}
	for _, n := range j.all() {
		if _, since, behind := n.lag(); behind > 0 {
			commits, age = commits+behind, max(age, time.Since(since))
		}
	}
	return commits, age
}

// waitsFor says whether an answer waits for the journal, given whether all that it shows is express.
// Keys and the secret that seals them are rarely written, and frontends keep them for long.
func (j *Journal) waitsFor(namespace string, express bool) bool {
	return namespace == state.SystemNamespace || j.Ack != AckIndex && (!express || !j.trustsRedis.Load())
}

// Commit implements index.Index.
func (j *Journal) Commit(ctx context.Context, name string, txns []index.Txn) (result index.Result, err error) {
	n, f, err := j.within(ctx, name, true, func(n *namespace, f index.Fence) (err error) {
		if n.backlog() > maxBacklog {
			if err := n.ship(ctx, f); err != nil {
				return err
			}
		}
		if result, err = j.redis.CommitIn(ctx, name, f, txns); errors.Is(err, index.ErrDamaged) {
			n.condemn(f.History, err)
			return errors.New(err.Error()) // the commit may have been made, so it is not one to repeat
		}
		return err
	})
	if err != nil {
		return index.Result{}, err
	}
	size, express := 0, true
	for i, txn := range txns {
		if size, express = size+txn.Size(), express && txn.Express; result.Outcomes[i].Status == index.Full {
			j.noteFull()
		}
	}
	if f.Seen = result.Commit; n.saw(f, size) && !j.waitsFor(name, express) {
		return result, nil
	}
	if err := n.ship(ctx, f); err != nil {
		return index.Result{}, err
	}
	return result, nil
}

// Read implements index.Index.
func (j *Journal) Read(ctx context.Context, name string, q index.Query) (s index.Snapshot, err error) {
	_, _, err = j.within(ctx, name, false, func(n *namespace, f index.Fence) (err error) {
		if s, err = j.redis.ReadIn(ctx, name, f, q); err != nil {
			return err
		}
		f.Seen = s.Commit
		switch trusted := n.saw(f, 0); {
		case trusted && !j.waitsFor(name, false):
			return nil
		case trusted && !j.waitsFor(name, true):
			f.Seen = s.Awaited
		}
		return n.ship(ctx, f)
	})
	if errors.Is(err, errAbsent) {
		return q.Nothing(), nil
	}
	return s, err
}

// Flush returns once all that was committed before the call is in the bucket. The history that it
// returns is the same for two calls only if nothing that the index showed between them was lost.
func (j *Journal) Flush(ctx context.Context, name string) (history uint64, err error) {
	f, err := j.flush(ctx, name)
	if errors.Is(err, errAbsent) {
		return 0, nil
	}
	return f.History, err
}

func (j *Journal) flush(ctx context.Context, name string) (flushed index.Fence, err error) {
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	_, _, err = j.within(ctx, name, false, func(n *namespace, f index.Fence) error {
		s, err := j.redis.ReadIn(ctx, name, f, index.Query{})
		if err != nil {
			return err
		}
		flushed = f
		flushed.Seen = s.Commit
		if err := n.ship(ctx, flushed); err != nil {
			return err
		}
		// With nothing to ship, only this shows that Redis is not a primary that has been replaced.
		return n.checkFence(ctx, f.History)
	})
	return flushed, err
}

// Hold takes or renews the lease on a namespace's upkeep, and never in another deployment's Redis.
func (j *Journal) Hold(ctx context.Context, name string, life time.Duration) (held bool, err error) {
	_, _, err = j.within(ctx, name, true, func(_ *namespace, f index.Fence) (err error) {
		held, err = j.redis.HoldIn(ctx, name, f, life)
		return err
	})
	return held, err
}

// within calls do under the namespace's fence, and again after a recovery if that was stale or the index damaged.
func (j *Journal) within(ctx context.Context, name string, create bool, do func(*namespace, index.Fence) error) (*namespace, index.Fence, error) {
	for rebuilt := false; ; {
		if err := j.refusal(); err != nil {
			return nil, index.Fence{}, err
		}
		n := j.namespace(name)
		f, err := n.fence(ctx, create)
		// A replaced primary answers as if nothing had happened, and a read ships nothing that would meet the fence.
		if err == nil && !j.AcksEarly() && n.unchecked() {
			err = n.checkFence(ctx, f.History)
		}
		if err == nil {
			err = do(n, f)
		}
		switch {
		case errors.Is(err, index.ErrDamaged) && !rebuilt:
			rebuilt = true
			n.condemn(f.History, err)
		case !errors.Is(err, index.ErrStale) || ctx.Err() != nil:
			return n, f, err
		}
		n.doubt(f.History)
	}
}

// Changes implements index.Index. Only those that are not yet in the bucket remain.
func (j *Journal) Changes(ctx context.Context, name string, after uint64, limit int) ([]index.Change, error) {
	return j.redis.Changes(ctx, name, after, limit)
}

// Notices implements index.Index.
func (j *Journal) Notices() <-chan index.Notice { return j.notices }

// Ping implements index.Index. It also fails while no namespace could be served.
func (j *Journal) Ping(ctx context.Context) error {
	if err := cmp.Or(j.redis.Ping(ctx), j.refusal()); err != nil {
		return err
	}
	if inRedis, err := j.redis.StoredDeployment(ctx); err != nil || isForeign(inRedis, j.deployment) {
		return cmp.Or(err, foreign(inRedis, j.deployment))
	}
	if system := j.namespace(state.SystemNamespace); system.unrecoverable() {
		_, err := system.fence(ctx, true)
		return err
	}
	return nil
}

// Close ships what is left, as far as it can.
func (j *Journal) Close() error {
	j.stop()
	j.work.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), j.Timeout)
	defer cancel()
	for _, n := range j.all() {
		if f, _, behind := n.lag(); behind > 0 {
			if err := n.ship(ctx, f); err != nil {
				j.Logger.Warn("the journal is behind; the next frontend will ship the rest", "namespace", n.name, "error", err)
			}
		}
	}
	return j.redis.Close()
}
