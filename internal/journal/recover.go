package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

const lastEntryCommits = 512

// remedy is how a recovery makes Redis and the bucket agree. It takes the state from whichever of them is whole:
//
//	Redis                    journal     what is done
//	whole and up to date     whole       nothing: Redis is kept
//	whole and up to date     flawed      dump: a checkpoint of Redis stands in for the journal
//	behind, partial, empty   whole       reload
//	behind, partial, empty   flawed      nothing can be: the namespace waits for a repair
//
// A Redis of version 1 cannot show that it is whole, and lacks checksums. So it is always reloaded,
// from its own dump if the journal is flawed.
type remedy struct {
	lineage      *lineage
	dump, reload bool
	// unshipped has the changes that only Redis has, if it is to be reloaded.
	unshipped [][]byte
	// complete is set if no commit is lost that this Redis had, and wasOpen if it had not restarted.
	complete, wasOpen bool
	// These say what was found wrong.
	indexFlaw, journalFlaw error
}

// recover begins a new history. Interrupted at any point, it leaves the namespace closed and the bucket as good as before.
// seen is the standing from before the lease.
func (n *namespace) recover(ctx context.Context, lease *index.Recovery, seen index.Standing, k knowledge) (index.Standing, error) {
	began := time.Now()
	had, err := n.standingIn(ctx, lease.Fence())
	if err != nil {
		return had, err
	}
	// A claim leaves objects behind and ends the history, so a recovery that is likely to fail must do so before it.
	if n.failures > 0 {
		_, err = n.weigh(ctx, lease, had, k, true)
	} else {
		err = n.checkMarks(ctx, had)
	}
	if err != nil {
		return had, err
	}
	history, err := n.claim(ctx, lease, had.History)
	if err != nil {
		return had, err
	}
	var r *remedy
	for sealed := false; !sealed; {
		if r, err = n.weigh(ctx, lease, had, k, had.Entries > 0); err == nil {
			sealed, err = n.seal(ctx, r.lineage, history)
		}
		if err != nil {
			return had, err
		}
	}
	r.wasOpen = seen.Open
	var mark *index.Write
	if n.mayHaveLost(r) {
		if mark, err = n.lossMark(history, r.lineage, n.Clock.Now()); err != nil {
			return had, err
		}
	}
	if len(r.unshipped) > 0 {
		if err := n.shipLast(ctx, r); err != nil {
			return had, err
		}
	}
	s := start{History: history, Parent: r.lineage.head(), Base: r.lineage.last, Reloaded: r.reload}
	if r.dump {
		s.Base, s.Stamp, s.Dumped, s.Reloaded = had.Commit, had.Stamp, true, false
		if err := n.dump(ctx, lease, had, history); err != nil {
			return had, err
		}
	}
	if r.dump && r.reload {
		// The dump must count before Redis is wiped.
		s.Version, s.First = Version, s.Base+1
		if err := n.putStart(ctx, s); err != nil {
			return had, err
		}
		if r.journalFlaw != nil {
			n.noteMended(r.journalFlaw)
		}
		return n.recover(ctx, lease, seen, k)
	}
	now, err := n.begin(ctx, lease, s, r.lineage, mark)
	if err == nil {
		n.report(r, s, had, mark != nil, time.Since(began))
	}
	return now, err
}

func (n *namespace) checkMarks(ctx context.Context, had index.Standing) error {
	if had.History == 0 {
		return nil
	}
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err != nil {
		return err
	}
	return n.checkFit(had, latestStart(marks), marks)
}

// shipLast ends the journal with the commits that only Redis has, so that they outlive the wipe whatever follows.
func (n *namespace) shipLast(ctx context.Context, r *remedy) error {
	l := r.lineage
	for changes := range slices.Chunk(r.unshipped, lastEntryCommits) {
		last := step{from: l.last + 1, to: l.last + uint64(len(changes))}
		last.entry.name = rangeName(l.head(), last.from, last.to)
		last.entry.Name = last.entry.name.in(n.name)
		if err := n.put(ctx, last.entry.Name, joinChanges(changes)); err != nil {
			return err
		}
		l.steps, l.last = append(l.steps, last), last.to
	}
	return nil
}

