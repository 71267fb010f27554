package stream

import (
	"context"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// Reconfigure runs change, a rule, on a copy of the stream whose Config it may alter. It may also write
// the stream's dependent keys. No append that was prepared for the old state lands after it.
func (l *Log) Reconfigure(ref Ref, change func(tx *state.Tx, s *Stream) error) (*Stream, error) {
	var changed Stream
	err := l.updateUsable(ref, func(tx *state.Tx, s *Stream, _ clock.Reading) error {
		changed = *s
		if err := change(tx, &changed); err != nil {
			return err
		}
		if err := changed.checkQueryable(); err != nil {
			return err
		}
		relist(tx, ref.Name, s.Number, s.Queryable, changed.Queryable)
		switch had := s.PartitionCount(); {
		case changed.PartitionCount() < had:
			return fault.New(fault.Invalid, "the stream has %d partitions, and the count can only grow", had)
		case changed.PartitionCount() > had:
			changed.Outgrown = append(slices.Clip(s.Outgrown), had)
			tx.Do(index.Append(s.Number, index.Run{}), index.Receipt(state.GrowthKey(s.Number, had), nil))
		}
		changed.Revision = max(changed.Revision+1, uint64(tx.Time().Now))
		tx.Do(index.Wake(s.Number))
		return putStream(tx, ref.Name, &changed)
	})
	return &changed, err
}

// Depend runs a rule that writes a stream's dependent keys, unless the stream is gone.
func (l *Log) Depend(ref Ref, rule func(tx *state.Tx, s *Stream) error) error {
	return l.updateUsable(ref, func(tx *state.Tx, s *Stream, _ clock.Reading) error { return rule(tx, s) })
}

// Growth is a rise in a stream's partition count. The events before At lie in the first From
// partitions. From At on, a key may be in a higher partition than before.
type Growth struct {
	From int
	At   uint64
}

// Growths returns each rise in the stream's partition count, in order.
func (v *View) Growths(ctx context.Context) ([]Growth, error) {
	if len(v.Outgrown) == 0 {
		return nil, nil
	}
	var q index.Query
	for _, from := range v.Outgrown {
		q.Keys = append(q.Keys, state.GrowthKey(v.Number, from))
	}
	snapshot, err := v.log.state.Read(ctx, v.Namespace, q)
	if err != nil {
		return nil, err
	}
	growths := make([]Growth, len(v.Outgrown))
	for i, stored := range snapshot.Values {
		if stored == nil {
			return nil, notFound(v.Name) // it was deleted and freed since
		}
		position, _, err := index.DecodeReceipt(stored)
		if err != nil {
			return nil, err
		}
		growths[i] = Growth{From: v.Outgrown[i], At: position.First}
	}
	return growths, nil
}
