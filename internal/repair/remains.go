package repair

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// remains is a journal.Remains. Every write is blind, so what follows a hole is true of all that it touches.
// It notes what is needed to bound what the holes held.
type remains struct {
	image *index.Image
	holes []string
	// partial is set if even the state before the holes is not all there, and open if no commit follows the last of them.
	partial, open bool

	// These are from just before the first hole.
	lamport uint64
	horizon time.Time
	tails   map[uint64]uint64
	// reached has the tails that were seen since then, and firsts the lowest position of an extent.
	reached, firsts map[uint64]uint64
	// certain has the logs whose state was written after the last hole.
	certain map[uint64]bool

	// released leaves out a segment that was released after a hole, if a commit in the hole may have named it too.
	released map[segment.ID]bool

	// These are from all that was read.
	placed  map[journal.Place]bool
	express map[uint64]bool
}

func newRemains() *remains {
	return &remains{image: index.NewImage(), placed: map[journal.Place]bool{}, released: map[segment.ID]bool{}, express: map[uint64]bool{}}
}

// Change implements journal.Remains.
func (r *remains) Change(c index.Change) error {
	if err := r.image.Apply(c); err != nil {
		return err
	}
	r.open = false
	for _, w := range c.Writes {
		if log, ok := w.Log(); ok && r.holes != nil {
			r.certain[log], r.reached[log] = true, max(r.reached[log], r.image.Logs[log].Next)
		} else if w.Kind == index.WritePut && strings.HasPrefix(string(w.Key), state.ReleasedPrefix) {
			if id := state.ParseSegmentKey(string(w.Key)); r.holes == nil || id.Time().Before(r.horizon) {
				r.released[id] = true
			}
		} else if w.Kind == index.WriteAddExtent {
			r.noteExtent(w)
		}
	}
	return nil
}

func (r *remains) noteExtent(w index.Write) {
	e, _ := w.LogExtent() // Apply has read it
	if l, err := segment.DecodeLocator(e.Locator); err == nil {
		r.placed[journal.PlaceOf(e.Locator)], r.express[e.Log] = true, r.express[e.Log] || l.Segment.Inline()
	}
	if first, seen := r.firsts[e.Log]; r.holes != nil && (!seen || e.First < first) {
		r.firsts[e.Log] = e.First
	}
}

// Hole implements journal.Remains.
func (r *remains) Hole(cause error) {
	if r.holes == nil {
		r.lamport, r.horizon = r.image.Lamport, index.DecodeHorizon(r.image.Values[index.HorizonKey])
		r.tails, r.reached, r.firsts = map[uint64]uint64{}, map[uint64]uint64{}, map[uint64]uint64{}
		for log, l := range r.image.Logs {
			r.tails[log] = l.Next
		}
	}
	if !slices.Contains(r.holes, cause.Error()) {
		r.holes = append(r.holes, cause.Error())
	}
	r.open, r.certain = true, map[uint64]bool{}
}

// Partial implements journal.Remains. It counts as a hole before everything.
func (r *remains) Partial(cause error) {
	r.Hole(cause)
	r.partial, r.lamport, r.horizon = true, 0, time.Time{}
	for log, l := range r.image.Logs {
		r.certain[log], r.reached[log] = true, l.Next
	}
	clear(r.tails)
	clear(r.released)
}

// Index implements journal.Remains.
func (r *remains) Index(m *index.Image, whole bool) error {
	if !whole && r.holes == nil {
		return nil // the journal has it all
	}
	if whole {
		for log, l := range r.image.Logs {
			if now, live := m.Logs[log]; live && now.Next < l.Next {
				return fmt.Errorf("the bucket has records of stream number %d that this Redis does not, so it served another copy; check --redis-url", log)
			}
		}
		r.image, r.holes, r.partial = index.NewImage(), nil, false
	}
	return r.Change(index.Change{Lamport: m.Lamport, Writes: slices.Collect(m.Writes(index.NewImage()))})
}

// unaccounted bounds the records that the holes gave to streams whose tails are not known. Each record takes one
// Lamport number, so that is the numbers taken since the first hole, less the growth of each stream that was seen.
// starts has the first own position of each stream whose entry is known.
func (r *remains) unaccounted(starts map[uint64]uint64) uint64 {
	left := r.image.Lamport - r.lamport
	for log := range maps.Keys(r.reached) {
		from, known := r.tails[log]
		if !known {
			from, known = starts[log]
		}
		if !known {
			from, known = r.firsts[log]
		}
		if known && r.reached[log] > from {
			left -= min(left, r.reached[log]-from)
		}
	}
	return left
}
