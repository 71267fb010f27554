package journal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// rereadAfter is how long an object that was read whole is taken to stay so, if its listing does not change.
const rereadAfter = 24 * time.Hour

// traceHead is trace for a namespace that is being served. It fails unless Redis has all that the bucket has:
// one that went back unnoticed believes itself journaled.
func (n *namespace) traceHead(ctx context.Context, f index.Fence) (l *lineage, now index.Fence, err error) {
	// The history's claim may be lost too, and f is known to be of this bucket.
	if l, err = n.trace(ctx, index.Standing{}); err != nil {
		return nil, f, err
	}
	if l.head() > f.History {
		n.end(f.History)
		return nil, f, index.ErrStale
	} else if l.head() < f.History {
		missing := fmt.Errorf("object %s: %w", historyName(n.name, f.History, kindStart), segment.ErrMissing)
		l.starts, l.steps, l.last = []start{{History: f.History}}, []step{{flaw: missing}}, 0
	}
	n.saw(index.Fence{History: f.History, Seen: l.last}, 0)
	if now, err = n.flush(ctx, n.name); err == nil && now.History != f.History {
		err = index.ErrStale
	}
	l.require(n.name, f.History, f.Seen)
	return l, now, err
}

// mend writes the small objects of the history again if they are faulty, and reports whether the journal needs
// a checkpoint. With read it checks the content of the objects, and not only that they are there.
func (n *namespace) mend(ctx context.Context, f index.Fence, l *lineage, read bool) (flawed bool, err error) {
	_, claim := splitToken(f.Token)
	if !slices.ContainsFunc(l.marks, func(m listed[historyMark]) bool { return m.name == historyMark{f.History, claim} }) {
		if err := n.putJSON(ctx, historyName(n.name, f.History, claim), struct{}{}); err != nil {
			return false, err
		}
	}
	// Shipping and pruning go on during a listing, so only a second look shows a flaw to be one.
	flaw, err := n.findFlaw(ctx, l, read)
	if flaw != nil {
		if l, _, err = n.traceHead(ctx, f); err == nil {
			flaw, err = n.findFlaw(ctx, l, read)
		}
	}
	if flaw == nil || err != nil {
		return false, err
	}
	n.noteMended(flaw)
	s, _, err := n.readStart(ctx, f.History, l.marks)
	if isFlaw(err) {
		s, err = start{History: f.History, First: f.Seen + 1, Base: f.Seen, Dumped: true, Version: Version}, nil
	}
	if err != nil {
		return false, err
	}
	return true, n.putStart(ctx, s)
}

func (n *namespace) findFlaw(ctx context.Context, l *lineage, read bool) (flaw, err error) {
	if flaw := errors.Join(append(l.blemishes, l.flaw())...); flaw != nil || !read {
		return flaw, nil
	}
	n.mu.Lock()
	if time.Since(n.soundFrom) > rereadAfter {
		n.sound, n.soundFrom = nil, time.Now()
	}
	sound := map[segment.Object]bool{}
	for _, s := range l.pieces() {
		sound[s.entry.Object] = n.sound[s.entry.Object]
	}
	n.mu.Unlock()
	flaws, err := n.flaws(ctx, l, sound)
	maps.DeleteFunc(sound, func(_ segment.Object, whole bool) bool { return !whole })
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sound = sound
	return errors.Join(flaws...), err
}

func (n *namespace) noteMended(flaw error) {
	n.Troubles.SetFor(trouble.JournalDamaged, n.name, fmt.Errorf("the journal has lost an object or has a damaged one; Redis is whole, so a checkpoint takes its place: %w", flaw), trouble.Mended)
}
