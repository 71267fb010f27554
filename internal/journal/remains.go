package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Remains takes what is left of a namespace, oldest first.
type Remains interface {
	Change(index.Change) error
	// Hole stands for commits that cannot be read.
	Hole(cause error)
	// Partial says that the state so far is not all that there was, as if a checkpoint lacks a part.
	Partial(cause error)
	// Index gives what an index had at this point. If that is whole, it replaces all that came before.
	Index(m *index.Image, whole bool) error
}

// Namespaces lists those of which the bucket has anything.
func (a *Auditor) Namespaces(ctx context.Context) ([]string, error) {
	names := map[string]bool{}
	for object, err := range segment.ListWithin(ctx, a.j.store, "", a.j.Timeout) {
		if err != nil {
			return nil, err
		}
		name, _, _ := strings.Cut(object.Name, "/")
		for _, dir := range []string{segment.ObjectPrefix(name), historyDir(name), entryDir(name), checkpointDir(name)} {
			if base, ok := strings.CutPrefix(object.Name, dir); ok && !strings.Contains(base, "/") {
				names[name] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(names)), nil
}

// Gather gives r all that the bucket and Redis still have of a namespace. It returns the objects that are
// there and cannot be read, and why no recovery would succeed, if that is so.
func (a *Auditor) Gather(ctx context.Context, name string, r Remains) (unreadable []string, stuck, err error) {
	n := a.namespace(name)
	had, err := n.standing(ctx)
	if err != nil {
		return nil, nil, err
	}
	l, err := n.trace(ctx, had)
	if ahead := errors.Is(err, errAhead); ahead {
		stuck = err
		l, err = n.trace(ctx, index.Standing{})
	}
	if err != nil {
		return nil, nil, err
	}
	l.require(name, had.History, had.Shipped)
	// Redis comes in at its own place among the commits.
	at := uint64(endless)
	if stuck == nil && !l.heldBy(had) {
		at = had.Commit
	}
	pending := had.History != 0 && (at == endless || had.Flaw == "" && l.checkpoint.name.From <= at && at <= l.endOf(had.History))
	reach := func(commit uint64) error {
		if !pending || commit <= at {
			return nil
		}
		pending = false
		return n.gatherRedis(ctx, had, r)
	}
	if l.head() == 0 {
		if stuck = errors.Join(stuck, n.checkUnused(ctx, l)); stuck != nil {
			r.Partial(stuck)
			r.Hole(stuck)
		}
	}
	for s, piece := range n.read(ctx, l.pieces()) {
		if piece.err != nil && !isFlaw(piece.err) {
			return nil, nil, piece.err
		} else if piece.err != nil && s.flaw == nil && !errors.Is(piece.err, segment.ErrMissing) {
			unreadable = append(unreadable, s.entry.Name)
		}
		if at != endless {
			stuck = cmp.Or(stuck, piece.err)
		}
		if err := gatherPiece(s, piece, r, reach); err != nil {
			return nil, nil, err
		}
	}
	if at = 0; pending {
		err = reach(endless)
	}
	return unreadable, stuck, err
}

func gatherPiece(s step, piece content, r Remains, reach func(commit uint64) error) error {
	if s.isPart && piece.err != nil {
		r.Partial(piece.err)
	} else if piece.err != nil {
		if err := reach(s.to); err != nil {
			return err
		}
		r.Hole(piece.err)
	}
	for _, change := range piece.changes {
		if err := errors.Join(reach(change.Commit), r.Change(change)); err != nil {
			return err
		}
	}
	return nil
}

func (n *namespace) gatherRedis(ctx context.Context, had index.Standing, r Remains) error {
	m, whole := index.NewImage(), had.Flaw == ""
	for writes, err := range n.redis.Dump(ctx, n.name, index.Fence{}, n.Timeout, nil) {
		if errors.Is(err, index.ErrDamaged) || err != nil && had.Flaw != "" {
			whole = false
		} else if err != nil {
			return err
		} else if err := m.Apply(index.Change{Lamport: had.Lamport, Writes: writes}); err != nil {
			return err
		}
	}
	return r.Index(m, whole)
}

// Replace ends a namespace's history, calls build, and begins a new one with the state that build returns.
// The unreadable objects are copied to where no pruning reaches them.
func (j *Journal) Replace(ctx context.Context, name string, build func(context.Context, *Auditor) (m *index.Image, unreadable []string, err error)) error {
	n := &namespace{Journal: j, name: name}
	for {
		seen, err := n.standing(ctx)
		if err = errors.Join(err, j.refusal(), j.checkOwner(seen)); err != nil {
			return err
		}
		opened, err := n.underLease(ctx, seen.History, func(ctx context.Context, lease *index.Recovery) (index.Standing, error) {
			return n.replace(ctx, lease, build)
		})
		if err == nil && opened.Open || err != nil && !raced(err) {
			return err
		}
		if err := pause(ctx, rand.N(joinPause)); err != nil {
			return err
		}
	}
}

func (n *namespace) replace(ctx context.Context, lease *index.Recovery, build func(context.Context, *Auditor) (*index.Image, []string, error)) (index.Standing, error) {
	had, err := n.standing(ctx)
	if err != nil {
		return had, err
	}
	history, err := n.claim(ctx, lease, had.History)
	if err != nil {
		return had, err
	}
	for sealed := false; !sealed; {
		l, err := n.trace(ctx, had)
		if errors.Is(err, errAhead) {
			l, err = n.trace(ctx, index.Standing{})
		}
		if err == nil {
			sealed, err = n.seal(ctx, l, history)
		}
		if err != nil {
			return had, err
		}
	}
	m, unreadable, err := build(ctx, &Auditor{n.Journal})
	if err != nil {
		return had, err
	}
	for _, object := range unreadable {
		stored, err := n.store.Get(ctx, object, 0, segment.Whole)
		if err == nil {
			err = n.store.Put(ctx, damagedName(n.name, object), stored)
		}
		if err != nil {
			return had, fmt.Errorf("keep a copy of %s: %w", object, err)
		}
	}
	l, err := n.trace(ctx, index.Standing{})
	if err != nil {
		return had, err
	}
	s := start{History: history, Parent: l.head(), Base: max(l.last, had.Commit), Reloaded: true, Dumped: true, Version: Version}
	if s.First, err = s.Base+1, n.putCheckpoint(ctx, history, s.Base, m.Lamport, m.Pages()); err != nil {
		return had, err
	}
	if err := n.putStart(ctx, s); err != nil {
		return had, err
	}
	// The repair counts from here on, and any frontend would do the rest.
	if now, err := n.recover(ctx, lease, had, knowledge{}); !raced(err) {
		return now, err
	}
	return index.Standing{Open: true}, nil
}
