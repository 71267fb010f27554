package journal

import (
	"context"
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
)

// Loss is what a state.LostKey holds: the period in which segments may have been
// committed and acknowledged, and yet not journaled.
type Loss struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
}

// lossMargin is how long before the last journal object a lost commit's segment can have been made:
// the time of an upload, a commit and a shipment, each at its slowest.
func (j *Journal) lossMargin() time.Duration { return 3 * j.Timeout }

// mayHaveLost reports whether commits that were acknowledged may be missing from the history s. A Redis that has all
// that the bucket has may still have dropped later ones, unless it syncs every write, as AckAuto makes sure.
func (n *namespace) mayHaveLost(s start, had index.Standing, known index.Fence) bool {
	if n.Ack == AckJournal || n.name == state.SystemNamespace || s.Parent == 0 {
		return false
	}
	return s.Reloaded || n.Ack == AckIndex || known.History > had.History || known.History == had.History && known.Seen > had.Commit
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
		j.namespace(name).replay(ctx, &lineage{steps: steps})(yield)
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
	entries = slices.DeleteFunc(entries, func(e listed[entryName]) bool { return e.Modified.Before(since.Add(-clockAllowance)) })
	for history, end := latestStart(marks), ^uint64(0); history != 0 && len(entries) > 0; {
		for _, e := range entries {
			if e.name.History == history && e.name.First <= end {
				steps = append(steps, step{e.name, e.name.First, min(e.name.Last, end)})
			}
		}
		entries = slices.DeleteFunc(entries, func(e listed[entryName]) bool { return e.name.History >= history })
		s, err := get(ctx, n.Journal, historyName(n.name, history, kindStart), fromJSON[start])
		if err != nil {
			return nil, err
		}
		history, end = s.Parent, s.Base
	}
	return steps, nil
}
