package upkeep

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// sweepsPerGrace is how often a namespace with something to sweep is listed, and idleGraces how rarely one without.
	sweepsPerGrace = 4
	idleGraces     = 6
	// maxSweep bounds the segments that one pass deletes, and deletePage those of one request.
	maxSweep   = 1 << 17
	deletePage = 1000
	// maxSparse bounds the directories that one pass reads to find mostly dead segments.
	maxSparse = 256
)

// listing is what a sweep found in the bucket, before the survey.
type listing struct {
	// doubtful segments are older than the horizon, and were not named when the last pass looked.
	doubtful []segment.ID
	// sparse ones seemed mostly dead then.
	sparse []segment.ID
	// left counts the segments that stay, and young those of them that only their age protects.
	left, young int
}

func (p *pass) eachSegment(ctx context.Context, each func(segment.ID, int64)) error {
	prefix := segment.ObjectPrefix(p.name)
	for object, err := range segment.ListWithin(ctx, p.Store, prefix, p.State.Timeout()) {
		if err != nil {
			return err
		}
		if id, err := segment.ParseID(strings.TrimPrefix(object.Name, prefix)); err == nil {
			each(id, object.Size)
		}
	}
	return nil
}

// beginSweep raises the horizon if there may be something to delete. From then on no commit can come
// to name a segment older than that, so one that the survey does not find named will never be.
func (p *pass) beginSweep(ctx context.Context) (*listing, error) {
	l, horizon := new(listing), time.UnixMilli(p.began.Add(-p.Grace).UnixMilli())
	err := p.eachSegment(ctx, func(id segment.ID, size int64) {
		l.left++
		switch u, named := p.segments[id]; {
		case !named && id.Time().Before(horizon) && len(l.doubtful) < maxSweep:
			l.doubtful = append(l.doubtful, id)
		case !named:
			l.young++
		case u.stored < 0.6*float64(size-int64(u.headSize)) && len(l.sparse) < maxSparse:
			l.sparse = append(l.sparse, id)
		}
	})
	if err != nil || len(l.doubtful) == 0 {
		return l, err
	}
	return l, p.State.Update(p.name, func(tx *state.Tx) error {
		if horizon.After(index.DecodeHorizon(tx.Get(index.HorizonKey).Bytes())) {
			tx.Put(index.HorizonKey, binary.BigEndian.AppendUint64(nil, uint64(horizon.UnixMilli())))
		}
		return nil
	})
}

// finishSweep follows a survey that has been confirmed.
func (p *pass) finishSweep(ctx context.Context, l *listing) error {
	var unnamed []string
	for _, id := range l.doubtful {
		if _, named := p.segments[id]; !named {
			unnamed = append(unnamed, id.Object(p.name))
		}
	}
	for page := range slices.Chunk(unnamed, deletePage) {
		step, cancel := context.WithTimeout(ctx, uploadFactor*p.State.Timeout())
		err := p.Store.Delete(step, page...)
		if cancel(); err != nil {
			return err
		}
	}
	// This survey may have found more to be dead than the last, so only a sweep that finds
	// nothing to do, after another such with no commit between, can let the namespace be.
	quiet := l.young == 0 && len(l.doubtful) == 0 && p.sweptAt == p.commit
	l.left, p.swept, p.sweptAt = l.left-len(unnamed), p.began, p.commit
	if p.sweepDue = p.began.Add(p.Grace / sweepsPerGrace); quiet {
		p.sweepDue = p.began.Add(idleGraces * p.Grace)
	}
	p.markSparse(ctx, l.sparse)
	return nil
}

// markSparse tells the next pass to rewrite the segments of which less than half is live.
// Their compressed sizes only suggest it; the directory has the true size.
func (p *pass) markSparse(ctx context.Context, suspects []segment.ID) {
	for _, id := range suspects {
		u, named := p.segments[id]
		if !named {
			continue
		}
		directory, err := p.Log.Directory(ctx, p.name, id, u.headSize)
		if err != nil {
			continue // a read or a verify says why
		}
		total := 0
		for _, e := range directory.Entries {
			total += e.RawSize
		}
		if u.raw < float64(total)/2 {
			p.wasteful[id] = true
			p.dueBy(p.began)
		}
	}
}
