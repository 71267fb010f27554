package journal

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/segment"
)

// start says how a history began.
type start struct {
	History uint64 `json:"history"`
	// Parent's commits up to Base come before this history's, which are numbered from First.
	Parent uint64 `json:"parent"`
	Base   uint64 `json:"base"`
	First  uint64 `json:"first"`
	// Reloaded is set if Redis was rebuilt from the bucket, and not kept as it was.
	Reloaded bool `json:"reloaded,omitempty"`
}

// manifest is written last of a checkpoint.
type manifest struct {
	Parts int `json:"parts"`
	// Through is a commit after the end of the dump. Replay must reach it to give a true state.
	Through uint64 `json:"through"`
	// Entries counts the keys and extents that were dumped.
	Entries uint64 `json:"entries,omitempty"`
}

// lineage is the way through the bucket to a namespace's latest state.
type lineage struct {
	// starts run from the latest history back to that of the checkpoint, or to the first.
	starts     []start
	checkpoint *checkpointName
	// steps are in the order of replay.
	steps []step
	last  uint64
	// written is when the bucket last took something.
	written time.Time
}

// step is the commits to take from one object.
type step struct {
	entry    entryName
	from, to uint64
}

func latestStart(marks []listed[historyMark]) (history uint64) {
	for _, m := range marks {
		if m.name.kind == kindStart {
			history = max(history, m.name.history)
		}
	}
	return history
}

// trace reads the lineage that ends in a history.
func (n *namespace) trace(ctx context.Context, history uint64) (*lineage, error) {
	// Entries come first: what is pruned before they are listed has its checkpoint listed after.
	entries, err := list(ctx, n.Journal, entryDir(n.name), parseEntryName)
	if err != nil {
		return nil, err
	}
	checkpoints, err := list(ctx, n.Journal, checkpointDir(n.name), parseCheckpointName)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b listed[entryName]) int { return cmp.Compare(a.name.First, b.name.First) })
	l := new(lineage)
	for end := ^uint64(0); history != 0 && l.checkpoint == nil; {
		s, err := get(ctx, n.Journal, historyName(n.name, history, kindStart), fromJSON[start])
		if err != nil {
			return nil, err
		}
		after := s.First - 1
		if latest := latestCheckpoint(checkpoints, history); latest != nil {
			l.checkpoint, after = &latest.name, latest.name.From
			l.wrote(latest.Modified)
		}
		steps, last, err := l.cover(entries, history, after, end)
		if err != nil {
			return nil, fmt.Errorf("%w: the journal under %s %w", segment.ErrDamaged, entryDir(n.name), err)
		}
		if len(l.starts) == 0 {
			l.last = last
		}
		l.starts, l.steps = append(l.starts, s), append(steps, l.steps...)
		history, end = s.Parent, s.Base
	}
	return l, nil
}

func (l *lineage) wrote(at time.Time) {
	if at.After(l.written) {
		l.written = at
	}
}

func latestCheckpoint(all []listed[checkpointName], history uint64) (latest *listed[checkpointName]) {
	for i, c := range all {
		if c.name.Part == 0 && c.name.History == history && (latest == nil || latest.name.before(c.name)) {
			latest = &all[i]
		}
	}
	return latest
}

// cover finds a history's commits from after on, up to end or to the last that there is.
// Entries past end were shipped too late for the recovery that ended the history, and were never acknowledged.
func (l *lineage) cover(entries []listed[entryName], history, after, end uint64) (steps []step, last uint64, err error) {
	for _, e := range entries {
		switch {
		case e.name.History != history || e.name.Last <= after || after >= end:
			continue
		case e.name.First > after+1:
			return nil, 0, fmt.Errorf("lacks commits %d to %d of history %d", after+1, e.name.First-1, history)
		}
		steps = append(steps, step{e.name, after + 1, min(e.name.Last, end)})
		after = min(e.name.Last, end)
		l.wrote(e.Modified)
	}
	if end != ^uint64(0) && after < end {
		return nil, 0, fmt.Errorf("lacks commits %d to %d of history %d", after+1, end, history)
	}
	return steps, after, nil
}

// heldBy reports whether a Redis at that commit of that history has all that the bucket has.
func (l *lineage) heldBy(history, commit uint64) bool {
	for _, s := range l.starts {
		if s.History == history {
			return commit >= l.last
		}
		// A later history matters unless it only carried on and was cut short before its first commit.
		if s.Reloaded || s.Base != l.last {
			return false
		}
	}
	return false
}
