package journal

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// manifest is written last of a checkpoint.
type manifest struct {
	Parts int `json:"parts"`
	// Through is a commit after the end of the dump. Replay must reach it to give a true state.
	Through uint64 `json:"through"`
	// Slot is the one that ends with the commit after which the dump began, and Stamp is that commit's.
	Slot  uint64 `json:"slot,omitempty"`
	Stamp uint64 `json:"stamp,omitempty"`
	// Entries counts the keys and extents that were dumped.
	Entries uint64 `json:"entries,omitempty"`
}

// lineage is the way through the bucket to a namespace's latest state. What is missing on that way
// is in it too, as steps that have a flaw, so that Redis can stand in for it or a repair go round it.
type lineage struct {
	// starts run from the latest history back to that of the checkpoint, or to the first.
	starts []start
	// checkpoint is zero if there is none.
	checkpoint listed[checkpointName]
	manifest   manifest
	// parts are those of the checkpoint, and steps the commits after it, each in the order of replay.
	parts, steps []step
	last         uint64
	chains       map[uint64]*chain // by history
	// written is when the bucket last took something.
	written time.Time
	// blemishes are faults in objects that a recovery can do without.
	blemishes []error

	// These are all that was listed.
	marks       []listed[historyMark]
	entries     []listed[entryName]
	checkpoints []listed[checkpointName]
}

// step is the commits to take from one object, or a part of a checkpoint.
type step struct {
	entry    listed[entryName]
	from, to uint64
	isPart   bool
	flaw     error
}

// endless stands for the last commit of the latest history.
const endless = math.MaxUint64

func (l *lineage) pieces() []step { return slices.Concat(l.parts, l.steps) }

// head is the latest history that has begun, or zero.
func (l *lineage) head() uint64 {
	if len(l.starts) == 0 {
		return 0
	}
	return l.starts[0].History
}

// flaw is the first that the listings show. Reading the objects may find others.
func (l *lineage) flaw() error {
	for _, s := range l.pieces() {
		if s.flaw != nil {
			return s.flaw
		}
	}
	return nil
}

func lacks(namespace, format string, args ...any) error {
	return fmt.Errorf("%w: the journal under %s %s", segment.ErrDamaged, entryDir(namespace), fmt.Sprintf(format, args...))
}

// require adds a flaw if a commit that is known to have been journaled is past the end.
func (l *lineage) require(namespace string, history, commit uint64) {
	if history == l.head() && commit > l.last {
		flaw := lacks(namespace, "ends at commit %d of history %d, and has had commit %d", l.last, history, commit)
		l.steps, l.last = append(l.steps, step{from: l.last + 1, to: commit, flaw: flaw}), commit
	}
}

// trace reads the lineage of the latest history. had is where Redis has the namespace, which must fit the bucket.
func (n *namespace) trace(ctx context.Context, had index.Standing) (l *lineage, err error) {
	l = &lineage{chains: map[uint64]*chain{}}
	// Entries come first: what is pruned before they are listed has its checkpoint listed after.
	if l.entries, err = list(ctx, n.Journal, entryDir(n.name), parseEntryName); err != nil {
		return nil, err
	}
	if l.checkpoints, err = list(ctx, n.Journal, checkpointDir(n.name), parseCheckpointName); err != nil {
		return nil, err
	}
	if l.marks, err = list(ctx, n.Journal, historyDir(n.name), parseHistoryName); err != nil {
		return nil, err
	}
	sortEntries(l.entries)
	head := max(latestStart(l.marks), latestWritten(l.entries))
	if err := n.checkFit(had, head, l.marks); err != nil {
		return nil, err
	}
	for history, end := max(head, had.History), uint64(endless); history != 0; {
		s, done, err := n.traceHistory(ctx, l, history, end, had)
		if err != nil {
			return nil, err
		} else if done {
			break
		}
		history, end = s.Parent, s.Base
	}
	l.require(n.name, l.head(), l.manifest.Through)
	for _, c := range l.checkpoints {
		l.require(n.name, c.name.History, c.name.From) // its manifest may be lost, and the entries before it pruned
	}
	for _, m := range l.marks {
		l.require(n.name, m.name.history, m.name.reached())
	}
	return l, nil
}

