package journal

import (
	"context"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
)

// seenCheckpoint is one that was whole, and in the bucket by a time of this frontend's monotonic clock.
type seenCheckpoint struct {
	name checkpointName
	at   time.Time
}

// prune deletes what a checkpoint has replaced once it has been there for the keep; lookout.go says why.
// If latest will replace more, it returns how long that takes.
func (n *namespace) prune(ctx context.Context, latest checkpointName, made time.Time, l *lineage) (again time.Duration, err error) {
	if latest.History == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, n.Timeout+time.Duration(len(l.entries))*10*time.Millisecond)
	defer cancel()
	salvageNeeds, err := n.neededBySalvage(ctx, made)
	if err != nil {
		return 0, err
	}
	aged, wait := n.age(latest, l.keep(latest.History))
	var manifests, rest []string
	for _, c := range l.checkpoints {
		switch replaced := c.name.before(aged) || c.name.isRewrittenAs(latest, l); {
		case replaced && c.name.Part == 0:
			manifests = append(manifests, c.Name)
		case replaced:
			rest = append(rest, c.Name)
		case c.name.before(latest):
			again = wait
		}
	}
	for _, e := range l.entries {
		switch {
		case salvageNeeds(e.Modified):
		case aged.covers(e.name):
			rest = append(rest, e.Name)
		case latest.covers(e.name):
			again = wait
		}
	}
	if err := n.store.Delete(ctx, manifests...); err != nil {
		return 0, err
	}
	return again, n.store.Delete(ctx, rest...)
}

// keep is the longest of a history and of all that still have slots.
func (l *lineage) keep(history uint64) time.Duration {
	keep, asked := l.termsOf(history).keep, map[uint64]bool{}
	for _, e := range l.entries {
		if e.name.Slot > 0 && !asked[e.name.History] {
			keep, asked[e.name.History] = max(keep, l.termsOf(e.name.History).keep), true
		}
	}
	return keep
}

// age notes a checkpoint. It returns the last that has been there for keep, and how long until another has.
func (n *namespace) age(latest checkpointName, keep time.Duration) (aged checkpointName, wait time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	if len(n.seen) == 0 || n.seen[len(n.seen)-1].name.before(latest) {
		n.seen = append(n.seen, seenCheckpoint{latest, now})
	}
	// One that is gone from the bucket replaces nothing.
	n.seen = slices.DeleteFunc(n.seen, func(s seenCheckpoint) bool { return latest.before(s.name) })
	for len(n.seen) > 1 && now.Sub(n.seen[1].at) >= keep {
		n.seen = n.seen[1:]
	}
	for _, s := range n.seen {
		if wait = keep - now.Sub(s.at); wait > 0 {
			return aged, wait
		}
		aged = s.name
	}
	return aged, 0
}

// neededBySalvage tells the entries that a salvage may need by their time: the recent ones, and all while one is pending.
func (n *namespace) neededBySalvage(ctx context.Context, checkpointed time.Time) (func(written time.Time) bool, error) {
	pending, err := n.Read(ctx, n.name, index.Query{Keys: []string{index.HorizonKey}, Scans: []index.Scan{{Prefix: state.LostPrefix, Limit: 1}}})
	if err == nil {
		err = n.Await(ctx, n.name, pending.Waits.Standard)
	}
	if err != nil {
		return nil, err
	}
	// A Loss reaches back from the last thing written, and that is no older than the checkpoint.
	// No lost segment is older than the horizon either.
	from := checkpointed.Add(-n.lossMargin() - clockAllowance)
	if horizon := index.DecodeHorizon(pending.Values[0]).Add(-clockAllowance); horizon.After(from) {
		from = horizon
	}
	return func(written time.Time) bool {
		return len(pending.Scans[0]) > 0 || n.Ack == AckIndex && !written.Before(from)
	}, nil
}

// isRewrittenAs holds for a flawed checkpoint that another from the same commit has taken the place of.
func (c checkpointName) isRewrittenAs(latest checkpointName, before *lineage) bool {
	return c.ID == before.checkpoint.name.ID && c.ID != latest.ID && !latest.before(c) && !c.before(latest)
}
