package upkeep

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// extentPage is how many extents one read takes, and so the most that one commit drops.
	extentPage = 2048
	// maxRemovals is how many deleted streams one pass frees.
	maxRemovals = 1 << 15
	// maxInline is how many inline segments one pass frees.
	maxInline = 1 << 16
	// concurrentSteps lets the steps of many streams share commits.
	concurrentSteps = 256
)

// logFacts are kept only for the logs that have any, so that a survey of plain streams holds nothing.
type logFacts struct {
	// Records before freed are dead, except for those from keepFrom to keepTo, which forks inherit.
	freed, keepFrom, keepTo uint64
	// Retention acts on whole extents, so compaction must not make them too coarse.
	age, size int64
}

func (f *logFacts) inherited(e *index.Extent) bool { return e.First < f.keepTo && e.End() > f.keepFrom }

func (f *logFacts) dead(e *index.Extent) bool {
	return f != nil && e.End() <= f.freed && !f.inherited(e)
}

func (p *pass) facts(log uint64) *logFacts {
	if p.logs[log] == nil {
		p.logs[log] = &logFacts{keepFrom: math.MaxUint64}
	}
	return p.logs[log]
}

// survey applies retention, drops dead extents, notes what each segment is used for, and plans a compaction.
func (p *pass) survey(ctx context.Context) (*plan, error) {
	snapshot, err := p.State.Read(ctx, p.name, index.Query{
		Keys: []string{state.UpkeepKey}, Scans: []index.Scan{{Prefix: state.RemovedPrefix, Limit: maxRemovals}, {Prefix: state.InlinePrefix, Limit: maxInline}},
	})
	if err != nil {
		return nil, err
	}
	p.turn, p.logs = p.State.Learn(p.name, state.UpkeepKey, snapshot.Values[0]).Bytes(), map[uint64]*logFacts{}
	for _, key := range snapshot.Scans[0] {
		log := binary.BigEndian.Uint64([]byte(key[len(state.RemovedPrefix):]))
		p.removed, p.facts(log).freed = append(p.removed, log), math.MaxUint64
	}
	p.inline = snapshot.Scans[1]
	p.more = len(p.removed) == maxRemovals || len(p.inline) == maxInline
	if err := p.surveyStreams(ctx); err != nil {
		return nil, err
	}
	return p.surveyExtents(ctx)
}

// surveyStreams may miss a fork that is created meanwhile. That inherits nothing before the Freed
// of its source, and only what was Freed before this survey began is taken for dead: Freed rises
// only in turn, so if another pass raises it meanwhile, this one can alter nothing.
func (p *pass) surveyStreams(ctx context.Context) error {
	withReceipts := !p.began.Before(p.receiptsDue)
	for views, err := range p.Log.Survey(ctx, p.name) {
		if err != nil {
			return err
		}
		for _, v := range views {
			if v.Freed > 0 || v.RetentionAge > 0 || v.RetentionBytes > 0 {
				f := p.facts(v.Number)
				f.freed, f.age, f.size = v.Freed, v.RetentionAge, v.RetentionBytes
			}
			v.Inherited(func(log, from, to uint64) {
				f := p.facts(log)
				f.keepFrom, f.keepTo = min(f.keepFrom, from), max(f.keepTo, to)
			})
		}
		if err := p.retire(ctx, views, withReceipts); err != nil {
			return err
		}
	}
	if withReceipts {
		p.receiptsDue = p.began.Add(idleRecheck)
	}
	return nil
}

