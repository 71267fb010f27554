package stream

import (
	"context"

	"github.com/millrace-streams/millrace/index"
)

// SearchLamport returns the first retained record whose Lamport number is at least lamport, or the tail.
// It bisects the extents, which reads no object, down to the last that starts below it.
func (v *View) SearchLamport(ctx context.Context, lamport uint64) (uint64, error) {
	low, high := v.Start, v.Next
	doubt := low // the records from here up to low may reach lamport, if their numbers have gaps
	for low < high {
		mid := low + (high-low)/2
		log, from, to := v.holder(mid)
		snapshot, err := v.log.state.Read(ctx, v.Namespace, index.Query{Extents: []index.ExtentRange{{Log: log, Seq: mid, Limit: 1}}})
		if err != nil {
			return 0, err
		}
		found := snapshot.Extents[0]
		if len(found) == 0 || found[0].First > mid {
			break // trimmed or damaged, and reading it will tell which
		}
		e := &found[0]
		first, end := max(e.First, from, low), min(e.End(), to, high)
		if least := e.Lamport + (first - e.First); least >= lamport {
			high = first
		} else if doubt, low = first, first+min(lamport-least, end-first); low < end {
			high = low
		}
	}
	// Without gaps the answer is high, so the record before it is tried first.
	for low, mid := doubt, high-1; low < high; mid = low + (high-low)/2 {
		r, err := v.Record(ctx, mid)
		if err != nil {
			return 0, err
		}
		if r.Lamport < lamport {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return high, nil
}
