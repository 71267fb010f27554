package journal

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// commitJump takes the numbers of a reloaded history past any commit that was seen and then lost,
	// so that to followers they never fall.
	commitJump = 1 << 26
	// fetchAhead is how many objects a replay has in memory.
	fetchAhead = 8
	// loadPage is how many writes one script applies.
	loadPage = 2000
)

// reload rebuilds Redis from a lineage, and makes the first commit of the history s.
func (n *namespace) reload(ctx context.Context, lease *index.Recovery, l *lineage, s start, mark *index.Write) error {
	if err := lease.Wipe(ctx); err != nil {
		return err
	}
	first := index.Change{Commit: s.First}
	var page []index.Write
	load := func(writes []index.Write, least int) error {
		for page = append(page, writes...); len(page) >= least; {
			size := min(len(page), loadPage)
			if err := lease.Load(ctx, page[:size]); err != nil {
				return err
			}
			page = slices.Delete(page, 0, size)
		}
		return nil
	}
	for change, err := range n.replay(ctx, l) {
		if err == nil {
			err = load(change.Writes, loadPage)
		}
		if err != nil {
			return err
		}
		first.Lamport = max(first.Lamport, change.Lamport)
	}
	if mark != nil {
		first.Writes = []index.Write{*mark}
	}
	if err := load(first.Writes, 1); err != nil {
		return err
	}
	if err := lease.Count(ctx, first.Commit, first.Lamport); err != nil {
		return err
	}
	return n.put(ctx, entryName{s.History, s.First, s.First}.in(n.name), joinChanges([][]byte{first.Encode()}))
}

// replay yields a lineage's checkpoint, then its commits in order.
func (n *namespace) replay(ctx context.Context, l *lineage) iter.Seq2[index.Change, error] {
	return func(yield func(index.Change, error) bool) {
		names, err := n.checkpointParts(ctx, l)
		if err != nil {
			yield(index.Change{}, err)
			return
		}
		parts := len(names)
		for _, s := range l.steps {
			names = append(names, s.entry.in(n.name))
		}
		i := 0
		for changes, err := range n.fetch(ctx, names) {
			if i++; err == nil && i > parts {
				changes, err = l.steps[i-parts-1].take(changes, names[i-1])
			}
			if err != nil {
				yield(index.Change{}, err)
				return
			}
			for _, change := range changes {
				if !yield(change, nil) {
					return
				}
			}
		}
	}
}

func (s step) take(changes []index.Change, object string) ([]index.Change, error) {
	if uint64(len(changes)) != s.entry.Last-s.entry.First+1 || changes[0].Commit != s.entry.First {
		return nil, fmt.Errorf("object %s: %w: holds other commits than its name says", object, segment.ErrDamaged)
	}
	return changes[s.from-s.entry.First : s.to-s.entry.First+1], nil
}

func (n *namespace) checkpointParts(ctx context.Context, l *lineage) (names []string, err error) {
	if l.checkpoint == nil {
		return nil, nil
	}
	m, err := get(ctx, n.Journal, l.checkpoint.in(n.name), fromJSON[manifest])
	if err != nil {
		return nil, err
	}
	if m.Through > l.last {
		return nil, fmt.Errorf("%w: the journal under %s ends at commit %d, and its checkpoint needs %d", segment.ErrDamaged, entryDir(n.name), l.last, m.Through)
	}
	for part := *l.checkpoint; part.Part < m.Parts; {
		part.Part++
		names = append(names, part.in(n.name))
	}
	return names, nil
}

// fetch yields the changes of each object in order, and reads a few ahead.
func (j *Journal) fetch(ctx context.Context, names []string) iter.Seq2[[]index.Change, error] {
	type fetched struct {
		changes []index.Change
		err     error
	}
	return func(yield func([]index.Change, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var ahead []chan fetched
		for rest := names; len(rest) > 0 || len(ahead) > 0; ahead = ahead[1:] {
			for ; len(rest) > 0 && len(ahead) < fetchAhead; rest = rest[1:] {
				name, result := rest[0], make(chan fetched, 1)
				ahead = append(ahead, result)
				go func() {
					changes, err := get(ctx, j, name, splitChanges)
					result <- fetched{changes, err}
				}()
			}
			if next := <-ahead[0]; !yield(next.changes, next.err) {
				return
			}
		}
	}
}
