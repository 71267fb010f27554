package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

const (
	concurrentReads = 8
	// verdictCacheSize lets the streams that share a segment share one reading of it.
	verdictCacheSize = 64 << 20
	// maxUnclaimed bounds the damaged segments that wait for a stream to be named with.
	maxUnclaimed = 1 << 16
)

var errMismatch = errors.New("the extent does not fit the segment's directory")

// verdict is what reading all of a segment showed.
type verdict struct {
	// whole is set if the object or its head cannot be read, and then nothing else is.
	whole     error
	directory segment.Directory
	blocks    map[int64]error // by offset
	first     error           // of all that is wrong
}

func (v *verdict) Footprint() int { return 256 + 64*len(v.directory.Entries) + 256*len(v.blocks) }

// fault is why the records from one sequence number up to another cannot be read.
type fault struct {
	from, to uint64
	err      error
}

func (v *verdict) faults(e index.Extent, l segment.Locator) (faults []fault) {
	if v.whole != nil {
		return []fault{{e.First, e.End(), v.whole}}
	}
	span, err := v.directory.Span(l)
	if err != nil || l.HeadSize != v.directory.HeadSize || span[0].BlockRef != l.First || l.Skip >= span[0].Records {
		return []fault{{e.First, e.End(), errMismatch}}
	}
	seq, skip := e.First, l.Skip
	for _, block := range span {
		end := seq + uint64(block.Records-skip)
		if err := v.blocks[block.At]; err != nil {
			faults = append(faults, fault{seq, end, err})
		}
		seq, skip = end, 0
	}
	if seq < e.End() {
		return []fault{{e.First, e.End(), errMismatch}}
	}
	return faults
}

// segments reads those of one namespace.
type segments struct {
	*check
	verdicts *cache.Cache[segment.ID, *verdict]
	flights  singleflight.Group
	readers  *semaphore.Weighted

	claims sync.Mutex
	// unclaimed has the damaged segments. The error is nil once a stream has been reported with it.
	unclaimed map[segment.ID]error
}

func newSegments(c *check) *segments {
	return &segments{
		check: c, verdicts: cache.New[segment.ID, *verdict](verdictCacheSize),
		readers: semaphore.NewWeighted(concurrentReads), unclaimed: map[segment.ID]error{},
	}
}

// judge returns a verdict on each segment that the extents name.
func (s *segments) judge(ctx context.Context, extents []index.Extent) (map[segment.ID]*verdict, error) {
	verdicts := map[segment.ID]*verdict{}
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(concurrentReads)
	for _, e := range extents {
		l, err := segment.DecodeLocator(e.Locator)
		if err != nil || verdicts[l.Segment] != nil {
			continue
		}
		v := new(verdict)
		verdicts[l.Segment] = v
		reads.Go(func() error {
			shared, err, _ := s.flights.Do(string(l.Segment[:]), func() (any, error) { return s.verdict(ctx, l.Segment) })
			if err == nil {
				*v = *shared.(*verdict)
			}
			return err
		})
	}
	return verdicts, reads.Wait()
}

func (s *segments) verdict(ctx context.Context, id segment.ID) (*verdict, error) {
	if v, ok := s.verdicts.Get(id); ok {
		return v, nil
	}
	if err := s.readers.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.readers.Release(1)
	v, err := s.read(ctx, id)
	if errors.Is(err, segment.ErrMissing) {
		return &verdict{whole: err}, nil // not kept, so that the second look at the index has a second one here
	} else if err != nil {
		return nil, fmt.Errorf("object %s: %w", id.Object(s.name), err)
	}
	s.verdicts.Put(id, v)
	if v.first != nil && !s.hold(id, v.first) {
		return v, s.reportObject(ctx, id, v.first)
	}
	return v, nil
}

// A flipped bit can also make a version seem newer.
func isDamage(err error) bool {
	return errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrNewerFormat)
}

func (s *segments) read(ctx context.Context, id segment.ID) (*verdict, error) {
	r := segment.NewReader(s.Store, id.Object(s.name), id, s.Timeout)
	directory, err := r.Directory(ctx)
	if isDamage(err) {
		return &verdict{whole: err, first: err}, nil
	} else if err != nil {
		return nil, err
	}
	v := &verdict{directory: *directory, blocks: map[int64]error{}}
	for i, e := range directory.Entries {
		v.directory.Entries[i].Summary = nil // it would keep the head in memory
		if _, err := r.Block(ctx, e); isDamage(err) {
			v.blocks[e.At], v.first = err, cmp.Or(v.first, err)
		} else if err != nil {
			return nil, err
		}
	}
	if err = r.CheckEnd(ctx); err != nil && !isDamage(err) {
		return nil, err
	}
	v.first = cmp.Or(v.first, err)
	s.count(func(t *Totals) { t.Segments, t.Bytes = t.Segments+1, t.Bytes+uint64(r.Size()) })
	return v, nil
}

// hold puts off the report of a damaged segment, unless there is no room.
func (s *segments) hold(id segment.ID, damage error) bool {
	s.claims.Lock()
	defer s.claims.Unlock()
	_, held := s.unclaimed[id]
	if !held && len(s.unclaimed) < maxUnclaimed {
		s.unclaimed[id], held = damage, true
	}
	return held
}

func (s *segments) claim(id segment.ID) {
	s.claims.Lock()
	defer s.claims.Unlock()
	if _, held := s.unclaimed[id]; held {
		s.unclaimed[id] = nil
	}
}

// reportUnclaimed names the segments whose damage lies outside all retained records.
func (s *segments) reportUnclaimed(ctx context.Context) error {
	for id, damage := range s.unclaimed {
		if damage == nil {
			continue
		}
		if err := s.reportObject(ctx, id, damage); err != nil {
			return err
		}
	}
	return nil
}

func (s *segments) reportObject(ctx context.Context, id segment.ID, damage error) error {
	return s.report(ctx, Damage{Object: id.Object(s.name), Problem: damage.Error()})
}
