// Package upkeep keeps Redis and the bucket in proportion to what is live: it applies retention,
// compacts, frees what was deleted, sweeps the segments that commits have released, and folds the journal.
//
// Any frontend may do it. A lease saves it being done twice, but nothing depends on the lease: each
// step is guarded, bounded and can be repeated, so a frontend may die or pause at any point.
package upkeep

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// Leases share namespaces out among frontends.
type Leases interface {
	Hold(ctx context.Context, namespace string, life time.Duration) (bool, error)
}

// Keeper does one frontend's share of upkeep.
type Keeper struct {
	Log   *stream.Log
	State *state.Store
	Store segment.Store
	// Journal and Leases are nil where the index is a durable file with one user.
	Journal *journal.Journal
	Leases  Leases
	// Scrub, if set, removes what the index still holds of a namespace's deleted streams.
	Scrub func(namespaces ...string) error
	// Full, if set, reports whether a compaction would take the room that deletes need.
	Full func() bool
	// Troubles may be nil.
	Troubles *trouble.Board
	// Interval is the pause between passes. Grace is the age before which no segment is deleted.
	Interval, Grace time.Duration
	Logger          *slog.Logger

	notes    map[string]*notes
	progress progress
}

// notes are what one pass leaves for the next. Losing them only costs time.
type notes struct {
	// commit is where the namespace stood when the last pass began. Until that moves, or due comes, there is nothing to do.
	commit uint64
	due    time.Time
	// rested keeps surveys of a large namespace to a fraction of the time.
	rested time.Time

	// changed is when a pass last found that commit had moved, and folded when one last checked the journal.
	changed, folded time.Time
	// pruneDue is set while the journal has objects that are waiting to be pruned.
	pruneDue time.Time

	swept, sweepDue, searchDue, receiptsDue time.Time
	// alarmed is set if the last search found too many orphans, and unscrubbed if a stream has been freed since the last scrub.
	alarmed, unscrubbed bool
	// segments is what the last pass found named, and wasteful those of them that are worth rewriting.
	segments map[segment.ID]usage
	wasteful map[segment.ID]bool
	// damaged extents are left where they are, and tried again after a while.
	damaged map[extentID]time.Time
}

const (
	// restFactor is how many times longer than its survey took a namespace is then left alone.
	restFactor = 4
	// idleRecheck is the longest that a namespace goes without a pass.
	idleRecheck = time.Hour
	// For watchAfter past a namespace's last commit, each round still checks its journal, but no more often than watchPause.
	watchAfter, watchPause = 25 * time.Second, time.Second
	// minLease outlasts the pauses of a busy frontend.
	minLease = 2 * time.Second
)

// Run does upkeep until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	for pause := k.Interval; ; {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
		if pause = k.Interval; k.Round(ctx) {
			pause = 0
		}
	}
}

// Round gives each namespace a pass if it needs one, and reports whether any has a backlog.
func (k *Keeper) Round(ctx context.Context) (more bool) {
	seen := map[string]bool{state.SystemNamespace: true}
	k.tend(ctx, namespace.Registered{Namespace: namespace.Namespace{Name: state.SystemNamespace, Phase: namespace.Live}})
	for n, err := range k.Log.Namespaces().List(ctx, "", "") {
		if err != nil {
			k.report(ctx, "", err)
			return false
		}
		if seen[n.Name] = true; n.Err != nil {
			k.report(ctx, n.Name, n.Err)
		} else {
			more = k.tend(ctx, n) || more
		}
	}
	for name := range k.notes {
		if !seen[name] {
			k.forget(name)
		}
	}
	k.progress.keepOnly(seen)
	return more
}

// forget is for a namespace that is gone, or is now another frontend's.
func (k *Keeper) forget(name string) {
	delete(k.notes, name)
	k.Troubles.Set(trouble.Orphans, name, nil)
}

func (k *Keeper) tend(ctx context.Context, n namespace.Registered) (more bool) {
	if k.notes == nil {
		k.notes = map[string]*notes{}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if held, err := k.hold(ctx, n.Name); !held {
		if err == nil {
			k.forget(n.Name)
			k.progress.drop(n.Name)
		}
		k.report(ctx, n.Name, err)
		return false
	}
	if k.notes[n.Name] == nil {
		k.notes[n.Name] = &notes{damaged: map[extentID]time.Time{}}
	}
	p := &pass{Keeper: k, notes: k.notes[n.Name], namespace: n, name: n.Name, id: rand.Text(), began: time.Now(), time: k.State.Clock.Read()}
	if err := p.runIfNeeded(ctx); err != nil {
		p.due = p.began
		k.report(ctx, n.Name, err)
		return false
	}
	return p.more
}

// hold takes the lease, and keeps it up until ctx ends.
func (k *Keeper) hold(ctx context.Context, name string) (bool, error) {
	if k.Leases == nil {
		return true, nil
	}
	life := max(3*k.Interval, minLease)
	renew := func() (bool, error) {
		ctx, cancel := context.WithTimeout(ctx, k.State.Timeout())
		defer cancel()
		return k.Leases.Hold(ctx, name, life)
	}
	held, err := renew()
	if held {
		go func() {
			for ticker := time.NewTicker(life / 3); ; {
				select {
				case <-ticker.C:
					_, _ = renew() // if it is lost, the guards decide who goes on
				case <-ctx.Done():
					return
				}
			}
		}()
	}
	return held, err
}

func (k *Keeper) report(ctx context.Context, name string, err error) {
	level := slog.LevelWarn
	if errors.Is(err, errOvertaken) || errors.Is(err, errTooSoon) || errors.Is(err, state.ErrSwept) {
		level = slog.LevelDebug
	}
	if errors.Is(err, index.ErrDamaged) && k.Journal == nil {
		k.Troubles.Set(trouble.IndexDamaged, name, err)
	}
	if err != nil && ctx.Err() == nil {
		if level == slog.LevelWarn {
			k.progress.failed.Add(1)
			k.progress.fallBehind(name) // it may have failed before it could tell whether there was work
		}
		k.Logger.Log(ctx, level, "upkeep stopped short, and will try again", "namespace", name, "error", err)
	}
}
