package journal

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// chain is the slots of one history that count.
//
// A listing has more: slots that were in flight behind one that never arrived, and slots of a Redis that lost
// the race for an earlier one. Each slot says how many were known to be written when it was assigned. Up to
// the highest such number all belong, and one that is missing is damage. After it, each is read, and
// belongs if it follows the one before. The chain ends at the first that is missing or does not.
type chain struct {
	// entries have their Last set.
	entries []listed[entryName]
	// tail is the last slot, or where the chain began. Its Last and Stamp are zero if they are not known.
	tail index.SlotEnd
	// shipped is a commit that the journal is known to have had.
	shipped uint64
	// sealed is set if the name of the next slot is taken.
	sealed bool
}

// heldBy tells a Redis that has the chain's commits from one that went back, and has made others of their numbers.
// The journal may go on to last with what a recovery took from Redis, which has no stamps.
func (c *chain) heldBy(had index.Standing, last uint64) bool {
	return had.Has(c.tail) && (had.Identified() || last <= max(c.tail.Last, had.Shipped))
}

// follow finds the chain that comes after a slot, up to the commit limit. known is a slot that Redis says is done.
func (n *namespace) follow(ctx context.Context, entries []listed[entryName], history uint64, from, known index.SlotEnd, limit uint64) (*chain, error) {
	w := &walk{namespace: n, history: history, listed: map[uint64][]listed[entryName]{}, read: map[string]*slotContent{}, chain: chain{tail: from}}
	var top uint64
	for _, e := range entries {
		if e.name.History == history && e.name.Slot > from.Number && e.name.First <= limit {
			w.listed[e.name.Slot], top = append(w.listed[e.name.Slot], e), max(top, e.name.Slot)
		}
	}
	if err := w.findDone(ctx, top); err != nil {
		return nil, err
	}
	w.done = max(w.done, known.Number)
	for more := true; more; {
		var err error
		if more, err = w.next(ctx); err != nil {
			return nil, err
		}
		if w.tail.Number == known.Number && w.tail.Stamp == 0 && known.Number > 0 {
			w.tail = known
		}
	}
	return &w.chain, nil
}

type walk struct {
	*namespace
	chain
	history uint64
	listed  map[uint64][]listed[entryName]
	read    map[string]*slotContent // nil for one that has a flaw
	done    uint64
}

func (w *walk) content(ctx context.Context, e listed[entryName]) (*slotContent, error) {
	if content, ok := w.read[e.Name]; ok {
		return content, nil
	}
	content, err := get(ctx, w.Journal, e.Name, decodeSlot)
	if err == nil {
		w.read[e.Name] = &content
	} else if isFlaw(err) {
		w.read[e.Name], err = nil, nil
	}
	return w.read[e.Name], err
}

// findDone asks the highest slot that can be read.
func (w *walk) findDone(ctx context.Context, top uint64) error {
	for number := top; number > w.tail.Number; number-- {
		for _, e := range w.listed[number] {
			if content, err := w.content(ctx, e); err != nil {
				return err
			} else if content != nil {
				w.done, w.shipped = content.Done, content.Shipped
				return nil
			}
		}
	}
	return nil
}

// next adds one slot, or passes over one that is lost.
func (w *walk) next(ctx context.Context) (more bool, err error) {
	number := w.tail.Number + 1
	e, found, err := w.find(ctx, number)
	if err != nil || !found {
		if more = err == nil && number <= w.done; more {
			w.tail = index.SlotEnd{Number: number}
		}
		return more, err
	}
	end, after := index.SlotEnd{Number: number}, w.listed[number+1]
	if len(after) == 1 && after[0].name.First > e.name.First {
		end.Last = after[0].name.First - 1
	}
	// The name of a slot that belongs says where the one before it ends, which saves reading that.
	if number >= w.done || end.Last == 0 {
		content, err := w.content(ctx, e)
		if err != nil {
			return false, err
		}
		if content != nil && (len(content.changes) == 0 || w.tail.Stamp != 0 && content.After != w.tail.Stamp) {
			w.sealed = true
			return false, nil
		} else if content != nil {
			end.Last, end.Stamp = e.name.First+uint64(len(content.changes))-1, content.Stamp
		}
	}
	e.name.Last = max(e.name.First, end.Last)
	w.entries, w.tail = append(w.entries, e), end
	return true, nil
}