// dump writes what Redis has, under the lease, as the checkpoint that a history begins with.
func (n *namespace) dump(ctx context.Context, lease *index.Recovery, had index.Standing, history uint64) error {
	err := n.putCheckpoint(ctx, history, had.Commit, had.Lamport, n.redis.Dump(ctx, n.name, lease.Fence(), n.Timeout, nil))
	if errors.Is(err, index.ErrDamaged) {
		n.undumpable, n.dumpFlaw = had.Fence(), err
		return errRaced // to weigh it again
	} else if err != nil {
		return err
	}
	if now, err := n.standing(ctx); err != nil || now.Fence() != had.Fence() || now.Flaw != "" || now.Server != had.Server {
		return cmp.Or(err, errRaced)
	}
	return nil
}

// begin starts the history s, in Redis as it is or reloaded from source. A mark is its first write.
func (n *namespace) begin(ctx context.Context, lease *index.Recovery, s start, source *lineage, mark *index.Write) (index.Standing, error) {
	s.Version, s.First = Version, s.Base+1
	shipped := s.Base
	if s.Reloaded {
		s.First = s.Base + commitJump
		first := index.Change{Commit: s.First}
		if shipped = s.First; mark != nil {
			first.Writes, mark = []index.Write{*mark}, nil
		}
		// It is written last, and so is the witness in the tally.
		first.Writes = append(first.Writes, index.Write{Kind: index.WritePut, Key: []byte(state.ReloadKey), Value: fmt.Append(nil, s.History)})
		if err := n.reload(ctx, lease, source, s.History, first); err != nil {
			return index.Standing{}, err
		}
	}
	if err := n.putStart(ctx, s); err != nil {
		return index.Standing{}, err
	}
	// A later recovery has either seen this start, or is seen here.
	step, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	if err := n.checkFence(step, s.History); err != nil {
		return index.Standing{}, err
	}
	if err := lease.Open(step, s.History, shipped, mark); err != nil {
		return index.Standing{}, err
	}
	now, err := n.standing(ctx)
	if err == nil && now.Token != lease.Token {
		return now, errRaced
	}
	return now, err
}

// weigh chooses the remedy, and changes no state. With prove it reads all of the journal before it chooses to
// reload, so that a Redis which holds something is not wiped for a journal that turns out to be damaged.
func (n *namespace) weigh(ctx context.Context, lease *index.Recovery, had index.Standing, k knowledge, prove bool) (*remedy, error) {
	l, err := n.trace(ctx, had)
	if err != nil {
		return nil, err
	}
	r := &remedy{lineage: l}
	switch {
	case had.Flaw != "":
		r.indexFlaw = errors.New(had.Flaw)
	case had.Fence() == n.undumpable && n.dumpFlaw != nil:
		r.indexFlaw = n.dumpFlaw
	case had.Token == k.known.Token:
		r.indexFlaw = k.damage
	}
	if l.head() == 0 {
		if r.reload = r.indexFlaw != nil; had.Commit > 0 {
			return nil, fmt.Errorf("%w: Redis has commits of a namespace that the bucket does not know", errMismatch)
		}
		return r, n.checkUnused(ctx, l)
	}
	if end := l.endOf(had.History); end != 0 && had.Shipped > end {
		return nil, fmt.Errorf("%w: Redis has journaled commit %d of history %d, which the bucket ended at %d; "+
			"check --redis-url, or empty Redis to accept the bucket as it is", errMismatch, had.Shipped, had.History, end)
	}
	l.require(n.name, had.History, had.Shipped)
	if k.known.History == l.head() && k.known.Shipped > l.last && had.Commit < k.known.Shipped {
		// Or a restart would forget the loss, and a repair would not see it.
		if err := n.putJSON(ctx, reachedName(n.name, l.head(), k.known.Shipped), struct{}{}); err != nil {
			return nil, err
		}
	}
	l.require(n.name, k.known.History, k.known.Shipped)
	current := l.heldBy(had)
	whole := current && r.indexFlaw == nil
	r.journalFlaw, r.reload = l.flaw(), !whole || had.Version < index.Version
	r.complete = current && (k.known.History != had.History || k.known.Seen <= had.Commit) && k.known.History <= had.History
	if r.reload && prove && r.journalFlaw == nil {
		flaws, err := n.flaws(ctx, l, map[segment.Object]bool{})
		if err != nil {
			return nil, err
		}
		r.journalFlaw = errors.Join(flaws...)
	}
	if r.journalFlaw != nil && !whole {
		return nil, r.journalFlaw
	}
	if r.dump = r.journalFlaw != nil; r.dump || !current {
		return r, nil
	}
	err = n.readUnshipped(ctx, lease, had, r)
	if errors.Is(err, index.ErrDamaged) {
		r.indexFlaw = cmp.Or(r.indexFlaw, err)
	} else if err != nil || len(r.unshipped) == 0 || had.History == l.head() {
		return r, err
	}
	// The change log is damaged, or is of a history to which nothing may be added.
	if r.dump, r.complete = whole, r.complete && whole; whole || had.History != l.head() {
		r.unshipped = nil
	}
	return r, nil
}