func (p *pass) retire(ctx context.Context, views []*stream.View, withReceipts bool) error {
	var (
		steps errgroup.Group
		mu    sync.Mutex
	)
	steps.SetLimit(concurrentSteps)
	// After a recovery, the positions in a view that was not journaled could be those of other records.
	confirm := sync.OnceValue(func() error { return p.confirm(ctx) })
	update := func(rule state.Rule) error {
		if err := confirm(); err != nil {
			return err
		}
		return p.inTurn(rule)
	}
	for _, v := range views {
		if withReceipts {
			steps.Go(func() error {
				return p.deleteKeys(ctx, state.ReceiptPrefix(v.Number), p.Log.FirstLiveReceipt(v.Number))
			})
		}
		if v.NeedsRetiring() {
			steps.Go(func() error {
				due, err := v.Retire(ctx, update)
				mu.Lock()
				defer mu.Unlock()
				p.dueAt(due)
				return err
			})
		}
	}
	return steps.Wait()
}

// usage is what the index names of one segment.
type usage struct {
	headSize, extents int
	// raw is about what those records take in blocks.
	raw float64
	// damaged is set if the segment must stay for an extent that cannot be copied.
	damaged bool
}

// storedOverhead is what a record's time and lengths take in a block, or a little more.
const storedOverhead = 14

func (p *pass) surveyExtents(ctx context.Context) (*plan, error) {
	segments, plan := map[segment.ID]usage{}, newPlan()
	p.emptied = map[segment.ID]bool{}
	// A recovery could undo a delete or trim that is not journaled, and the records would be wanted again.
	confirm := sync.OnceValue(func() error { return p.confirm(ctx) })
	for at := (index.ExtentRange{Limit: extentPage, Onward: true}); ; {
		snapshot, err := p.State.Read(ctx, p.name, index.Query{Extents: []index.ExtentRange{at}})
		if err != nil {
			return nil, err
		}
		var drops drops
		emptied := map[segment.ID]bool{}
		for i := range snapshot.Extents[0] {
			e := &snapshot.Extents[0][i]
			at.Log, at.Seq = e.Log, e.End()
			facts := p.logs[e.Log]
			l, err := segment.DecodeLocator(e.Locator)
			if facts.dead(e) {
				drops.add(e)
				emptied[l.Segment] = true
				continue
			} else if segment.IsGap(e.Locator) {
				continue
			}
			// Without the locator there is no telling which segment must be kept, so nothing may be swept.
			if err != nil {
				return nil, fmt.Errorf("extent at %d of log %d: %w", e.First, e.Log, err)
			}
			raw, u := float64(e.Bytes+storedOverhead*e.Count), segments[l.Segment]
			damaged := !p.began.After(p.damaged[extentID{e.Log, e.End()}])
			segments[l.Segment] = usage{l.HeadSize, u.extents + 1, u.raw + raw, u.damaged || damaged}
			if !damaged {
				m, rests := newMember(e, l, facts, p.wasteful[l.Segment]), int64(e.Arrived)+restIntervals*p.Interval.Milliseconds()
				if m.rested = p.time.Earliest > rests; !m.rested && e.First > 0 {
					p.dueAt(rests + 1)
				}
				plan.add(m)
			}
		}
		if len(drops) > 0 {
			if err := confirm(); err != nil {
				return nil, err
			}
			if err := p.alter(segment.ID{}, append(drops.ops(), releases(emptied)...)); err != nil {
				return nil, err
			}
			maps.Copy(p.emptied, emptied)
		}
		if len(snapshot.Extents[0]) < extentPage {
			break
		}
	}
	plan.finish()
	p.segments = segments
	p.markSmall(len(plan.groups) > 0)
	return plan, nil
}

// drops are ranges of consecutive extents.
type drops []struct{ log, from, to uint64 }

func (d *drops) add(e *index.Extent) {
	if last := len(*d) - 1; last >= 0 && (*d)[last].log == e.Log && (*d)[last].to == e.First {
		(*d)[last].to = e.End()
	} else {
		*d = append(*d, struct{ log, from, to uint64 }{e.Log, e.First, e.End()})
	}
}

func (d drops) ops() (ops []index.Op) {
	for _, r := range d {
		ops = append(ops, index.DropExtents(r.log, r.from, r.to))
	}
	return ops
}
