package stream

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// errNoExtent is the index lacking records that the view has. Asking again tells why.
var errNoExtent = errors.New("no extent")

// unsummarisedSize is the stored size below which fetching a block costs no more than
// fetching the directory that might rule it out.
const unsummarisedSize = 8 << 10

// piece is the records of one extent that lie in one block.
type piece struct {
	cache.Place
	extent   *index.Extent
	from, to uint64 // sequence numbers
	skip     int    // records of the block before from
	ruledOut bool   // by the block's summary
	asked    bool   // read-ahead has seen to it
}

// planner turns a range of a stream into pieces, in the order of reading.
type planner struct {
	view *View
	// Range shrinks to what has no extents yet.
	Range
	extents []clipped
	pieces  []piece
	// asksIndex is set once the view's own extents are used up or in doubt.
	asksIndex bool
}

// clipped is the part of an extent that the range wants.
type clipped struct {
	*index.Extent
	locator  segment.Locator
	from, to uint64
}

func (p *planner) place(l segment.Locator, block segment.BlockRef) cache.Place {
	return cache.Place{Namespace: p.view.Namespace, Segment: l.Segment, HeadSize: l.HeadSize, Block: block}
}

// next returns false at the end of the range.
func (p *planner) next(ctx context.Context) (piece, bool, error) {
	for len(p.pieces) == 0 {
		var err error
		switch {
		case len(p.extents) > 0:
			err = p.expand(ctx)
		case p.From < p.To:
			err = p.fetchExtents(ctx)
		default:
			return piece{}, false, nil
		}
		if err != nil {
			return piece{}, false, err
		}
	}
	first := p.pieces[0]
	p.pieces = p.pieces[1:]
	return first, true, nil
}

func (p *planner) fetchExtents(ctx context.Context) error {
	seq := p.From
	if p.Reverse {
		seq = p.To - 1
	}
	log, from, to := p.view.holder(seq)
	from, to = max(from, p.From), min(to, p.To)
	if !p.asksIndex && !p.Reverse && log == p.view.Number {
		p.asksIndex = true
		if err := p.accept(p.view.extents, from, to); !errors.Is(err, errNoExtent) {
			return err
		}
	}
	limit := int(min(to-from, extentPage))
	q := index.Query{Extents: []index.ExtentRange{{Log: log, Seq: seq, Limit: limit}}}
	if p.Reverse {
		q.Extents[0].Limit = 1 // the extent that holds seq, then those before it
		q.Extents = append(q.Extents, index.ExtentRange{Log: log, Seq: seq, Limit: limit, Reverse: true})
	}
	snapshot, err := p.view.readExtents(ctx, q)
	if err != nil {
		return err
	}
	return p.accept(slices.Concat(snapshot.Extents...), from, to)
}

// accept takes extents for as long as they continue the range from..to without a gap.
func (p *planner) accept(extents []index.Extent, from, to uint64) error {
	for i := range extents {
		e := &extents[i]
		c := clipped{Extent: e, from: max(e.First, from), to: min(e.End(), to)}
		if c.from >= c.to {
			continue
		}
		if !p.Reverse && c.from != p.From || p.Reverse && c.to != p.To {
			break
		}
		var err error
		if c.locator, err = segment.DecodeLocator(e.Locator); err != nil && !segment.IsGap(e.Locator) {
			return fmt.Errorf("extent at %d of stream %q: %w", e.First, p.view.Name, err)
		}
		if p.extents = append(p.extents, c); p.Reverse {
			p.To = c.from
		} else {
			p.From = c.to
		}
	}
	if len(p.extents) == 0 {
		return errNoExtent
	}
	return nil
}

func (p *planner) needsDirectory(l segment.Locator) bool {
	return l.Blocks > 1 || l.Blocks == 1 && p.MayMatch != nil && (l.First.Size >= unsummarisedSize || p.view.log.blocks.HasDirectory(l.Segment))
}

// expand turns the first extent into pieces.
func (p *planner) expand(ctx context.Context) error {
	c := p.extents[0]
	switch string(c.Locator) {
	case segment.LostLocator:
		return fmt.Errorf("%w: records %d to %d were lost, and the stream goes on at %d", segment.ErrDamaged, c.First, c.End()-1, c.End())
	case segment.SkippedLocator:
		p.extents, p.pieces = p.extents[1:], append(p.pieces, piece{extent: c.Extent, from: c.from, to: c.to, ruledOut: true})
		return nil
	}
	l := c.locator
	entries, summarised := []segment.Entry{{BlockRef: l.First, Records: l.Skip + int(c.Count)}}, p.needsDirectory(l)
	if summarised {
		place := p.place(l, segment.BlockRef{})
		directory, err := p.view.log.blocks.Directory(ctx, place)
		if err == nil {
			entries, err = directory.Span(l)
		}
		if err != nil {
			return &objectError{place.Object(), err}
		}
	}
	before, seq, skip := len(p.pieces), c.First, l.Skip
	for _, entry := range entries {
		end := seq + uint64(max(entry.Records-skip, 0))
		if from, to := max(seq, c.from), min(end, c.to); from < to {
			p.pieces = append(p.pieces, piece{
				Place: p.place(l, entry.BlockRef), extent: c.Extent, from: from, to: to, skip: skip + int(from-seq),
				ruledOut: summarised && p.MayMatch != nil && !p.MayMatch(entry.Summary),
			})
		}
		seq, skip = end, 0
	}
	if seq < c.End() {
		p.pieces = p.pieces[:before]
		return &objectError{l.Segment.Object(p.view.Namespace), errTooFewRecords}
	}
	if p.extents = p.extents[1:]; p.Reverse {
		slices.Reverse(p.pieces[before:])
	}
	return nil
}

// Reach returns how far a read from seq gets with about size bytes of records. It stops between two extents.
func (v *View) Reach(ctx context.Context, seq, size uint64) (uint64, error) {
	if v.Origin == nil && v.Bytes <= size {
		return v.Next, nil
	}
	for p := (planner{view: v, Range: Range{From: seq, To: v.Next}}); p.From < p.To; p.extents = nil {
		if err := p.fetchExtents(ctx); errors.Is(err, errNoExtent) {
			break // the read will find out why
		} else if err != nil {
			return 0, err
		}
		for _, e := range p.extents {
			if e.Bytes >= size {
				return e.to, nil
			}
			if log, _, _ := v.holder(e.from); log == v.Number && v.Bytes-e.Before <= size {
				return v.Next, nil
			}
			size -= e.Bytes
		}
	}
	return v.Next, nil
}
