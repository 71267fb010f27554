package chaos

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// The kinds of violation.
const (
	lost       = "lost"             // an acknowledged record or stream is not there
	doubled    = "doubled"          // one record has two positions
	moved      = "moved"            // a record is not where it was acknowledged
	reordered  = "reordered"        // a write is before one that it had to follow
	visible    = "rejected visible" // a write that was refused, or had to be, took effect
	torn       = "torn"             // only a part of a batch or the back of a session landed
	invented   = "invented"         // nobody wrote that record to that stream
	wrongRead  = "wrong read"       // a reader was told something that did not last, or skipped records
	staleRead  = "stale read"       // a reader missed what was acknowledged before it asked
	undone     = "undone"           // an acknowledged delete or trim did not last
	unexpected = "unexpected answer"

	skipped    = "skipped"      // a group passed over an event that no member had acknowledged
	outOfOrder = "out of order" // a member got an event ahead of an earlier one of its partition
	rewound    = "rewound"      // a group's committed offset went back

	// The faults report these themselves.
	stuck     = "stuck"       // the service did not come back, or stopped what had to go on
	unrefused = "not refused" // a frontend on a wrong or full Redis did not answer 503
	trespass  = "trespass"    // another deployment was changed
)

type violation struct{ kind, detail string }

// place is a position in the stream that it was written to, whichever fork it is seen through.
type place struct {
	stream   string
	position int
}

type checker struct {
	*history
	final map[string]contents

	writer   map[string]*write
	byStream map[string][]*write
	// recordAt and placeOf hold the first account of each place and record. The final contents come first.
	recordAt map[place]string
	placeOf  map[string]place
	found    []violation
}

// check returns every way in which the history and the final contents break the promises.
func check(h *history, final map[string]contents) []violation {
	c := &checker{
		history: h, final: final, writer: map[string]*write{}, byStream: map[string][]*write{},
		recordAt: map[place]string{}, placeOf: map[string]place{},
	}
	for _, w := range h.writes {
		c.byStream[w.stream] = append(c.byStream[w.stream], w)
		for _, record := range w.records {
			c.writer[record] = w
		}
	}
	names := slices.Sorted(maps.Keys(h.streams))
	for _, name := range names {
		c.checkLife(name)
		for i, record := range final[name].records {
			c.sight("the final read", name, sighting{final[name].start + i, record})
		}
	}
	for _, w := range h.writes {
		c.checkAcknowledgement(w)
	}
	for _, r := range h.reads {
		c.checkRead(r)
	}
	c.checkGroup()
	for _, name := range names {
		c.checkOrder(name)
	}
	for _, s := range h.surprises {
		c.report(unexpected, "%s", s)
	}
	return c.found
}

func (c *checker) report(kind, format string, args ...any) {
	c.found = append(c.found, violation{kind, fmt.Sprintf(format, args...)})
}

func (w *write) String() string {
	return fmt.Sprintf("%s %.40s to %s, sent at %v", w.kind, w.records[0], w.stream, w.began)
}

func (c *checker) resolve(stream string, position int) place {
	for position < c.streams[stream].forkedAt {
		stream = c.streams[stream].source
	}
	return place{stream, position}
}

// trimmable is the furthest that any trim, even one with an unknown outcome, can have moved a stream's start.
func (c *checker) trimmable(stream string) (start int) {
	for _, w := range c.byStream[stream] {
		if w.trim > start && w.outcome != rejected {
			start = w.trim
		}
	}
	if l := c.streams[stream]; l.source != "" {
		start = max(start, min(l.forkedAt, c.trimmable(l.source)))
	}
	return start
}

func (c *checker) checkLife(name string) {
	l := c.streams[name]
	final, exists := c.final[name]
	switch {
	case !exists && l.created.outcome == acknowledged && l.deleted == nil:
		c.report(lost, "stream %s is gone, and nobody deleted it", name)
	case !exists:
	case l.created.outcome == rejected:
		c.report(visible, "stream %s exists, though its creation was refused", name)
	case l.deleted != nil && l.deleted.outcome == acknowledged:
		c.report(undone, "stream %s exists, though it was deleted at %v", name, l.deleted.ended)
	case final.start > c.trimmable(name):
		c.report(lost, "%s starts at %d, and no trim went past %d", name, final.start, c.trimmable(name))
	case final.end() < l.forkedAt:
		c.report(lost, "%s ends at %d, and was forked at %d", name, final.end(), l.forkedAt)
	}
}

// sight takes in one record that a reader was given.
func (c *checker) sight(by, stream string, s sighting) {
	at, w := c.resolve(stream, s.position), c.writer[s.record]
	switch {
	case w == nil || w.stream != at.stream:
		c.report(invented, "%s has %.60q at %v", by, s.record, at)
		return
	case w.forbidden || w.outcome == rejected:
		c.report(visible, "%s has %v at %v", by, w, at)
	case w.match != nil && s.position != *w.match+slices.Index(w.records, s.record):
		c.report(visible, "%s has %v at %v, though it had to match %d", by, w, at, *w.match)
	}
	if other, taken := c.recordAt[at]; taken && other != s.record {
		c.report(wrongRead, "%s has %.40s at %v, which holds %.40s", by, s.record, at, other)
	} else if first, seen := c.placeOf[s.record]; seen && first != at {
		c.report(doubled, "%s has %v at %v, and it is also at %v", by, w, at, first)
	} else {
		c.recordAt[at], c.placeOf[s.record] = s.record, at
	}
}

