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

// view takes one round trip if this frontend has seen the stream, and two if not.
func (l *Log) view(ctx context.Context, ref Ref, from uint64, extents int) (*View, error) {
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
		snapshot, err := l.state.Read(ctx, ref.Namespace, q)
		if err != nil {
			return nil, err
		}
		if s, err = state.Decode[Stream](l.state.Learn(ref.Namespace, ref.key(), snapshot.Values[0])); err != nil {
			return nil, err
		}
		now := l.now()
		if s != nil && s.expired(now) {
			if err := l.expire(ref); err != nil {
				return nil, err
			}
			continue
		}
		if err := s.usable(ref, now); err != nil {
			return nil, err
		}
		if guess != nil && guess.Number == s.Number {
			ref.Only = s.Number
			v := &View{Ref: ref, Stream: s, Log: snapshot.Logs[0], moment: momentOf(snapshot), log: l}
			if len(snapshot.Extents) > 0 {
				v.extents = snapshot.Extents[0]
			}
			return v, nil
		}
	}
	return nil, errKeepsChanging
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
