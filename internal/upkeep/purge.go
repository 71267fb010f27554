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