// latestWritten is the latest history that has had commits, whether or not its start is there.
// A reload that was cut short leaves a single entry with a number of its own kind, which does not count.
func latestWritten(entries []listed[entryName]) (history uint64) {
	counts := map[uint64]int{}
	for _, e := range entries {
		if counts[e.name.History]++; counts[e.name.History] > 1 || e.name.Slot > 0 || e.name.First != e.name.Last || e.name.First < commitJump {
			history = max(history, e.name.History)
		}
	}
	return history
}

// traceHistory puts one history's commits up to end before those of the lineage.
func (n *namespace) traceHistory(ctx context.Context, l *lineage, history, end uint64, had index.Standing) (s start, done bool, err error) {
	s, blemishes, startErr := n.readStart(ctx, history, l.marks)
	// A later release must not be taken for damage, or its history would be replaced.
	if startErr != nil && (!isFlaw(startErr) || errors.Is(startErr, segment.ErrNewerFormat)) {
		return s, false, startErr
	} else if l.blemishes = append(l.blemishes, blemishes...); startErr != nil {
		s = l.guessStart(history)
	}
	after := s.First - 1
	if done, err = n.traceCheckpoint(ctx, l, s); err != nil {
		return s, false, err
	} else if done {
		after = l.checkpoint.name.From
	}
	var from, known index.SlotEnd
	if done && l.manifest.Parts > 0 {
		from = index.SlotEnd{Number: l.manifest.Slot, Last: after, Stamp: l.manifest.Stamp}
	} else if done {
		from = beforeFirst(l.entries, history, after)
	}
	if had.History == history {
		known = had.Done
	}
	c, err := n.follow(ctx, l.entries, history, from, known, end)
	if err != nil {
		return s, false, err
	}
	l.chains[history] = c
	steps, last := l.cover(n.name, withChain(l.entries, history, c), history, after, end)
	if done && startErr != nil {
		l.blemishes = append(l.blemishes, startErr)
	} else if startErr != nil {
		steps = slices.Insert(steps, 0, step{from: s.First, to: after, flaw: startErr})
	}
	if l.starts, l.steps = append(l.starts, s), append(steps, l.steps...); len(l.starts) == 1 {
		if l.last = last; s.Reloaded && !s.Dumped {
			l.require(n.name, history, s.First)
		}
		l.require(n.name, history, c.shipped)
	}
	return s, done, nil
}

// guessStart goes by the names of the objects that are left.
func (l *lineage) guessStart(history uint64) start {
	s := start{History: history, Version: Version}
	for _, e := range l.entries {
		if e.name.History == history && s.First == 0 {
			s.First = e.name.First
		} else if e.name.History < history {
			s.Parent = max(s.Parent, e.name.History)
		}
	}
	for _, c := range l.checkpoints {
		if c.name.History < history {
			s.Parent = max(s.Parent, c.name.History)
		}
	}
	if s.First = max(s.First, 1); s.Parent != 0 {
		s.Base = endless
	}
	return s
}

// traceCheckpoint reports whether the history has a checkpoint, or should have one.
func (n *namespace) traceCheckpoint(ctx context.Context, l *lineage, s start) (found bool, err error) {
	var latest, latestPart listed[checkpointName]
	for _, c := range l.checkpoints {
		if c.name.History != s.History {
			continue
		}
		newer := latest.name.before(c.name) || !c.name.before(latest.name) && c.Modified.After(latest.Modified)
		if c.name.Part == 0 && newer {
			latest = c
		} else if c.name.Part > 0 && latestPart.name.before(c.name) {
			latestPart = c
		}
	}
	var flaw error
	switch name := latestPart.name; {
	case latest.Name != "":
		if l.manifest, flaw = get(ctx, n.Journal, latest.Name, fromJSON[manifest]); flaw != nil && !isFlaw(flaw) {
			return false, flaw
		}
	case latestPart.Name != "" && (s.Dumped || l.prunedBefore(s, name.From)):
		name.Part = 0
		latest.name, flaw = name, fmt.Errorf("object %s: %w", name.in(n.name), segment.ErrMissing)
	case s.Dumped:
		latest.name = checkpointName{History: s.History, From: s.Base}
		flaw = fmt.Errorf("object %s: %w: history %d began with a checkpoint", checkpointDir(n.name), segment.ErrMissing, s.History)
	default:
		return false, nil
	}
	parts := l.manifest.Parts
	if l.checkpoint = latest; flaw != nil {
		l.parts = append(l.parts, step{isPart: true, flaw: flaw})
		for _, c := range l.checkpoints {
			if c.name.ID == latest.name.ID {
				parts = max(parts, c.name.Part)
			}
		}
	}
	l.wrote(latest.Modified)
	l.useCheckpoint(n.name, latest.name, parts)
	return true, nil
}

