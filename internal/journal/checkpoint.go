package journal

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
)

const (
	// partSize is the uncompressed size at which a part of a checkpoint is closed.
	partSize = 2 << 20
	// A checkpoint is due when the journal since the last one is as large as that, so recovery reads
	// at most about twice the live state, and checkpoints cost at most as much as the journal does.
	// An object counts as at least minEntryCost, for its GET.
	minEntryCost   = 16 << 10
	minJournalCost = 32 * minEntryCost
	// A checkpoint with fewer keys and extents than this is not replaced just for having shrunk.
	minShrunkEntries = 4096
	// A quiet namespace gets one when its journal is this old, so that deleted data leaves the bucket.
	maxJournalAge = time.Hour
	// clockAllowance covers a store that gives times in whole seconds, by its own clock.
	clockAllowance = 2 * time.Second
)

// Fold shows that Redis is at the head of a journal from which it could be rebuilt, and so that what it
// has released may be deleted. It writes a checkpoint if one is due or forced, or if the journal has a flaw,
// and deletes what the latest one has replaced. It is safe on any number of frontends at once, though wasteful.
func (j *Journal) Fold(ctx context.Context, name string, force bool) error {
	f, err := j.flush(ctx, name)
	if errors.Is(err, errAbsent) {
		return nil
	} else if err != nil {
		return err
	}
	n := j.namespace(name)
	l, f, err := n.traceHead(ctx, f)
	if err != nil {
		return err
	}
	latest, made := l.checkpoint.name, l.checkpoint.Modified
	wanted := n.checkpointDue(l, force || n.hasShrunk(ctx, l, f))
	flawed, err := n.mend(ctx, f, l, !wanted)
	if err != nil {
		return err
	}
	if wanted || flawed {
		made = n.Clock.Now()
		if latest, err = n.checkpoint(ctx, f); errors.Is(err, index.ErrDamaged) {
			n.condemn(f.History, err)
		}
		if err != nil {
			return err
		}
	} else if whole := l.flaw() == nil; !whole {
		return nil // it was another frontend's checkpoint in the making, which replaces nothing yet
	}
	return n.prune(ctx, latest, made, l)
}

func (c checkpointName) covers(e entryName) bool {
	return e.History < c.History || e.History == c.History && e.Last <= c.From
}

// hasShrunk reports whether most of a checkpoint is dead, as after a compaction, whose commits are too small to
// make the next one due. In doubt it says no, which only leaves a recovery more to read.
func (n *namespace) hasShrunk(ctx context.Context, l *lineage, f index.Fence) bool {
	if l.checkpoint.name.From == f.Seen || l.manifest.Entries < minShrunkEntries {
		return false
	}
	standing, err := n.standing(ctx)
	return err == nil && standing.Entries < l.manifest.Entries/2
}

func (n *namespace) checkpointDue(l *lineage, force bool) bool {
	var size, cost int64
	for _, part := range l.parts {
		size += part.entry.Size
	}
	for _, e := range l.entries {
		if !l.checkpoint.name.covers(e.name) {
			cost += max(e.Size, minEntryCost)
			force = force || n.Clock.Now().Sub(e.Modified) > maxJournalAge
		}
	}
	return force && cost > 0 || cost >= max(size, minJournalCost)
}

// checkpoint dumps Redis, which goes on committing. f is shipped, and so is all that the dump may
// have seen before the manifest makes it count.
func (n *namespace) checkpoint(ctx context.Context, f index.Fence) (checkpointName, error) {
	name := checkpointName{History: f.History, From: f.Seen, ID: rand.Uint64()}
	standing, err := n.standing(ctx) // the dump's fence shows that it was of this history
	if err != nil {
		return name, err
	}
	m, err := n.putParts(ctx, name, standing.Lamport, n.redis.Dump(ctx, n.name, f, n.Timeout))
	if err != nil {
		return name, err
	}
	after, err := n.flush(ctx, n.name)
	if err != nil {
		return name, err
	} else if after.History != f.History {
		return name, index.ErrStale
	}
	m.Through = after.Seen
	return name, n.putJSON(ctx, name.in(n.name), m)
}

// putParts writes a checkpoint, less the manifest that it returns.
func (n *namespace) putParts(ctx context.Context, name checkpointName, lamport uint64, pages iter.Seq2[[]index.Write, error]) (m manifest, err error) {
	var content []byte
	closePart := func() error {
		name.Part++
		err := n.put(ctx, name.in(n.name), content)
		content, m.Parts = nil, name.Part
		return err
	}
	for writes, err := range pages {
		if err == nil && len(content) >= partSize {
			err = closePart()
		}
		if err != nil {
			return m, err
		}
		m.Entries += uint64(len(writes))
		content = append(content, joinChanges([][]byte{index.Change{Commit: name.From, Lamport: lamport, Writes: writes}.Encode()})...)
	}
	m.Through, err = name.From, closePart()
	return m, err
}

// putCheckpoint writes a whole one, of a namespace that stands still after a commit.
func (n *namespace) putCheckpoint(ctx context.Context, history, commit, lamport uint64, pages iter.Seq2[[]index.Write, error]) error {
	name := checkpointName{History: history, From: commit, ID: rand.Uint64()}
	m, err := n.putParts(ctx, name, lamport, pages)
	if err != nil {
		return err
	}
	return n.putJSON(ctx, name.in(n.name), m)
}

// prune keeps the entries that a salvage may need: the recent ones, and all while one is pending.
func (n *namespace) prune(ctx context.Context, latest checkpointName, made time.Time, l *lineage) error {
	checkpoints, entries := l.checkpoints, l.entries
	var manifests, rest []string
	for _, c := range checkpoints {
		if replaced := c.name.replacedBy(latest, l); replaced && c.name.Part == 0 {
			manifests = append(manifests, c.Name)
		} else if replaced {
			rest = append(rest, c.Name)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, n.Timeout+time.Duration(len(entries))*10*time.Millisecond)
	defer cancel()
	pending, err := n.Read(ctx, n.name, index.Query{Keys: []string{index.HorizonKey}, Scans: []index.Scan{{Prefix: state.LostPrefix, Limit: 1}}})
	if err != nil {
		return err
	}
	// A Loss reaches back from the last thing written, and that is no older than the checkpoint.
	// No lost segment is older than the horizon either.
	keepFrom := made.Add(-n.lossMargin() - clockAllowance)
	if horizon := index.DecodeHorizon(pending.Values[0]).Add(-clockAllowance); horizon.After(keepFrom) {
		keepFrom = horizon
	}
	for _, e := range entries {
		recent := n.Ack != AckJournal && !e.Modified.Before(keepFrom)
		if latest.covers(e.name) && !recent && len(pending.Scans[0]) == 0 {
			rest = append(rest, e.Name)
		}
	}
	if err := n.store.Delete(ctx, manifests...); err != nil {
		return err
	}
	return n.store.Delete(ctx, rest...)
}

// replacedBy also holds for a flawed checkpoint that another from the same commit has taken the place of.
func (c checkpointName) replacedBy(latest checkpointName, before *lineage) bool {
	return c.before(latest) || c.ID == before.checkpoint.name.ID && c.ID != latest.ID && !latest.before(c)
}
