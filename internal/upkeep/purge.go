package upkeep

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// keyPage is how many keys one step deletes.
const keyPage = 512

// purge deletes the last traces of deleted streams, whose extents the survey has dropped.
func (p *pass) purge(ctx context.Context) error {
	for logs := range slices.Chunk(p.removed, keyPage) {
		var steps errgroup.Group
		steps.SetLimit(concurrentSteps)
		marks := make([]index.Op, len(logs))
		for i, log := range logs {
			marks[i] = index.Delete(state.RemovedKey(log))
			steps.Go(func() error { return p.deleteKeys(ctx, state.DependentPrefix(log), "") })
		}
		if err := steps.Wait(); err != nil {
			return err
		}
		if err := p.alter(segment.ID{}, marks); err != nil {
			return err
		}
	}
	return nil
}

// drainInline deletes the inline segments that the survey found unnamed, or that the compaction has emptied.
// Only the commit that stores one can name it, so none of them will be named again.
func (p *pass) drainInline(compacted *plan) error {
	moved := map[segment.ID]int{}
	for _, g := range compacted.groups {
		for i := range g {
			moved[g[i].segment]++
		}
	}
	var ops []index.Op
	for _, key := range p.inline {
		if id := state.ParseSegmentKey(key); p.segments[id].extents == moved[id] {
			ops = append(ops, index.Delete(key))
		}
	}
	for page := range slices.Chunk(ops, extentPage) {
		if err := p.alter(segment.ID{}, page); err != nil {
			return err
		}
	}
	return nil
}

// deleteKeys deletes the keys with a prefix that sort before end, or all of them if end is empty.
func (p *pass) deleteKeys(ctx context.Context, prefix, end string) error {
	// Most streams have nothing to delete, so the first look is at one key.
	for limit := 1; ; limit = keyPage {
		snapshot, err := p.State.Read(ctx, p.name, index.Query{Scans: []index.Scan{{Prefix: prefix, Limit: limit}}})
		if err != nil {
			return err
		}
		keys := slices.DeleteFunc(snapshot.Scans[0], func(key string) bool { return end != "" && key >= end })
		if len(keys) == 0 {
			return nil
		}
		err = p.State.Update(p.name, func(tx *state.Tx) error {
			for _, key := range keys {
				tx.Delete(key)
			}
			return nil
		})
		if err != nil || len(keys) < limit {
			return err
		}
	}
}

// scrub waits for a pass that has left no inline segment behind.
func (p *pass) scrub() error {
	if p.Scrub == nil || !p.unscrubbed || p.more {
		return nil
	}
	err := p.Scrub(p.name)
	p.unscrubbed = err != nil
	return err
}
