package verify

import (
	"context"
	"errors"

	"github.com/millrace-streams/millrace/index"
	classed "github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// extentPage is how many extents one look at the index takes.
const extentPage = 256

// walk goes through the part of a stream that one log holds: its own, or one that it inherits from.
type walk struct {
	*check
	stream      string
	number, log uint64
	// The records from seq up to end are still to be checked.
	seq, end uint64
	// missing segments were not there before the latest look at the index.
	missing map[segment.ID]bool
}

func (c *check) checkStream(ctx context.Context, entry state.Entry) error {
	s, err := state.Decode[stream.Stream](entry.Value)
	if err != nil {
		return c.report(ctx, Damage{Stream: entry.Name, Problem: err.Error()})
	}
	if s.Deleted {
		return nil // its forks check what they need of it
	}
	var (
		walks []walk
		own   uint64
	)
	s.Inherited(func(log, from, to uint64) { walks, own = append(walks, walk{log: log, seq: from, end: to}), to })
	for _, w := range append(walks, walk{log: s.Number, seq: own, end: index.MaxSeq}) {
		for w.check, w.stream, w.number = c, entry.Name, s.Number; w.seq < w.end; {
			if err := w.step(ctx); errors.Is(err, index.ErrDamaged) {
				return c.report(ctx, Damage{Stream: entry.Name, Problem: classed.Of(err).Message})
			} else if err != nil {
				return err
			}
		}
	}
	c.count(func(t *Totals) { t.Streams++ })
	return nil
}

// look reads the stream, its log and a page of extents from one state, so a gap among them is a true one.
// It narrows the walk to what is retained, and keeps it from chasing the tail.
func (w *walk) look(ctx context.Context) ([]index.Extent, error) {
	key := state.StreamKey(w.stream)
	snapshot, err := w.state.Read(ctx, w.name, index.Query{
		Keys: []string{key}, Logs: []uint64{w.number},
		Extents: []index.ExtentRange{{Log: w.log, Seq: w.seq, Limit: extentPage}, {Log: w.number, Seq: index.MaxSeq, Limit: 1, Reverse: true}},
	})
	if err != nil {
		return nil, err
	}
	s, err := state.Decode[stream.Stream](w.state.Learn(w.name, key, snapshot.Values[0]))
	if err != nil || s == nil || s.Number != w.number || s.Deleted {
		w.end = 0
		return nil, err
	}
	log, last := snapshot.Logs[0], snapshot.Extents[1]
	if w.end == index.MaxSeq && len(last) > 0 && last[0].End() > log.Next {
		err = w.damaged(ctx, log.Next, last[0].End(), "", "the index has extents past the stream's tail")
	}
	w.seq, w.end = max(w.seq, log.Start), min(w.end, log.Next)
	return snapshot.Extents[0], err
}

func (w *walk) step(ctx context.Context) error {
	page, err := w.look(ctx)
	if err != nil {
		return err
	}
	var extents []index.Extent
	for _, e := range page {
		if max(e.First, w.seq) < min(e.End(), w.end) {
			extents = append(extents, e)
		}
	}
	verdicts, err := w.segments.judge(ctx, extents)
	if err != nil {
		return err
	}
	if w.doubtsAnew(verdicts) {
		return nil
	}
	for i, e := range extents {
		from, to := max(e.First, w.seq), min(e.End(), w.end)
		if e.First > w.seq {
			err = w.gap(ctx, e.First)
		} else if i > 0 && e.First < w.seq {
			err = w.damaged(ctx, e.First, w.seq, "", "the index has two extents for these records")
		}
		if err == nil && from < to {
			err = w.checkExtent(ctx, e, from, to, verdicts)
		}
		if w.seq = to; err != nil {
			return err
		}
	}
	if more := len(page) == extentPage && page[extentPage-1].First < w.end; !more && w.seq < w.end {
		return w.gap(ctx, w.end)
	}
	return nil
}

// doubtsAnew reports whether a segment is missing that may have been compacted and swept since the look.
// One that the index still names after it was found missing is lost, since a swept one is never named again.
func (w *walk) doubtsAnew(verdicts map[segment.ID]*verdict) (anew bool) {
	missing := map[segment.ID]bool{}
	for id, v := range verdicts {
		if errors.Is(v.whole, segment.ErrMissing) {
			missing[id], anew = true, anew || !w.missing[id]
		}
	}
	w.missing = missing
	return anew
}

func (w *walk) checkExtent(ctx context.Context, e index.Extent, from, to uint64, verdicts map[segment.ID]*verdict) error {
	if segment.IsGap(e.Locator) {
		w.count(func(t *Totals) { t.Gaps++ })
		return nil
	}
	w.count(func(t *Totals) { t.Records += to - from })
	l, err := segment.DecodeLocator(e.Locator)
	if err != nil {
		return w.damaged(ctx, from, to, "", err.Error())
	}
	for _, f := range verdicts[l.Segment].faults(e, l) {
		if max(f.from, from) < min(f.to, to) {
			w.segments.claim(l.Segment)
			if err := w.damaged(ctx, max(f.from, from), min(f.to, to), l.Segment.Object(w.name), f.err.Error()); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *walk) gap(ctx context.Context, to uint64) error {
	from := w.seq
	w.seq = to
	return w.damaged(ctx, from, to, "", "the index has no extent for these records")
}

func (w *walk) damaged(ctx context.Context, from, to uint64, object, problem string) error {
	return w.report(ctx, Damage{Stream: w.stream, Records: &Range{from, to - 1}, Object: object, Problem: problem})
}
