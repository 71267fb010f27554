package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/upkeep"
	"github.com/millrace-streams/millrace/segment"
)

// readFactor stretches the timeout for a whole segment.
const readFactor = 3

// uploads is what the segments tell, by their manifests, of the appends that the remains do not have.
type uploads struct {
	present map[segment.ID]int64
	// kept segments hold records that have no place, and unplaced are the appends among those that name their stream.
	kept     []segment.ID
	unplaced []journal.Place
	// counts has the records of those appends, by stream.
	counts map[string]uint64
	// blind is set if the counts may lack appends, because a segment cannot be read or those have been compacted.
	blind bool
	// streams has the stream of each append that was read, and notJSON those with a record that is no JSON.
	streams map[journal.Place]string
	notJSON map[string]bool
	// compacted has the runs of compactions that no commit tells of, oldest first and without their records.
	compacted []stream.Upload
	// lamport follows the last of those records.
	lamport uint64
}

func (r *Repair) findUploads(ctx context.Context, name string, left *remains) (u *uploads, err error) {
	u = &uploads{counts: map[string]uint64{}, streams: map[journal.Place]string{}, notJSON: map[string]bool{}}
	if u.present, err = segment.ListIDs(ctx, r.Store, name, r.Timeout); err != nil {
		return nil, err
	}
	named := map[segment.ID]uint64{}
	for _, extents := range left.image.Extents {
		for i := range extents {
			if l, err := segment.DecodeLocator(extents[i].Locator); err == nil {
				named[l.Segment] += extents[i].Count
			}
		}
	}
	suspects := suspects(left, u.present, named)
	slices.SortFunc(suspects, func(a, b segment.ID) int { return a.Time().Compare(b.Time()) })
	for _, id := range suspects {
		step, cancel := context.WithTimeout(ctx, readFactor*r.Timeout)
		stored, err := r.Store.Get(step, id.Object(name), 0, segment.Whole)
		if cancel(); err == nil {
			u.examine(id, stored, left, named[id])
		} else if !errors.Is(err, segment.ErrMissing) {
			return nil, fmt.Errorf("object %s: %w", id.Object(name), err)
		}
	}
	return u, nil
}

// suspects are the segments that a lost commit may have named, or else the orphans if upkeep will not delete them.
func suspects(left *remains, present map[segment.ID]int64, named map[segment.ID]uint64) (ids []segment.ID) {
	var orphans, all upkeep.Tally
	horizon := index.DecodeHorizon(left.image.Values[index.HorizonKey])
	for id, size := range present {
		if left.image.Values[state.KeptKey(id)] != nil || left.image.Values[state.ReleasedKey(id)] != nil && named[id] == 0 && left.holes == nil {
			continue
		}
		all.Add(size)
		if left.holes != nil && (named[id] == 0 || !id.Time().Before(left.horizon)) {
			ids = append(ids, id)
		} else if named[id] == 0 && id.Time().Before(horizon) {
			orphans.Add(size)
			ids = append(ids, id)
		}
	}
	if left.holes == nil && !upkeep.Implausible(orphans, all) {
		return nil
	}
	return ids
}

func (u *uploads) examine(id segment.ID, stored []byte, left *remains, named uint64) {
	runs, err := stream.Uploads(id, stored)
	if err != nil {
		u.kept, u.blind = append(u.kept, id), true
		return
	}
	if len(runs) == 0 || runs[0].Compacted && left.holes == nil {
		if !left.released[id] && named < recordsIn(id, stored) {
			u.kept, u.blind = append(u.kept, id), true
		}
		return
	}
	before := len(u.unplaced)
	for _, run := range runs {
		place := journal.PlaceOf(run.Locator)
		if u.streams[place] = run.Stream; slices.ContainsFunc(run.Records, func(r segment.Record) bool { return jsonscan.Check(r.Body) != nil }) {
			u.notJSON[run.Stream] = true
		}
		switch {
		// The runs of a released segment had their places before the commits that are left to read.
		case left.placed[place] || left.released[id]:
		case run.Compacted:
			u.lamport = max(u.lamport, run.Lamport+run.Count+run.Records[run.Count-1].LamportGap)
			run.Records = nil
			u.compacted, u.blind = append(u.compacted, run), true
		default:
			u.unplaced, u.counts[run.Stream] = append(u.unplaced, place), u.counts[run.Stream]+run.Count
		}
	}
	if len(u.unplaced) > before {
		u.kept = append(u.kept, id)
	}
}

func recordsIn(id segment.ID, stored []byte) (count uint64) {
	directory, _ := segment.DecodeDirectory(id, stored) // it has been read
	for _, e := range directory.Entries {
		count += uint64(e.Records)
	}
	return count
}

// streamOf returns the name under which one of a log's extents was uploaded, or nothing.
func (u *uploads) streamOf(extents []index.Extent) string {
	for i := range extents {
		if name := u.streams[journal.PlaceOf(extents[i].Locator)]; name != "" {
			return name
		}
	}
	return ""
}

func keysWith(m *index.Image, prefix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.Values)), func(key string) bool { return !strings.HasPrefix(key, prefix) })
}
