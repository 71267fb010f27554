package journal

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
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
// and deletes what checkpoints have replaced. If some of that must stay a while, it returns how long.
// It is safe on any number of frontends at once, though wasteful.
func (j *Journal) Fold(ctx context.Context, name string, force bool) (again time.Duration, err error) {
	f, err := j.flush(ctx, name)
	if errors.Is(err, errAbsent) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	n := j.namespace(name)
	l, f, err := n.traceHead(ctx, f)
	if err != nil {
		return 0, err
	}
	latest, made := l.checkpoint.name, l.checkpoint.Modified
	wanted := n.checkpointDue(l, force || n.hasShrunk(ctx, l, f))
	flawed, err := n.mend(ctx, f, l, !wanted)
	if err != nil {
		return 0, err
	}
	if wanted || flawed {
		made = n.Clock.Now()
		if latest, err = n.checkpoint(ctx, f); errors.Is(err, index.ErrDamaged) {
			n.condemn(f.History, err)
		}
		if err != nil {
			return 0, err
		}
	} else if whole := l.flaw() == nil; !whole {
		return 0, nil // it was another frontend's checkpoint in the making, which replaces nothing yet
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

// checkpoint dumps Redis, which goes on committing. It begins after the last slot that is done,
// and all that the dump has seen is journaled before the manifest makes it count.
func (n *namespace) checkpoint(ctx context.Context, f index.Fence) (checkpointName, error) {
	standing, err := n.standingIn(ctx, f)
	if err != nil {
		return checkpointName{}, err
	}
	name := checkpointName{History: f.History, From: standing.Shipped, ID: rand.Uint64()}
	f.Seen, f.Shipped = standing.Shipped, standing.Shipped
	var (
		journaled errgroup.Group
		through   = name.From
	)
	m, err := n.putParts(ctx, name, standing.Lamport, n.redis.Dump(ctx, n.name, f, n.Timeout, func(h index.Head) {
		if n.sawHead(h, 0); h.Last.Commit > h.Shipped {
			journaled.Go(func() error {
				ctx, cancel := context.WithTimeout(ctx, n.Timeout)
				defer cancel()
				return n.await(ctx, h.Last)
			})
		}
		through = max(through, h.Last.Commit)
	}))
	if err = errors.Join(err, journaled.Wait()); err != nil {
		return name, err
	}
	step, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	if err := n.checkFence(step, f.History); err != nil {
		return name, err
	}
	m.Through, m.Slot, m.Stamp = through, standing.Done.Number, standing.Done.Stamp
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
