package upkeep

import (
	"context"
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// sweepsPerGrace is how often a namespace with released segments is swept.
	sweepsPerGrace = 4
	// maxSweep bounds the segments that one pass deletes.
	maxSweep = 1 << 17
	// maxSparse bounds the directories that one pass reads to find mostly dead segments.
	maxSparse = 256
)

// sweep deletes segments on evidence. A segment goes once all of this holds:
//
//  1. A commit has released it, by taking an extent away from it.
//  2. The horizon has passed it, so no commit can come to name it.
//  3. A survey that began after that has found no extent of it.
//  4. What the survey saw is journaled, and Redis is at the head of a journal that is whole.
//
// Only the search for orphans (orphans.go) does without the first.
type sweep struct {
	horizon time.Time
	// released segments are older than the horizon, and pending has all that were released.
	released []segment.ID
	pending  map[segment.ID]bool
	kept     map[segment.ID]bool
	// search is nil unless one is due.
	search *search
}

// beginSweep comes before the survey, and raises the horizon if there may be something to delete.
func (p *pass) beginSweep(ctx context.Context) (*sweep, error) {
	s := &sweep{horizon: time.UnixMilli(p.time.Earliest - p.Grace.Milliseconds()), pending: map[segment.ID]bool{}, kept: map[segment.ID]bool{}}
	marks, err := p.State.Read(ctx, p.name, index.Query{Scans: []index.Scan{{Prefix: state.ReleasedPrefix, Limit: maxSweep}, {Prefix: state.KeptPrefix, Limit: math.MaxInt32}}})
	if err != nil {
		return nil, err
	}
	for _, key := range marks.Scans[0] {
		id := state.ParseSegmentKey(key)
		if s.pending[id] = true; id.Time().Before(s.horizon) {
			s.released = append(s.released, id)
		}
	}
	for _, key := range marks.Scans[1] {
		s.kept[state.ParseSegmentKey(key)] = true
	}
	if len(s.pending) < maxSweep && p.searchIsDue() {
		if s.search, err = p.beginSearch(ctx, s); err != nil {
			return nil, err
		}
	}
	if len(s.released) == 0 && (s.search == nil || len(s.search.doubtful) == 0) {
		return s, nil
	}
	return s, p.State.Update(p.name, func(tx *state.Tx) error {
		if s.horizon.After(index.DecodeHorizon(tx.Get(index.HorizonKey).Bytes())) {
			tx.Put(index.HorizonKey, binary.BigEndian.AppendUint64(nil, uint64(s.horizon.UnixMilli())))
		}
		return nil
	})
}

// finishSweep follows a survey that has been confirmed. It also takes the release of a segment that is
// still named as dealt with, since the commit that takes its next extent releases it again.
func (p *pass) finishSweep(ctx context.Context, s *sweep) error {
	var unnamed, named []segment.ID
	for _, id := range s.released {
		if _, isNamed := p.segments[id]; isNamed {
			named = append(named, id)
		} else if !s.kept[id] {
			unnamed = append(unnamed, id)
		}
	}
	if err := p.delete(ctx, unnamed); err != nil {
		return err
	}
	unsettled := p.markSparse(ctx, named)
	var done []index.Op
	for _, id := range s.released {
		if !unsettled[id] {
			done = append(done, index.Delete(state.ReleasedKey(id)))
		}
	}
	for page := range slices.Chunk(done, extentPage) {
		if err := p.alter(segment.ID{}, page); err != nil {
			return err
		}
	}
	if s.search != nil {
		s.search.left -= len(unnamed)
		if err := p.finishSearch(ctx, s); err != nil {
			return err
		}
	}
	if p.swept, p.sweepDue = p.began, p.searchDue; len(done) < len(s.pending) || p.searchIsDue() {
		p.sweepDue = p.began.Add(p.Grace / sweepsPerGrace)
	}
	p.more = p.more || len(s.released) == maxSweep
	return nil
}

func (p *pass) delete(ctx context.Context, ids []segment.ID) error {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = id.Object(p.name)
	}
	return segment.DeleteWithin(ctx, p.Store, names, uploadFactor*p.State.Timeout())
}

// releases marks the segments in the bucket that a commit takes extents from.
func releases(ids map[segment.ID]bool) (ops []index.Op) {
	for id := range maps.Keys(ids) {
		if !id.Inline() && id != (segment.ID{}) {
			ops = append(ops, state.Release(id))
		}
	}
	return ops
}

// markSparse tells the next pass to rewrite those of some segments of which less than half is live.
// It returns them, together with the ones that it had no time for.
func (p *pass) markSparse(ctx context.Context, suspects []segment.ID) (unsettled map[segment.ID]bool) {
	var (
		reads errgroup.Group
		mu    sync.Mutex
	)
	reads.SetLimit(concurrentReads)
	unsettled = map[segment.ID]bool{}
	for _, id := range suspects[min(len(suspects), maxSparse):] {
		unsettled[id] = true
	}
	for _, id := range suspects[:min(len(suspects), maxSparse)] {
		u, named := p.segments[id]
		if !named || u.damaged || id.Inline() {
			continue
		}
		reads.Go(func() error {
			directory, err := p.Log.Directory(ctx, p.name, id, u.headSize)
			if err != nil {
				return err
			}
			total := 0
			for _, e := range directory.Entries {
				total += e.RawSize
			}
			mu.Lock()
			defer mu.Unlock()
			if u.raw < float64(total)/2 {
				p.wasteful[id], unsettled[id] = true, true
				p.dueBy(p.began)
			}
			return nil
		})
	}
	_ = reads.Wait() // a read or a verify says why a directory cannot be read
	return unsettled
}