func (c *checker) checkAcknowledgement(w *write) {
	if w.outcome != acknowledged {
		return
	}
	final, exists := c.final[w.stream]
	if w.forbidden || w.match != nil && slices.ContainsFunc(w.positions, func(p int) bool { return p != *w.match }) {
		c.report(visible, "%v had to be refused, and was acknowledged at %v", w, w.positions)
	}
	if d := c.streams[w.stream].deleted; d != nil && d.outcome == acknowledged && d.ended < w.began {
		c.report(undone, "%v was acknowledged after the stream was deleted", w)
	}
	if exists && final.start < w.trim {
		c.report(undone, "%v was acknowledged, and the stream starts at %d", w, final.start)
	}
	if _, seen := c.placeOf[w.records[0]]; !seen && len(w.positions) == 0 && exists && final.start == 0 {
		c.report(lost, "%v was acknowledged as a duplicate", w)
	}
	for _, first := range w.positions {
		for i, record := range w.records {
			at := place{w.stream, first + i}
			other, taken := c.recordAt[at]
			if actual, seen := c.placeOf[record]; seen && actual != at {
				c.report(moved, "%v was acknowledged at %v, and is at %v", w, at, actual)
			} else if taken && other != record || exists && at.position >= final.end() {
				c.report(lost, "%v was acknowledged at %v, which holds %.40q", w, at, other)
			} else {
				c.recordAt[at], c.placeOf[record] = record, at
			}
		}
	}
}

func (c *checker) checkRead(r read) {
	by, l := fmt.Sprintf("%s of %s at %v", r.kind, r.stream, r.began), c.streams[r.stream]
	if r.absent {
		if l.created.outcome == acknowledged && l.created.ended < r.began && (l.deleted == nil || r.ended < l.deleted.began) {
			c.reportStale(r, "%s found no such stream", by)
		}
		return
	}
	if d := l.deleted; d != nil && d.outcome == acknowledged && d.ended < r.began {
		c.reportStale(r, "%s found the stream after it was deleted", by)
	}
	next := r.from
	for _, s := range r.saw {
		if s.position < next || s.position > next && s.position > c.trimmable(r.stream) {
			c.report(wrongRead, "%s got position %d in place of %d", by, s.position, next)
		}
		c.sight(by, r.stream, s)
		next = s.position + 1
	}
	if r.tail != nil {
		next = max(next, *r.tail)
		for _, w := range c.byStream[r.stream] {
			if at, placed := c.placeOf[w.records[0]]; placed && w.outcome == acknowledged && w.ended < r.began && at.position+len(w.records) > *r.tail {
				c.reportStale(r, "%s ended at %d, without %v", by, *r.tail, w)
				break
			}
		}
	}
	if final, exists := c.final[r.stream]; exists && next > final.end() {
		c.report(wrongRead, "%s reached %d, and the stream ends at %d", by, next, final.end())
	}
}

func (c *checker) reportStale(r read, format string, args ...any) {
	if !c.mayLag(r.span) {
		c.report(staleRead, format, args...)
	}
}

func (c *checker) mayLag(read span) bool {
	return slices.ContainsFunc(c.splits, func(s span) bool { return s.began <= read.ended && read.began <= s.ended })
}

// checkOrder looks at the writes that are known to have landed in a stream.
func (c *checker) checkOrder(stream string) {
	position := map[*write]int{}
	var landed []*write
	for _, w := range c.byStream[stream] {
		if i := slices.IndexFunc(w.records, func(r string) bool { _, seen := c.placeOf[r]; return seen }); i >= 0 {
			position[w], landed = c.placeOf[w.records[i]].position-i, append(landed, w)
		}
	}
	slices.SortStableFunc(landed, func(a, b *write) int { return cmp.Compare(position[a], position[b]) })
	final, exists := c.final[stream]
	var latest *write // the last to be sent of those so far
	for _, w := range landed {
		for i, record := range w.records {
			at := place{stream, position[w] + i}
			if other, taken := c.recordAt[at]; taken && other != record || exists && at.position >= final.end() {
				c.report(torn, "%v lacks its record at %v", w, at)
			}
		}
		if before, placed := position[w.after]; placed && before > position[w] {
			c.report(reordered, "%v is before the batch ahead of it in its session", w)
		} else if w.after != nil && !placed && exists && final.start == 0 {
			c.report(torn, "%v landed without the batch ahead of it in its session", w)
		}
		if latest != nil && w.outcome == acknowledged && w.ended < latest.began {
			c.report(reordered, "%v was acknowledged at %v, and is after %v", w, w.ended, latest)
		}
		if latest == nil || w.began > latest.began {
			latest = w
		}
	}
}
