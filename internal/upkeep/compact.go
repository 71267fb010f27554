package upkeep

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// concurrentReads is how many segments a compaction reads at once.
	concurrentReads = 8
	// swapPage is how many new extents one commit takes.
	swapPage = 512
	// smallSegments is how many segments below smallSize make it worth packing them into one.
	smallSegments = 8
	smallSize     = 1 << 20
	// uploadFactor stretches the timeout of a step, since a compacted segment is large.
	uploadFactor = 3
)

// markSmall tells the next pass to pack small segments, unless this one is about to rewrite some anyway.
func (p *pass) markSmall(compacting bool) {
	p.wasteful = map[segment.ID]bool{}
	for id, u := range p.segments {
		if u.raw < smallSize && !u.damaged && !id.Inline() {
			p.wasteful[id] = true
		}
	}
	if len(p.wasteful) < smallSegments {
		clear(p.wasteful)
	} else if !compacting {
		p.dueBy(p.began)
	}
}

// compact writes the planned extents into one segment, sorted by stream, and swaps them in.
// That releases the segments that they were in.
func (p *pass) compact(ctx context.Context, plan *plan) error {
	if len(plan.groups) == 0 {
		return nil
	}
	if err := p.load(ctx, plan.members); err != nil {
		return err
	}
	plan.groups = group(slices.DeleteFunc(plan.members, func(m member) bool { return m.records == nil }))
	groups := plan.groups
	if len(groups) == 0 {
		return nil
	}
	builder := segment.NewBuilder(segment.NewID(p.State.SegmentTime(p.name)), event.Terms)
	extents := make([]index.Extent, len(groups))
	for i, g := range groups {
		extents[i] = join(builder, g)
	}
	if err := p.addManifest(ctx, builder, extents); err != nil {
		return err
	}
	s := builder.Finish()
	upload, cancel := context.WithTimeout(ctx, uploadFactor*p.State.Timeout())
	defer cancel()
	if err := p.Store.Put(upload, s.ID.Object(p.name), s.Bytes); err != nil {
		return err
	}
	for from := 0; from < len(extents); from += swapPage {
		var ops []index.Op
		emptied := map[segment.ID]bool{}
		for i := from; i < min(from+swapPage, len(extents)); i++ {
			e := extents[i]
			e.Locator = s.Runs[i].Encode()
			ops = append(ops, index.DropExtents(e.Log, groups[i][0].First, e.End()), index.AddExtent(e.Log, e))
			for _, m := range groups[i] {
				emptied[m.segment] = true
			}
		}
		if err := p.alter(s.ID, append(ops, releases(emptied)...)); err != nil {
			_ = p.State.Release(p.name, s.ID) // or it is an orphan
			return err
		}
	}
	p.Logger.Debug("compacted", "namespace", p.name, "extents", len(extents), "object", s.ID.Object(p.name), "bytes", len(s.Bytes))
	return nil
}

func (p *pass) addManifest(ctx context.Context, builder *segment.Builder, extents []index.Extent) error {
	runs := make([]stream.Upload, 0, len(extents))
	for page := range slices.Chunk(extents, keyPage) {
		keys := make([]string, len(page))
		for i := range page {
			keys[i] = state.NameKey(page[i].Log)
		}
		names, err := p.State.Read(ctx, p.name, index.Query{Keys: keys})
		if err != nil {
			return err
		}
		for i, e := range page {
			run := stream.Upload{Stream: string(names.Values[i]), Extent: e}
			if facts := p.logs[e.Log]; facts != nil {
				run.Freed = facts.freed
			}
			runs = append(runs, run)
		}
	}
	stream.EndCompacted(builder, runs)
	return nil
}

// load copies each member's records, a segment at a time, so that each block is needed once and not kept.
// A damaged member is left without records.
func (p *pass) load(ctx context.Context, members []member) error {
	bySegment := map[segment.ID][]*member{}
	for i := range members {
		bySegment[members[i].segment] = append(bySegment[members[i].segment], &members[i])
	}
	maps.DeleteFunc(p.damaged, func(_ extentID, until time.Time) bool { return p.began.After(until) })
	var mu sync.Mutex
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(concurrentReads)
	for _, inSegment := range bySegment {
		reads.Go(func() error {
			extents := make([]*index.Extent, len(inSegment))
			for i, m := range inSegment {
				extents[i] = &m.Extent
			}
			p.Log.PrefetchExtents(p.name, extents)
			for _, m := range inSegment {
				err := p.copyRecords(ctx, m)
				if !errors.Is(err, segment.ErrDamaged) && !errors.Is(err, segment.ErrMissing) && !errors.Is(err, segment.ErrNewerFormat) {
					if err != nil {
						return err
					}
					continue
				}
				p.Logger.Error("compaction leaves an extent that it cannot read", "namespace", p.name, "stream_number", m.Log, "first", m.First, "error", err)
				mu.Lock()
				m.records, p.damaged[extentID{m.Log, m.End()}] = nil, p.began.Add(idleRecheck)
				mu.Unlock()
			}
			return nil
		})
	}
	return reads.Wait()
}

// copyRecords keeps each record's whole Lamport number in LamportGap, for join to make relative.
func (p *pass) copyRecords(ctx context.Context, m *member) error {
	content := make([]byte, 0, m.Bytes)
	m.records = make([]segment.Record, 0, m.End()-m.from)
	return p.Log.ReadExtent(ctx, p.name, m.Extent, func(r *stream.Record) {
		if r.Seq >= m.from {
			at := len(content)
			content = append(append(content, r.Headers...), r.Body...)
			body := at + len(r.Headers)
			m.records = append(m.records, segment.Record{Time: r.Time, LamportGap: r.Lamport, Headers: content[at:body], Body: content[body:]})
		}
	})
}

// join adds a group's records as one run, and returns its extent less the locator.
func join(builder *segment.Builder, members []member) index.Extent {
	first, last := &members[0], &members[len(members)-1]
	e := index.Extent{Log: first.Log, Position: index.Position{First: first.from, Lamport: first.records[0].LamportGap, Floor: first.Floor}}
	size := 0
	for i := range members {
		size += int(members[i].Bytes)
	}
	builder.StartRun(size)
	for i := range members {
		for _, r := range members[i].records {
			r.LamportGap -= e.Lamport + e.Count
			builder.Add(&r)
			e.Count, e.Bytes, e.MaxTime = e.Count+1, e.Bytes+uint64(r.Size()), r.Time
		}
		e.Arrived = max(e.Arrived, members[i].Arrived)
	}
	e.Before = last.Before + last.Bytes - e.Bytes
	return e
}