// readUnshipped checks that Redis's change log goes on where the journal ends, and keeps it for a reload.
func (n *namespace) readUnshipped(ctx context.Context, lease *index.Recovery, had index.Standing, r *remedy) error {
	f := lease.Fence()
	f.Seen = had.Commit
	for after := r.lineage.last; after < had.Commit; {
		step, cancel := context.WithTimeout(ctx, n.Timeout)
		_, changes, err := n.redis.Unshipped(step, n.name, f, after)
		if cancel(); err != nil {
			return err
		} else if len(changes) == 0 {
			return errRaced
		}
		if after += uint64(len(changes)); r.reload {
			r.unshipped = append(r.unshipped, changes...)
		}
	}
	return nil
}

// checkUnused keeps a namespace that has lost both Redis and its journal from starting empty.
func (n *namespace) checkUnused(ctx context.Context, l *lineage) error {
	if len(l.checkpoints) > 0 {
		return fmt.Errorf("%w: the bucket has a checkpoint, %s, but no history", segment.ErrDamaged, l.checkpoints[0].Name)
	}
	for object, err := range segment.ListWithin(ctx, n.store, segment.ObjectPrefix(n.name), n.Timeout) {
		return cmp.Or(err, fmt.Errorf("%w: the bucket has segments, such as %s, but no journal", segment.ErrDamaged, object.Name))
	}
	return nil
}

func (n *namespace) report(r *remedy, s start, had index.Standing, marked bool, took time.Duration) {
	if r.indexFlaw != nil {
		n.Troubles.SetFor(trouble.IndexDamaged, n.name, fmt.Errorf("a part of the index in Redis was lost or damaged, and has been made good: %w", r.indexFlaw), trouble.Mended)
	}
	if r.journalFlaw != nil {
		n.noteMended(r.journalFlaw)
	}
	var consequence string
	if marked {
		consequence = "; commits acknowledged under --ack index that Redis lost before they were journaled are gone, " +
			"and their uploaded records will appear in the stream lost+found"
	} else if !r.complete && n.trustsRedis.Load() {
		consequence = "; express appends that Redis lost before they were journaled are gone"
	}
	log := n.Logger.With("namespace", n.name, "history", s.History, "redis_commit", had.Commit, "bucket_commit", r.lineage.last, "took", took)
	switch {
	case s.Parent == 0:
	case had.Version < index.Version && r.complete:
		log.Info(fmt.Sprintf("upgraded the namespace to version %d%s", index.Version, consequence))
	case s.Reloaded:
		log.Warn("recovered Redis from the bucket" + consequence)
	case marked:
		log.Warn("Redis has restarted or failed over, and has all that the bucket has" + consequence)
	default:
		log.Info("Redis has restarted or failed over, and has all that the bucket has")
	}
}