func (w *walk) find(ctx context.Context, number uint64) (e listed[entryName], found bool, err error) {
	// A history's first slot has one name, since it begins where the recovery left Redis.
	anywhere := w.tail.Number == 0 || w.tail.Last == 0
	for _, e := range w.listed[number] {
		if anywhere || e.name.First == w.tail.Last+1 {
			return e, true, nil
		}
	}
	if anywhere || number > w.done {
		return e, false, nil
	}
	// A listing can pass a name just before that is written.
	e.name = slotName(w.history, number, w.tail.Last+1)
	e.Name = e.name.in(w.name)
	content, err := w.content(ctx, e)
	return e, content != nil, err
}

// beforeFirst stands for the slot before the first listed one that comes after a commit.
func beforeFirst(entries []listed[entryName], history, after uint64) (from index.SlotEnd) {
	if i := slices.IndexFunc(entries, func(e listed[entryName]) bool {
		return e.name.History == history && e.name.Slot > 0 && e.name.First > after
	}); i >= 0 {
		from.Number = entries[i].name.Slot - 1
	}
	return from
}

// withChain returns a history's entries that are no slots together with those of its chain, in order.
func withChain(entries []listed[entryName], history uint64, c *chain) []listed[entryName] {
	all := slices.Clone(c.entries)
	for _, e := range entries {
		if e.name.History == history && e.name.Slot == 0 {
			all = append(all, e)
		}
	}
	sortEntries(all)
	return all
}

func sortEntries(entries []listed[entryName]) {
	slices.SortStableFunc(entries, func(a, b listed[entryName]) int { return cmp.Compare(a.name.First, b.name.First) })
}

// seal makes sure that no slot after those of a lineage will ever count. It reports false if
// the journal has grown meanwhile, and must be traced again. The caller has claimed the history next.
func (n *namespace) seal(ctx context.Context, l *lineage, next uint64) (sealed bool, err error) {
	if l.head() > next {
		return false, errRaced
	}
	c := l.chains[l.head()]
	if c == nil || c.sealed || l.starts[0].Version < Version {
		return true, nil
	}
	if !n.conditional {
		return n.outwait(ctx, l)
	}
	last := c.tail.Last
	if c.tail.Number == 0 || last == 0 {
		last = l.last
	}
	name := slotName(l.head(), c.tail.Number+1, last+1).in(n.name)
	ctx, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	err = n.store.Create(ctx, name, encodeObject(name, encodeSlot(slotHeader{Done: c.tail.Number, Shipped: last}, nil)))
	if errors.Is(err, segment.ErrExists) {
		return false, nil
	}
	return err == nil, err
}

// outwait stands in for a seal where this frontend cannot write one, and the history's writers count on it.
// Each of their looks reads the fence, so they have all stopped once a look has run out.
func (n *namespace) outwait(ctx context.Context, l *lineage) (stopped bool, err error) {
	t := l.termsOf(l.head())
	if !t.conditional || n.outwaited == l.head() {
		return true, nil
	}
	n.Logger.Warn("the store had conditional writes and now has none, so the recovery waits for other frontends to stop", "namespace", n.name, "wait", 2*t.window())
	if err := pause(ctx, 2*t.window()); err != nil {
		return false, err
	}
	n.outwaited = l.head()
	return false, nil
}

// termsOf takes the strictest, if two recoveries claimed the history or its claim is lost.
func (l *lineage) termsOf(history uint64) (t terms) {
	claimed := false
	for _, m := range l.marks {
		if m.name.history == history && m.name.isClaim() {
			its := termsOfClaim(m.name.kind)
			t, claimed = terms{max(t.keep, its.keep), t.conditional || its.conditional}, true
		}
	}
	if !claimed {
		t.keep = MaxKeep
	}
	return t
}
