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

// reload rebuilds Redis from a lineage, and then makes first, the first commit of the new history.
func (n *namespace) reload(ctx context.Context, lease *index.Recovery, l *lineage, history uint64, first index.Change) error {
	if err := lease.Wipe(ctx); err != nil {
		return err
	}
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
	if err := load(first.Writes, 1); err != nil {
		return err
	}
	if err := lease.Count(ctx, first.Commit, first.Lamport); err != nil {
		return err
	}
	return n.put(ctx, rangeName(history, first.Commit, first.Commit).in(n.name), joinChanges([][]byte{first.Encode()}))
}

// replay yields a lineage's checkpoint, then its commits in order. For a caller who goes on after
// an error, it goes on with the next object.
func (n *namespace) replay(ctx context.Context, l *lineage) iter.Seq2[index.Change, error] {
	return func(yield func(index.Change, error) bool) {
		for _, piece := range n.read(ctx, l.pieces()) {
			if piece.err != nil && !yield(index.Change{}, piece.err) {
				return
			}
			for _, change := range piece.changes {
				if !yield(change, nil) {
					return
				}
			}
		}
	}
}

// content is what a step gives.
type content struct {
	changes []index.Change
	err     error
}

// read yields the content of each step in order, and fetches a few ahead.
func (n *namespace) read(ctx context.Context, steps []step) iter.Seq2[step, content] {
	return func(yield func(step, content) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var ahead []chan content
		for i, next := 0, 0; i < len(steps); i, ahead = i+1, ahead[1:] {
			for ; next < len(steps) && len(ahead) < fetchAhead; next++ {
				s, result := steps[next], make(chan content, 1)
				ahead = append(ahead, result)
				go func() {
					changes, err := n.take(ctx, s)
					result <- content{changes, err}
				}()
			}
			if !yield(steps[i], <-ahead[0]) {
				return
			}
		}
	}
}

func (n *namespace) take(ctx context.Context, s step) ([]index.Change, error) {
	if s.flaw != nil {
		return nil, s.flaw
	}
	name := s.entry.name
	changes, err := get(ctx, n.Journal, s.entry.Name, func(content []byte) ([]index.Change, error) {
		if name.Slot == 0 {
			return splitChanges(content)
		}
		slot, err := decodeSlot(content)
		return slot.changes, err
	})
	if err != nil || s.isPart {
		return changes, err
	}
	if uint64(len(changes)) != name.Last-name.First+1 || changes[0].Commit != name.First {
		return nil, fmt.Errorf("object %s: %w: holds other commits than its name says", s.entry.Name, segment.ErrDamaged)
	}
	return changes[s.from-name.First : s.to-name.First+1], nil
}

// flaws reads all that a lineage needs and is not known to be sound, and returns what is wrong with it.
// Objects never change, so it adds those that it finds whole to sound.
func (n *namespace) flaws(ctx context.Context, l *lineage, sound map[segment.Object]bool) (flaws []error, err error) {
	for s, piece := range n.read(ctx, slices.DeleteFunc(l.pieces(), func(s step) bool { return sound[s.entry.Object] })) {
		switch {
		case piece.err == nil:
			sound[s.entry.Object] = true
		case isFlaw(piece.err):
			flaws = append(flaws, piece.err)
		default:
			return nil, piece.err
		}
	}
	return flaws, nil
}
