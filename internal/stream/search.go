package stream

import (
	"context"

	"github.com/millrace-streams/millrace/index"
)

// Search returns the first retained record whose time is at least time, or the tail if there is none.
// Times never fall, so it bisects: over extents first, which reads no object, then within the last.
func (v *View) Search(ctx context.Context, time uint64) (uint64, error) {
	low, high := v.Start, v.Next
	if time > v.Time {
		return high, nil
	}
	for low < high {
		mid := low + (high-low)/2
		log, from, to := v.holder(mid)
		snapshot, err := v.log.state.Read(ctx, v.Namespace, index.Query{Extents: []index.ExtentRange{{Log: log, Seq: mid, Limit: 1}}})
		if err != nil {
			return 0, err
		}
		found := snapshot.Extents[0]
		if len(found) == 0 || found[0].First > mid {
			return v.searchRecords(ctx, time, low, high) // trimmed or damaged, and reading it will tell which
		}
		first, end := max(found[0].First, from, low), min(found[0].End(), to, high)
		switch {
		case found[0].LastTime() < time:
			low = end
		case found[0].Floor >= time:
			high = first
		default:
			// A fork may inherit only the early part of an extent, and then the search goes on.
			if low, err = v.searchRecords(ctx, time, first, end); err != nil || low < end {
				return low, err
			}
		}
	}
	return low, nil
}

func (v *View) searchRecords(ctx context.Context, time, low, high uint64) (uint64, error) {
	for low < high {
		mid := low + (high-low)/2
		r, err := v.Record(ctx, mid)
		if err != nil {
			return 0, err
		}
		if r.Time < time {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low, nil
}