// prunedBefore tells a checkpoint that has lost its manifest from one that was never finished, and so replaced nothing.
func (l *lineage) prunedBefore(s start, commit uint64) bool {
	// By their names alone, slots end where the next in number begins.
	entries := slices.DeleteFunc(slices.Clone(l.entries), func(e listed[entryName]) bool { return e.name.History != s.History })
	for i := range entries {
		if e := &entries[i].name; e.Slot > 0 && i+1 == len(entries) {
			e.Last = endless
		} else if e.Slot > 0 && entries[i+1].name.Slot <= e.Slot+1 {
			e.Last = max(entries[i+1].name.First-1, e.First)
		}
	}
	steps, _ := l.cover("", entries, s.History, s.First-1, commit)
	broken := slices.ContainsFunc(steps, func(s step) bool { return s.flaw != nil })
	return broken || s.Base > 0 && !slices.ContainsFunc(l.entries, func(e listed[entryName]) bool { return e.name.History < s.History }) &&
		!slices.ContainsFunc(l.checkpoints, func(c listed[checkpointName]) bool { return c.name.History < s.History })
}

func (l *lineage) useCheckpoint(namespace string, name checkpointName, parts int) {
	for name.Part = 1; name.Part <= parts; name.Part++ {
		part := step{isPart: true}
		part.entry.Name = name.in(namespace)
		if i := slices.IndexFunc(l.checkpoints, func(c listed[checkpointName]) bool { return c.name == name }); i >= 0 {
			part.entry.Object = l.checkpoints[i].Object
		}
		l.parts = append(l.parts, part)
	}
}

func (l *lineage) wrote(at time.Time) {
	if at.After(l.written) {
		l.written = at
	}
}

// cover finds a history's commits from after on, up to end or to the last that there is.
// Entries past end were shipped too late for the recovery that ended the history, and were never acknowledged.
func (l *lineage) cover(namespace string, entries []listed[entryName], history, after, end uint64) (steps []step, last uint64) {
	gap := func(to uint64) {
		steps, after = append(steps, step{from: after + 1, to: to, flaw: lacks(namespace, "lacks commits %d to %d of history %d", after+1, to, history)}), to
	}
	for _, e := range entries {
		if e.name.Last <= after || after >= end || e.name.First > end {
			continue
		} else if e.name.First > after+1 {
			gap(e.name.First - 1)
		}
		steps = append(steps, step{entry: e, from: after + 1, to: min(e.name.Last, end)})
		after = min(e.name.Last, end)
		l.wrote(e.Modified)
	}
	if end != endless && after < end {
		gap(end)
	}
	return steps, after
}

// heldBy reports whether a Redis has all that the bucket has.
func (l *lineage) heldBy(had index.Standing) bool {
	for _, s := range l.starts {
		if s.History == had.History {
			return had.Commit >= l.last && l.chains[s.History].heldBy(had, l.last)
		}
		// A later history matters unless it only carried on and was cut short before its first commit.
		if s.Reloaded || s.Base != l.last {
			return false
		}
		if s.Dumped {
			return s.Parent == had.History && had.Commit == l.last && had.Stamp == s.Stamp
		}
	}
	return false
}

// endOf is the last commit of a history that counts. It is zero for one that is not in the lineage.
func (l *lineage) endOf(history uint64) uint64 {
	end := uint64(endless)
	for _, s := range l.starts {
		if s.History == history {
			return end
		}
		end = s.Base
	}
	return 0
}
