// Package journal makes the bucket enough to rebuild Redis. It wraps the Redis index: it writes each
// namespace's commits to the bucket in slots (shipper.go), says which answers must wait for that, and
// recovers a namespace whose Redis may have gone back.
//
// A namespace lives through numbered histories. Each restart, failover or wipe of Redis ends one, so
// the journal has one commit of each number in a history, whoever writes it and however late.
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
	AckClass   Ack = "class"   // as AckJournal for standard streams, and as AckIndex for express ones
	// AckAuto is AckClass on a Redis that syncs every write and has never had a replica, and else AckJournal.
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
	// FlushInterval is the least time between two slots of a namespace.
	FlushInterval time.Duration
	// Keep is how long slots stay once a checkpoint has replaced them, in the histories that this frontend begins.
	// Zero, or more than MaxKeep, is that.
	Keep   time.Duration
	Logger *slog.Logger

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
	// conditional is set if the store has conditional writes.
	conditional bool
	pace        pace
	// trustsRedis is set while Redis is trusted with express commits, and replicated once AckAuto never will trust it.
	trustsRedis, replicated atomic.Bool
	inlineRoom              atomic.Int64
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
	j.Keep = min(cmp.Or(j.Keep, MaxKeep), MaxKeep)
	if err := j.probe(ctx); err != nil {
		return nil, err
	}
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
	j.logAck()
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

// waits says what the answers that rest on a state of Redis must wait for.
func (j *Journal) waits(namespace string, h index.Head, trusted bool) index.Waits {
	unshipped := func(p index.Point) index.Point {
		if p.Commit <= h.Shipped {
			return index.Point{}
		}
		return p
	}
	switch {
	// Keys and the secret that seals them are rarely written, and frontends keep them for long.
	case !trusted || namespace == state.SystemNamespace || !j.AcksEarly():
		return index.Waits{Standard: unshipped(h.Last), Express: unshipped(h.Last), Settled: h.Settled}
	case j.Ack == AckIndex:
		return index.Waits{}
	}
	return index.Waits{Standard: unshipped(h.Awaited), Settled: h.Settled}
}

// Commit implements index.Index.
func (j *Journal) Commit(ctx context.Context, name string, txns []index.Txn) (result index.Result, err error) {
	_, _, err = j.within(ctx, name, true, func(n *namespace, f index.Fence) (err error) {
		if n.backlog() > maxBacklog {
			if f, err = n.catchUp(ctx, f); err != nil {
				return err
			}
		}
		var head index.Head
		if result, head, err = j.redis.CommitIn(ctx, name, f, txns); errors.Is(err, index.ErrDamaged) {
			n.condemn(f.History, err)
			return errors.New(err.Error()) // the commit may have been made, so it is not one to repeat
		} else if err != nil {
			return err
		}
		size, writers := 0, 0
		for i, txn := range txns {
			if size, writers = size+txn.Size(), writers+1+txn.Riders; result.Outcomes[i].Status == index.Full {
				j.noteFull()
			}
		}
		result.Waits = j.waits(name, head, n.sawHead(head, size))
		if head.Last.Commit > head.Shipped {
			n.currentShipper().expect(head.Last.Commit, writers)
			return nil
		}
		return n.checkQuiet(ctx, f.History) // it changed nothing, and so may be repeated
	})
	if err != nil {
		return index.Result{}, err
	}
	return result, nil
}

// Read implements index.Index.
func (j *Journal) Read(ctx context.Context, name string, q index.Query) (s index.Snapshot, err error) {
	_, _, err = j.within(ctx, name, false, func(n *namespace, f index.Fence) (err error) {
		check := n.checkQuiet
		if q.Verified {
			check = n.checkFence
		}
		if err := check(ctx, f.History); err != nil {
			return err
		}
		var head index.Head
		if s, head, err = j.redis.ReadIn(ctx, name, f, q); err == nil {
			s.Waits = j.waits(name, head, n.sawHead(head, 0))
		}
		return err
	})
	if errors.Is(err, errAbsent) {
		return q.Nothing(), nil
	}
	return s, err
}

// Await implements index.Index.
func (j *Journal) Await(ctx context.Context, name string, p index.Point) error {
	if p == (index.Point{}) {
		return nil
	}
	n := j.existing(name)
	if n == nil {
		return index.ErrStale
	}
	return n.await(ctx, p)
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
	_, _, err = j.within(ctx, name, false, func(n *namespace, f index.Fence) (err error) {
		if flushed, err = n.catchUp(ctx, f); err != nil {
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
			if _, err := n.catchUp(ctx, f); err != nil {
				j.Logger.Warn("the journal is behind; the next frontend will ship the rest", "namespace", n.name, "error", err)
			}
		}
		// Other frontends may be waiting for its slots.
		if s := n.currentShipper(); s != nil {
			s.finish(ctx)
		}
	}
	return j.redis.Close()
}
