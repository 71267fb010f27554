package upkeep

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// errOvertaken ends a pass whose survey can no longer be acted on.
var errOvertaken = errors.New("another frontend's upkeep, or a recovery, came in between")

// pass is one look at one namespace.
type pass struct {
	*Keeper
	*notes
	namespace namespace.Registered
	name      string
	// began is for the pass's own timers. What may be destroyed goes by time, which was read then.
	began time.Time
	time  clock.Reading
	more  bool

	history uint64
	turn    []byte // what state.UpkeepKey held before the survey
	id      string // starts each value that this pass gives that key
	logs    map[uint64]*logFacts
	removed []uint64
	emptied map[segment.ID]bool // the segments that the survey took extents from
	inline  []string            // the keys of the inline segments that were there before the survey
}

func (p *pass) runIfNeeded(ctx context.Context) error {
	commit, err := p.State.Latest(ctx, p.name)
	if err != nil {
		return err
	}
	if soon := p.swept.Add(p.Grace / sweepsPerGrace); commit != p.commit && soon.Before(p.sweepDue) {
		p.sweepDue = soon
	}
	if p.began.Before(p.rested) {
		return nil
	}
	if commit != p.commit {
		p.changed = p.began
	} else if p.began.Before(p.due) && p.began.Before(p.sweepDue) {
		if p.began.Sub(p.changed) < watchAfter && p.began.Sub(p.folded) >= watchPause || !p.pruneDue.IsZero() && p.began.After(p.pruneDue) {
			return p.fold(ctx, false)
		}
		return nil
	}
	p.commit, p.due = commit, p.began.Add(idleRecheck)
	if p.progress.fallBehind(p.name); p.name == state.SystemNamespace {
		p.sweepDue, p.swept = p.began.Add(searchGraces*p.Grace), p.began
		err = p.fold(ctx, false)
	} else {
		err = p.run(ctx)
	}
	if err != nil {
		return err
	}
	if p.progress.finished.Add(1); !p.more {
		p.progress.drop(p.name)
	}
	return nil
}

func (p *pass) run(ctx context.Context) (err error) {
	drained, err := p.Log.Drain(ctx, p.namespace.Namespace)
	if err != nil {
		return err
	}
	if p.history, err = p.flush(ctx); err != nil {
		return err
	}
	if p.namespace.ReleasesFrom == 0 {
		if err := p.setReleasesFrom(p.time.Now + upgradeTime.Milliseconds()); err != nil {
			return err
		}
	}
	// Until a loss is salvaged, the segments that nothing names are the only copy.
	salvageErr := p.salvage(ctx)
	var sweep *sweep
	if (salvageErr == nil || errors.Is(salvageErr, errKept)) && !p.began.Before(p.sweepDue) {
		if sweep, err = p.beginSweep(ctx); err != nil {
			return err
		}
	}
	surveyBegan := time.Now()
	plan, err := p.survey(ctx)
	if err != nil {
		return err
	}
	if p.more = !drained || plan.cut || p.more; !p.more {
		p.rested = time.Now().Add(restFactor * time.Since(surveyBegan))
	}
	// What the survey saw must be beyond loss before anything is built on it or deleted for it.
	if err := p.fold(ctx, false); err != nil {
		return err
	}
	if err := p.confirm(ctx); err != nil {
		return err
	}
	p.unscrubbed = p.unscrubbed || len(p.removed) > 0
	if err := p.purge(ctx); err != nil {
		return err
	}
	if sweep != nil {
		if err := p.finishSweep(ctx, sweep); err != nil {
			return err
		}
	}
	p.markSparse(ctx, slices.Collect(maps.Keys(p.emptied)))
	// A compaction needs room, so what frees room does not wait for it to succeed.
	if p.Full != nil && p.Full() {
		plan.groups, p.more = nil, false
		p.dueBy(p.began)
	}
	compactErr := p.compact(ctx, plan)
	if compactErr != nil {
		plan.groups, p.more = nil, true
	}
	if err := p.drainInline(plan); err != nil {
		return err
	}
	if err := cmp.Or(compactErr, p.scrub(), salvageErr); err != nil {
		return err
	}
	if gone := p.namespace.Phase == namespace.Absent && sweep != nil && sweep.search != nil && sweep.search.left <= 0 && len(p.removed) == 0 && len(sweep.pending) == 0; !gone {
		return nil
	}
	// Nothing would prune the journal of a namespace that has been forgotten.
	if err := p.fold(ctx, true); err != nil || !p.pruneDue.IsZero() {
		p.sweepDue = p.pruneDue
		return err
	}
	if err := p.Log.Namespaces().Forget(p.namespace); !errors.Is(err, namespace.ErrMovedOn) {
		return err
	}
	return nil
}

func (p *pass) flush(ctx context.Context) (history uint64, err error) {
	if p.Journal == nil {
		return 0, nil
	}
	return p.Journal.Flush(ctx, p.name)
}

// confirm returns once all that the pass has seen is journaled.
func (p *pass) confirm(ctx context.Context) error {
	history, err := p.flush(ctx)
	if err == nil && history != p.history {
		return errOvertaken
	}
	return err
}

func (p *pass) fold(ctx context.Context, force bool) error {
	if p.Journal == nil {
		return nil
	}
	p.folded = p.began
	again, err := p.Journal.Fold(ctx, p.name, force)
	if p.pruneDue = (time.Time{}); again > 0 {
		p.pruneDue = time.Now().Add(again)
	}
	return err
}

// alter commits operations that rest on the survey, unless any other upkeep has altered extents since.
// made is when the segments that they name were made, if they name any.
func (p *pass) alter(made segment.ID, ops []index.Op) error {
	return p.inTurn(func(tx *state.Tx) error {
		tx.Names(uint64(made.Time().UnixMilli()))
		tx.Do(ops...)
		return nil
	})
}

// inTurn runs a rule unless another pass has run one since this survey began, and so ends all others.
func (p *pass) inTurn(rule state.Rule) error {
	next := []byte(p.id + rand.Text())
	return p.State.Update(p.name, func(tx *state.Tx) error {
		if last := tx.Get(state.UpkeepKey).Bytes(); !bytes.Equal(last, p.turn) && !bytes.HasPrefix(last, []byte(p.id)) {
			return errOvertaken
		}
		tx.Put(state.UpkeepKey, next)
		return rule(tx)
	})
}

// dueAt is dueBy for a time by the agreed clock, in Unix milliseconds.
func (p *pass) dueAt(millis int64) {
	p.dueBy(p.began.Add(time.Duration(min(millis-p.time.Earliest, idleRecheck.Milliseconds())) * time.Millisecond))
}

func (p *pass) dueBy(at time.Time) {
	if at.Before(p.due) {
		p.due = at
	}
}
