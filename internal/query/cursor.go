package query

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// firstWindow is how many records the first refill of a cursor looks at.
	firstWindow = 64
	// copyOverhead is what a copied record takes beside its bytes.
	copyOverhead = 96
)

// span is some of the sequence numbers of a stream.
type span struct {
	view *stream.View
	interval
}

// cursor goes through a span a step at a time. A step need not reach a match: it may only move the
// frontier, so that a merge which stops early has not searched any stream to its end.
type cursor struct {
	// span is what has not been read yet.
	span
	decoder
	log     *stream.Log
	where   *selection
	reverse bool

	// frontier is the Lamport number of the current match, or else one that no later match comes before.
	frontier    uint64
	found, done bool
	warnings    []string

	// A cursor with no quota keeps its scanner, and with it a block. Others keep copies of their next matches.
	scanner       *stream.Scanner
	quota, copied int
	copies        []copied
	window        uint64
	// absent is set if the current match was too large to copy.
	absent bool
	// charged is the part of the footprint that the merge has accounted for.
	charged int
	// examined counts the records that the merge has not accounted for yet.
	examined int
}

type copied struct {
	stream.Record
	absent bool
}

func (c *copied) size() int { return copyOverhead + len(c.Headers) + len(c.Body) }

func (c *cursor) footprint() int {
	if c.scanner != nil {
		return c.scanner.Footprint()
	}
	return c.copied
}

// start takes the first step.
func (c *cursor) start(ctx context.Context) error {
	if c.reverse {
		c.frontier = math.MaxUint64
	}
	var err error
	if c.interval, err = c.where.narrow(ctx, c.view, c.interval); err != nil {
		if err := c.recover(ctx, err); err != nil {
			return err
		}
	}
	c.passTrimmed(c.view.Start)
	return c.step(ctx)
}

func (c *cursor) step(ctx context.Context) error {
	c.found = false
	var err error
	switch {
	case c.quota == 0:
		err = c.scan(ctx)
	case len(c.copies) > 0:
		c.takeCopy()
	default:
		err = c.refill(ctx)
	}
	if err != nil {
		return c.recover(ctx, err)
	}
	return nil
}

func (c *cursor) open(seqs interval) *stream.Scanner {
	return c.view.Scan(stream.Range{From: seqs.from, To: seqs.to, Reverse: c.reverse, MayMatch: c.where.mayMatch(c.view.Name)})
}

// pass takes a record off what is left to read.
func (c *cursor) pass(seq uint64) {
	if c.examined++; c.reverse {
		c.to = seq
	} else {
		c.from = seq + 1
	}
}

func (c *cursor) advance(frontier uint64) {
	if c.reverse == (frontier < c.frontier) {
		c.frontier = frontier
	}
}

func (c *cursor) scan(ctx context.Context) error {
	if c.scanner == nil {
		c.scanner = c.open(c.interval)
	}
	if frontier, skipped := c.scanner.Skip(ctx); skipped {
		c.advance(frontier)
		return nil
	}
	if !c.scanner.Next(ctx) {
		err := c.scanner.Err()
		c.scanner, c.done = nil, err == nil
		c.release()
		return err
	}
	r := c.scanner.Record()
	c.pass(r.Seq)
	c.frontier, c.found = r.Lamport, c.where.Match(c.decode(r))
	return nil
}

// refill copies matches up to the quota. It scans a window that fits what the last refill got through,
// since all that a scanner has planned and read ahead beyond that is thrown away.
func (c *cursor) refill(ctx context.Context) error {
	defer c.release()
	if c.copies, c.copied, c.done = nil, 0, c.empty(); c.done {
		return nil
	}
	left, window := c.to-c.from, c.interval
	if size := min(max(c.window, firstWindow), left); c.reverse {
		window.from = c.to - size
	} else {
		window.to = c.from + size
	}
	s, full := c.open(window), false
	for !full && s.Next(ctx) {
		r := s.Record()
		if c.pass(r.Seq); c.copies == nil {
			c.frontier = r.Lamport
		}
		if c.where.Match(c.decode(r)) {
			c.keep(r)
			full = c.copied >= c.quota
		}
	}
	if !full && s.Err() == nil {
		if c.reverse {
			c.to = window.from
		} else {
			c.from = window.to
		}
	}
	c.window = 2 * (left - (c.to - c.from))
	return s.Err()
}

func (c *cursor) keep(r *stream.Record) {
	kept := copied{Record: *r}
	if kept.absent = kept.size() > c.quota; kept.absent {
		kept.Headers, kept.Body = nil, nil
	}
	kept.Headers, kept.Body = bytes.Clone(kept.Headers), bytes.Clone(kept.Body)
	c.copies, c.copied = append(c.copies, kept), c.copied+kept.size()
}

func (c *cursor) takeCopy() {
	next := &c.copies[0]
	c.decode(&next.Record)
	c.copies, c.frontier, c.found, c.absent = c.copies[1:], next.Lamport, true, next.absent
}

// current returns the match, or nil if it has been removed since it was found.
func (c *cursor) current(ctx context.Context) (*aql.Event, error) {
	if seq := c.event.Key.Offset; c.absent {
		r, err := c.view.Record(ctx, seq)
		if errors.Is(err, stream.ErrTrimmed) || stream.IsAbsent(err) {
			c.warn("no longer has the event at offset %d", seq)
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		c.decode(&r)
	}
	return &c.event, representable(&c.event, c.view.Name)
}

// recover goes on past records that were removed while they were being read. Any other error stands.
func (c *cursor) recover(ctx context.Context, err error) error {
	if errors.Is(err, stream.ErrTrimmed) {
		var now *stream.View
		if now, err = c.log.Stat(ctx, c.view.Ref); err == nil {
			c.passTrimmed(now.Start)
		}
	}
	if stream.IsAbsent(err) {
		c.warn("was deleted while it was being read")
		c.from, err = c.to, nil
	}
	return err
}

func (c *cursor) passTrimmed(start uint64) {
	if c.from < start && !c.empty() {
		c.warn("no longer retains the events before offset %d", start)
		c.from = min(start, c.to)
	}
}

func (c *cursor) warn(format string, args ...any) {
	c.warnings = append(c.warnings, fmt.Sprintf("stream %q (%s) ", c.view.Name, c.event.Key.Stream)+fmt.Sprintf(format, args...))
}
