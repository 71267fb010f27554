package journal

import (
	"context"
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// Loss is what a state.LostKey holds: the period in which segments may have been
// committed and acknowledged, and yet not journaled.
type Loss struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// Unplaced is set by a repair, in place of a period: the appends that it found without a position.
	Unplaced []Place `json:"unplaced,omitempty"`
}

// Place is where an append starts in a segment.
type Place struct {
	Segment segment.ID `json:"segment"`
	At      int64      `json:"at"`
	Skip    int        `json:"skip"`
}

// PlaceOf is the zero Place for a locator that names no segment.
func PlaceOf(locator []byte) Place {
	l, err := segment.DecodeLocator(locator)
	if err != nil {
		return Place{}
	}
	return Place{l.Segment, l.First.At, l.Skip}
}

// lossMargin is how long before the last journal object a lost commit's segment can have been made:
// the time of an upload, a commit and a slot, each at its slowest.
func (j *Journal) lossMargin() time.Duration { return 3 * j.Timeout }

// mayHaveLost reports whether appends that were uploaded and acknowledged may be missing after a recovery.
// A Redis that has restarted may have dropped commits though it has all that the bucket has.
func (n *namespace) mayHaveLost(r *remedy) bool {
	switch {
	case n.Ack == AckJournal || n.name == state.SystemNamespace || r.lineage.head() == 0 || r.complete && r.wasOpen:
		return false
	case n.Ack == AckIndex:
		return true
	}
	// By default, version 1 answered before the journal if Redis synced every write.
	return !r.complete && r.lineage.starts[0].Version < 2
}

func (n *namespace) lossMark(history uint64, l *lineage, until time.Time) (*index.Write, error) {
	loss, err := json.Marshal(Loss{Since: l.written.Add(-n.lossMargin()), Until: until})
	return &index.Write{Kind: index.WritePut, Key: []byte(state.LostKey(history)), Value: loss}, err
}

// Journaled yields, in no set order and perhaps twice, each commit of the namespace's lineage that reached the
// bucket after a time. It tells which of a Loss's segments were not lost.
func (j *Journal) Journaled(ctx context.Context, name string, since time.Time) iter.Seq2[index.Change, error] {
	return func(yield func(index.Change, error) bool) {
		steps, err := j.namespace(name).stepsSince(ctx, since)
		if err != nil {
			yield(index.Change{}, err)
			return
		}
		for change, err := range j.namespace(name).replay(ctx, &lineage{steps: steps}) {
			// The appends of an object that cannot be read are salvaged too, rather than none.
			if !isFlaw(err) && !yield(change, err) {
				return
			}
		}
	}
}

// stepsSince goes back past checkpoints, and passes over what has been pruned.
func (n *namespace) stepsSince(ctx context.Context, since time.Time) (steps []step, err error) {
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err != nil {
		return nil, err
	}
	entries, err := list(ctx, n.Journal, entryDir(n.name), parseEntryName)
	if err != nil {
		return nil, err
	}
	sortEntries(entries)
	recent := func(e listed[entryName]) bool { return !e.Modified.Before(since.Add(-clockAllowance)) }
	for history, end := latestStart(marks), uint64(endless); history != 0 && slices.ContainsFunc(entries, recent); {
		c, err := n.follow(ctx, entries, history, beforeFirst(entries, history, 0), index.SlotEnd{}, end)
		if err != nil {
			return nil, err
		}
		for _, e := range withChain(entries, history, c) {
			if recent(e) && e.name.First <= end {
				steps = append(steps, step{entry: e, from: e.name.First, to: min(e.name.Last, end)})
			}
		}
		entries = slices.DeleteFunc(entries, func(e listed[entryName]) bool { return e.name.History >= history })
		s, _, err := n.readStart(ctx, history, marks)
		if isFlaw(err) {
			break
		} else if err != nil {
			return nil, err
		}
		history, end = s.Parent, s.Base
	}
	return steps, nil
}
