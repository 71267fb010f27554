package journal

import (
	"context"
	"errors"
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

// Fold writes a checkpoint if one is due or forced, and deletes what the latest one has replaced.
// It is safe on any number of frontends at once, though wasteful.
func (j *Journal) Fold(ctx context.Context, name string, force bool) error {
	f, err := j.flush(ctx, name)
	if errors.Is(err, errAbsent) {
		return nil
	} else if err != nil {
		return err
	}
	n := j.namespace(name)
	checkpoints, err := list(ctx, j, checkpointDir(name), parseCheckpointName)
	if err != nil {
		return err
	}
	entries, err := list(ctx, j, entryDir(name), parseEntryName)
	if err != nil {
		return err
	}
	var (
		latest checkpointName
		made   time.Time
	)
	for _, c := range checkpoints {
		if c.name.Part == 0 && c.name.History <= f.History && latest.before(c.name) {
			latest, made = c.name, c.Modified
		}
	}
	if due(latest, checkpoints, entries, force || n.hasShrunk(ctx, latest, f)) {
		made = time.Now()
		if latest, err = n.checkpoint(ctx, f); err != nil {
			return err
		}
	}
	return n.prune(ctx, latest, made, checkpoints, entries)
}

func (c checkpointName) covers(e entryName) bool {
	return e.History < c.History || e.History == c.History && e.Last <= c.From
}

// hasShrunk reports whether most of a checkpoint is dead, as after a compaction, whose commits are too small to
// make the next one due. In doubt it says no, which only leaves a recovery more to read.
func (n *namespace) hasShrunk(ctx context.Context, latest checkpointName, f index.Fence) bool {
	if latest.History == 0 || latest.From == f.Seen {
		return false
	}
	m, err := get(ctx, n.Journal, latest.in(n.name), fromJSON[manifest])
	if err != nil || m.Entries < minShrunkEntries {
		return false
	}
	standing, err := n.standing(ctx)
	return err == nil && standing.Entries < m.Entries/2
}

func due(latest checkpointName, checkpoints []listed[checkpointName], entries []listed[entryName], force bool) bool {
	var size, cost int64
	for _, c := range checkpoints {
		if c.name.ID == latest.ID {
			size += c.Size
		}
	}
	for _, e := range entries {
		if !latest.covers(e.name) {
			cost += max(e.Size, minEntryCost)
			force = force || time.Since(e.Modified) > maxJournalAge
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
	part, content, dumped := name, []byte(nil), 0
	closePart := func() error {
		part.Part++
		err := n.put(ctx, part.in(n.name), content)
		content = nil
		return err
	}
	for writes, err := range n.redis.Dump(ctx, n.name, f, n.Timeout) {
		if err == nil && len(content) >= partSize {
			err = closePart()
		}
		if err != nil {
			return name, err
		}
		dumped += len(writes)
		content = append(content, joinChanges([][]byte{index.Change{Commit: f.Seen, Lamport: standing.Lamport, Writes: writes}.Encode()})...)
	}
	if err := closePart(); err != nil {
		return name, err
	}
	after, err := n.flush(ctx, n.name)
	if err != nil {
		return name, err
	} else if after.History != f.History {
		return name, index.ErrStale
	}
	return name, n.putJSON(ctx, name.in(n.name), manifest{Parts: part.Part, Through: after.Seen, Entries: uint64(dumped)})
}

// prune keeps the entries that a salvage may need: the recent ones, and all while one is pending.
func (n *namespace) prune(ctx context.Context, latest checkpointName, made time.Time, checkpoints []listed[checkpointName], entries []listed[entryName]) error {
	var manifests, rest []string
	for _, c := range checkpoints {
		if c.name.before(latest) && c.name.Part == 0 {
			manifests = append(manifests, c.Name)
		} else if c.name.before(latest) {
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
