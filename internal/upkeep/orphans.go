package upkeep

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// searchGraces is how rarely the bucket is searched for orphans.
	searchGraces = 6
	// A crash leaves a few orphans. More than fewOrphans, if they are also more than one in orphanShare of
	// the segments or of their bytes, suggest an index that has forgotten them.
	fewOrphans, orphanShare = 12, 4
	// upgradeTime is how long frontends of version 1 may go on leaving orphans after a namespace's upgrade.
	upgradeTime = time.Hour
)

// Tally is a number of segments and their size.
type Tally struct{ Count, Bytes int64 }

// Add counts one.
func (t *Tally) Add(size int64) { t.Count, t.Bytes = t.Count+1, t.Bytes+size }

// Implausible reports whether crashes are unlikely to have left so many orphans among all of a namespace's segments.
func Implausible(orphans, all Tally) bool {
	return orphans.Count > fewOrphans && (orphans.Count*orphanShare > all.Count || orphans.Bytes*orphanShare > all.Bytes)
}

// search looks for orphans: segments that nothing names and no commit has released, as a frontend
// leaves them if it dies between an upload and its commit.
type search struct {
	// doubtful segments are older than the horizon, and were not named when the last pass looked.
	doubtful map[segment.ID]int64
	// all leaves out the released segments, which left counts too.
	all  Tally
	left int
	// vanished has the kept segments that an operator has deleted.
	vanished map[segment.ID]bool
}

// A deleted namespace is searched at each sweep, until nothing is left of it.
func (p *pass) searchIsDue() bool {
	return !p.began.Before(p.searchDue) || p.namespace.Phase == namespace.Absent && !p.alarmed
}

func (p *pass) eachSegment(ctx context.Context, each func(segment.ID, int64)) error {
	return segment.EachID(ctx, p.Store, p.name, p.State.Timeout(), each)
}

func (p *pass) beginSearch(ctx context.Context, sw *sweep) (*search, error) {
	s := &search{doubtful: map[segment.ID]int64{}, vanished: map[segment.ID]bool{}}
	for id := range sw.kept {
		s.vanished[id] = true
	}
	return s, p.eachSegment(ctx, func(id segment.ID, size int64) {
		delete(s.vanished, id)
		_, named := p.segments[id]
		if s.left++; sw.kept[id] || sw.pending[id] && !named {
			return
		}
		if s.all.Add(size); !named && id.Time().Before(sw.horizon) && len(s.doubtful) < maxSweep {
			s.doubtful[id] = size
		}
	})
}

func (p *pass) finishSearch(ctx context.Context, sw *sweep) error {
	s := sw.search
	var (
		orphans     []segment.ID
		unexplained Tally
	)
	for id, size := range s.doubtful {
		if _, named := p.segments[id]; named || p.emptied[id] {
			continue
		}
		if orphans = append(orphans, id); id.Time().UnixMilli() >= p.namespace.ReleasesFrom || p.namespace.ReleasesFrom == namespace.Always {
			unexplained.Add(size)
		}
	}
	var alarm error
	if p.alarmed = Implausible(unexplained, s.all); p.alarmed {
		alarm = fmt.Errorf("%d of the namespace's %d segments, such as %s, are orphans that the index neither names nor has released; "+
			"that is too many, so none is deleted; millrace repair says what they hold", unexplained.Count, s.all.Count, orphans[0].Object(p.name))
		orphans = nil
	}
	p.Troubles.Set(trouble.Orphans, p.name, alarm)
	if err := p.delete(ctx, orphans); err != nil {
		return err
	}
	var unmarks []index.Op
	for id := range s.vanished {
		unmarks = append(unmarks, index.Delete(state.KeptKey(id)))
	}
	for page := range slices.Chunk(unmarks, extentPage) {
		if err := p.alter(segment.ID{}, page); err != nil {
			return err
		}
	}
	s.left, p.searchDue = s.left-len(orphans), p.began.Add(searchGraces*p.Grace)
	if from := p.namespace.ReleasesFrom; from != namespace.Always && from < sw.horizon.UnixMilli() && !p.alarmed && len(s.doubtful) < maxSweep {
		return p.setReleasesFrom(namespace.Always) // the last orphan of version 1 is gone
	}
	return nil
}

func (p *pass) setReleasesFrom(from int64) error {
	err := p.Log.Namespaces().SetReleasesFrom(p.namespace.Namespace, from)
	p.namespace.ReleasesFrom = from
	return err
}
