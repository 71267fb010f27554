package state

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// SegmentTime is the time to give a new segment: now, or the horizon if that is known to be later.
// Otherwise one sweep by a clock that was far ahead would have every append refused until then.
func (s *Store) SegmentTime(namespace string) time.Time {
	now := s.Clock.Now()
	if horizon := index.DecodeHorizon(s.Known(namespace, index.HorizonKey).Bytes()); horizon.After(now) {
		return horizon
	}
	return now
}

// learnHorizon may fail, which costs one more refusal.
func (s *Store) learnHorizon(ctx context.Context, namespace string) {
	if snapshot, err := s.Peek(ctx, namespace, index.Query{Keys: []string{index.HorizonKey}}); err == nil {
		s.Learn(namespace, index.HorizonKey, snapshot.Values[0])
	}
}

// Release tells the sweep of segments that may have no use, though no commit has taken an extent from them.
func (s *Store) Release(namespace string, ids ...segment.ID) error {
	return s.Update(namespace, func(tx *Tx) error {
		for _, id := range ids {
			tx.Do(Release(id))
		}
		return nil
	})
}
