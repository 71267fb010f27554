package stream

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

// maxReadAhead is in blocks. A scan works up to it, so one that stops early fetches little.
const maxReadAhead = 24

var errTooFewRecords = fmt.Errorf("%w: holds fewer records than the index says", segment.ErrDamaged)

// Record is a record at its position. Its bytes belong to a shared block and must not be changed.
type Record struct {
	Seq, Time, Lamport uint64
	Headers            segment.Headers
	Body               []byte
}

// Range selects the records numbered from From up to, but not, To.
type Range struct {
	From, To uint64
	Reverse  bool
	// MayMatch, if set, lets the scan pass over blocks for whose summary it is false.
	// The records of the other blocks are all returned.
	MayMatch func(segment.Summary) bool
	// Commands also returns command records, which are otherwise passed over.
	Commands bool
	// Eager starts with more read-ahead, for a reader that takes a large page and is likely to ask for the next.
	Eager bool
}

// Scanner reads records in order, holding one block at a time.
type Scanner struct {
	// left is what has been neither returned nor passed over.
	left   Range
	plan   planner
	piece  piece
	block  *segment.Block
	ahead  int
	record Record
	err    error
	// frontier is a Lamport number that no record left comes before, in the order of reading.
	frontier uint64
	// skippedTo is the end of the last gap that a forward scan passed over, which may lie beyond its range.
	skippedTo uint64
	// suspect is the last failure that a second look at the index might have explained.
	suspect string
	// verified is set once the index has been shown to be the live one since that failure.
	verified bool
	// bare is set for the scan of one extent, with no stream to ask about. Its errors are not classed.
	bare bool
}

// Scan starts a read of the part of r that lies before the view's tail.
func (v *View) Scan(r Range) *Scanner {
	r.To = min(r.To, v.Next)
	s := &Scanner{left: r, plan: planner{view: v, Range: r}}
	if r.Reverse {
		s.frontier = math.MaxUint64
	}
	if r.Eager {
		s.ahead = maxReadAhead / 2
	}
	if r.From < v.Start && r.From < r.To {
		s.err = trimmed(v.Name, v.Start)
	}
	return s
}

// Next moves to the next record, and returns false at the end or on an error.
func (s *Scanner) Next(ctx context.Context) bool {
	for s.step(ctx) {
		if s.left.Commands || !IsCommand(s.record.Headers) {
			return true
		}
	}
	return false
}

func (s *Scanner) step(ctx context.Context) bool {
	for s.piece.from == s.piece.to {
		if s.err != nil || s.left.From >= s.left.To {
			return false
		}
		if err := s.load(ctx); err != nil {
			s.err = s.explain(ctx, err)
		}
	}
	p := &s.piece
	seq, i := p.from, p.skip
	if s.left.Reverse {
		p.to--
		seq, i, s.left.To = p.to, p.skip+int(p.to-p.from), p.to
	} else {
		p.from, p.skip, s.left.From = seq+1, i+1, seq+1
	}
	stored := s.block.Record(i)
	s.record = Record{
		Seq: seq, Time: max(stored.Time, p.extent.Floor), Lamport: p.extent.Lamport + (seq - p.extent.First) + stored.LamportGap,
		Headers: stored.Headers, Body: stored.Body,
	}
	return true
}

// Skip passes over the next block if its summary rules it out, as Next would. It then returns a Lamport number
// that no record left comes before, so that a merge can turn to another stream rather than search this one to its end.
func (s *Scanner) Skip(ctx context.Context) (frontier uint64, skipped bool) {
	if s.piece.from != s.piece.to || s.err != nil || s.left.From >= s.left.To {
		return 0, false
	}
	if err := s.load(ctx); err != nil {
		s.err = s.explain(ctx, err)
		return 0, false
	}
	return s.frontier, s.piece.from == s.piece.to
}

// pass allows for gaps in an extent's Lamport numbers, which only its records show.
func (s *Scanner) pass(p piece) {
	if !s.left.Reverse {
		if s.left.From = p.to; segment.IsGap(p.extent.Locator) {
			_, _, held := s.plan.view.holder(p.from)
			s.skippedTo = min(p.extent.End(), held, s.plan.view.Next)
		} else {
			s.frontier = p.extent.Lamport + (p.to - p.extent.First)
		}
	} else if s.left.To = p.from; p.from == p.extent.First && !segment.IsGap(p.extent.Locator) {
		s.frontier = p.extent.Lamport
	}
}

// Record is valid until the next call of Next.
func (s *Scanner) Record() *Record { return &s.record }

// Err is why Next returned false, or nil at the end of the range.
func (s *Scanner) Err() error { return s.err }

// Position is where a forward scan would go on: all before it was returned or passed over.
func (s *Scanner) Position() uint64 { return max(s.left.From, s.skippedTo) }

// Footprint is the memory that the scanner keeps alive, whatever the cache drops.
func (s *Scanner) Footprint() int {
	if s.block == nil {
		return 0
	}
	return s.block.Footprint()
}

func (s *Scanner) load(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	p, ok, err := s.plan.next(ctx)
	switch {
	case err != nil:
		return err
	case !ok:
		return errNoExtent
	case p.ruledOut:
		s.pass(p)
		return nil
	}
	if s.block == nil || p.Place != s.piece.Place {
		s.plan.readAhead(ctx, p, s.ahead)
		s.ahead = min(2*s.ahead+1, maxReadAhead)
		if s.block, err = s.plan.view.log.blocks.Block(ctx, p.Place); err != nil {
			return &objectError{p.Object(), err}
		}
	}
	if p.skip+int(p.to-p.from) > s.block.Len() {
		return &objectError{p.Object(), errTooFewRecords}
	}
	s.piece = p
	return nil
}

// objectError is a failure to read an object.
type objectError struct {
	object string
	err    error
}

func (e *objectError) Error() string { return "object " + e.object + ": " + e.err.Error() }
func (e *objectError) Unwrap() error { return e.err }

// explain classes a failure, or returns nil if the scan can go on. Records that are not where the
// index said may have been moved, trimmed or deleted since, so it asks again before crying damage.
func (s *Scanner) explain(ctx context.Context, err error) error {
	if s.bare {
		return err
	}
	view := s.plan.view
	absent := errors.Is(err, segment.ErrMissing) || errors.Is(err, errNoExtent)
	if failure := fmt.Sprint(s.left.From, s.left.To, err); absent && (failure != s.suspect || !s.verified) {
		// A primary that has been replaced goes on naming what upkeep has deleted.
		if s.verified = failure == s.suspect; s.verified {
			if _, err := view.log.state.Peek(ctx, view.Namespace, index.Query{Verified: true}); err != nil {
				return err
			}
		}
		now, err := view.refresh(ctx, AtTail)
		if err != nil {
			return err
		}
		if seq := s.nextSeq(); seq < now.Start {
			return trimmed(view.Name, now.Start)
		}
		s.suspect, s.plan = failure, planner{view: view, Range: s.left, asksIndex: true}
		return nil
	}
	_, isObject := errors.AsType[*objectError](err)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case absent, errors.Is(err, segment.ErrDamaged), errors.Is(err, segment.ErrNewerFormat):
		return fault.Wrap(fault.Internal, err, "cannot read record %d of stream %q: %v", s.nextSeq(), view.Name, err)
	case isObject:
		return fault.Wrap(fault.Unavailable, err, "the object store is unavailable")
	}
	return err
}

func (s *Scanner) nextSeq() uint64 {
	if s.left.Reverse {
		return s.left.To - 1
	}
	return s.left.From
}
