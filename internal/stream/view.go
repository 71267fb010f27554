package stream

import (
	"context"
	"errors"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

const (
	// extentPage is how many extents one read of the index asks for.
	extentPage = 256
	// firstExtents come with a view. Most reads need no more, and each costs Redis and the frontend time.
	firstExtents = 24
)

// AtTail is past every record. As the start of a read, it asks for none.
const AtTail = index.MaxSeq

// ErrTrimmed is wrapped by the error for a read of records that are no longer retained.
var ErrTrimmed = errors.New("trimmed")

// View is a stream at one moment. It is immutable, so followers share it.
type View struct {
	Ref
	*Stream
	index.Log
	moment
	// extents are consecutive ones of the stream's own log, fetched in the same round trip.
	extents []index.Extent
	log     *Log
}

// moment orders the states of a namespace. Commit numbers can fall between histories, if Redis lost some.
type moment struct{ history, commit uint64 }

func momentOf(s index.Snapshot) moment { return moment{s.History, s.Commit} }

func (m moment) before(other moment) bool {
	return m.history < other.history || m.history == other.history && m.commit < other.commit
}

// Stat returns a stream as it is now, without counting as a use of it.
func (l *Log) Stat(ctx context.Context, ref Ref) (*View, error) {
	return l.view(ctx, ref, AtTail, 0)
}

// Open returns a stream as it is now, for a read that is likely to start at from.
func (l *Log) Open(ctx context.Context, ref Ref, from uint64) (*View, error) {
	v, err := l.view(ctx, ref, from, firstExtents)
	if err != nil {
		return nil, err
	}
	return v, l.touch(ref, v.Stream)
}

func (l *Log) view(ctx context.Context, ref Ref, from uint64, extents int) (*View, error) {
	for tries := 1; ; tries++ {
		v, point, err := l.peek(ctx, ref, from, extents)
		if waitErr := l.state.Await(ctx, ref.Namespace, point); waitErr == nil {
			return v, err
		} else if !state.Undone(waitErr) || tries == maxPreparations {
			return nil, waitErr
		}
	}
}

// peek returns a view or a refusal, neither of which may be shown before the point has been awaited.
// It takes one round trip if this frontend has seen the stream, and two if not.
func (l *Log) peek(ctx context.Context, ref Ref, from uint64, extents int) (*View, index.Point, error) {
	s, err := state.Decode[Stream](l.state.Known(ref.Namespace, ref.key()))
	if err != nil {
		s = nil
	}
	for range maxPreparations {
		q, guess := index.Query{Keys: []string{ref.key()}}, s
		if guess != nil {
			q.Logs = []uint64{guess.Number}
			if from < AtTail {
				q.Extents = []index.ExtentRange{{Log: guess.Number, Seq: from, Limit: extents}}
			}
		}
		snapshot, err := l.state.Peek(ctx, ref.Namespace, q)
		if err != nil {
			return nil, index.Point{}, err
		}
		if s, err = state.Decode[Stream](l.state.Learn(ref.Namespace, ref.key(), snapshot.Values[0])); err != nil {
			return nil, index.Point{}, err
		}
		now := l.now()
		if s != nil && s.expired(now) {
			if err := l.expire(ref); err != nil {
				return nil, index.Point{}, err
			}
			continue
		}
		if err := s.usable(ref, now); err != nil && snapshot.Waits.Settled > 0 {
			return nil, index.Point{}, err
		} else if err != nil {
			return nil, snapshot.Waits.Standard, err
		}
		if guess != nil && guess.Number == s.Number {
			ref.Only = s.Number
			v := &View{Ref: ref, Stream: s, Log: snapshot.Logs[0], moment: momentOf(snapshot), log: l}
			if len(snapshot.Extents) > 0 {
				v.extents = snapshot.Extents[0]
			}
			point, err := v.waitsFor(ctx, snapshot.Waits)
			return v, point, err
		}
	}
	return nil, index.Point{}, errKeepsChanging
}

// waitsFor spares a stream the wait for appends to others.
func (v *View) waitsFor(ctx context.Context, w index.Waits) (index.Point, error) {
	point := w.For(v.log.StorageClass(&v.Config) == Express)
	if point == (index.Point{}) || w.Settled == 0 {
		return point, nil
	} else if v.Next == 0 {
		return index.Point{}, nil
	}
	extents := v.extents
	if len(extents) == 0 || extents[len(extents)-1].End() < v.Next {
		snapshot, err := v.log.state.Peek(ctx, v.Namespace, index.Query{Extents: []index.ExtentRange{{Log: v.Number, Seq: v.Next - 1, Limit: 1}}})
		if err != nil || snapshot.History != v.history {
			return point, err
		}
		extents = snapshot.Extents[0]
	}
	if len(extents) > 0 && extents[len(extents)-1].Lamport < w.Settled {
		return index.Point{}, nil
	}
	return point, nil
}

// readExtents is for positions that the view has. Within its history they never come to name other records.
func (v *View) readExtents(ctx context.Context, q index.Query) (index.Snapshot, error) {
	snapshot, err := v.log.state.Peek(ctx, v.Namespace, q)
	if err == nil && snapshot.History != v.history {
		return v.log.state.Read(ctx, v.Namespace, q)
	}
	return snapshot, err
}

// refresh returns the same stream as it is now. A successor under its name is another stream.
func (v *View) refresh(ctx context.Context, from uint64) (*View, error) {
	return v.log.view(ctx, v.Ref, from, extentPage)
}

// Keeping returns the view as if no trim had passed seq. A scan of it gets trimmed records
// for as long as they are stored, and ErrTrimmed after that.
func (v *View) Keeping(seq uint64) *View {
	if v.Start <= seq {
		return v
	}
	kept := *v
	kept.Start = seq
	return &kept
}

// Record returns one record, which may be a command.
func (v *View) Record(ctx context.Context, seq uint64) (Record, error) {
	s := v.Scan(Range{From: seq, To: seq + 1, Commands: true})
	if s.Next(ctx) {
		return *s.Record(), nil
	} else if s.Err() != nil {
		return Record{}, s.Err()
	}
	return Record{}, fault.New(fault.NotFound, "stream %q has no record %d", v.Name, seq)
}

func trimmed(name string, start uint64) error {
	return fault.Wrap(fault.Gone, ErrTrimmed, "stream %q no longer retains the records before number %d", name, start)
}
