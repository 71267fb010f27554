package stream

import (
	"context"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Search returns the first retained record whose time is at least time, or the tail if there is none.
// Times never fall, so it bisects: over extents first, which reads no object, then within the last.
func (v *View) Search(ctx context.Context, time uint64) (uint64, error) {
	low, high := v.Start, v.Next
	if time > v.Time {
		return high, nil
	}
	reached := func(r Record) bool { return r.Time >= time }
	for low < high {
		e, first, end, err := v.middleExtent(ctx, low, high)
		switch {
		case err != nil:
			return 0, err
		case e == nil:
			return v.bisect(ctx, low, middle(low, high), high, reached)
		case e.LastTime() < time:
			low = end
		case e.Floor >= time:
			high = first
		default:
			// A fork may inherit only the early part of an extent, and then the search goes on.
			if low, err = v.bisect(ctx, first, middle(first, end), end, reached); err != nil || low < end {
				return low, err
			}
		}
	}
	return low, nil
}

// SearchLamport returns the first retained record whose Lamport number is at least lamport, or the tail.
// It bisects the extents, which reads no object, down to the last that starts below it.
func (v *View) SearchLamport(ctx context.Context, lamport uint64) (uint64, error) {
	low, high := v.Start, v.Next
	doubt := low // the records from here up to low may reach lamport, if their numbers have gaps
	for low < high {
		e, first, end, err := v.middleExtent(ctx, low, high)
		if err != nil {
			return 0, err
		} else if e == nil {
			break
		}
		// A gap has the Lamport number of what follows it, and takes none.
		if segment.IsGap(e.Locator) && e.Lamport < lamport {
			doubt, low = end, end
		} else if least := e.Lamport + (first - e.First); least >= lamport {
			high = first
		} else if doubt, low = first, first+min(lamport-least, end-first); low < end {
			high = low
		}
	}
	// Without gaps the answer is high, so the record before it is tried first.
	return v.bisect(ctx, doubt, high-1, high, func(r Record) bool { return r.Lamport >= lamport })
}

func middle(low, high uint64) uint64 { return low + (high-low)/2 }

// middleExtent returns the extent in the middle of a range, and the part of the range that it holds.
// There is none if those records are trimmed or damaged, and reading them will tell which.
func (v *View) middleExtent(ctx context.Context, low, high uint64) (e *index.Extent, first, end uint64, err error) {
	mid := middle(low, high)
	log, from, to := v.holder(mid)
	snapshot, err := v.readExtents(ctx, index.Query{Extents: []index.ExtentRange{{Log: log, Seq: mid, Limit: 1}}})
	if err != nil || len(snapshot.Extents[0]) == 0 || snapshot.Extents[0][0].First > mid {
		return nil, 0, 0, err
	}
	e = &snapshot.Extents[0][0]
	return e, max(e.First, from, low), min(e.End(), to, high), nil
}

// bisect returns the first record from low up to high that has reached a mark, or high. It tries guess first.
func (v *View) bisect(ctx context.Context, low, guess, high uint64, reached func(Record) bool) (uint64, error) {
	for ; low < high; guess = middle(low, high) {
		r, err := v.Record(ctx, guess)
		if err != nil {
			return 0, err
		}
		if reached(r) {
			high = guess
		} else {
			low = guess + 1
		}
	}
	return high, nil
}
