package stream

import (
	"bytes"
	"cmp"
	"context"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// MaxForkDepth bounds a chain of forks of forks, and with it the work of one delete.
const MaxForkDepth = 128

// Fork asks for a stream that starts with the records of another in its namespace.
type Fork struct {
	Source string
	// At is how many records to inherit. Nil means all.
	At *uint64
	// Mark, if set, must be a mark that the source has at At.
	Mark uint64
	// Extra inherits more past At: records of a JSON stream, or bytes of any other's next record.
	Extra uint64
}

// Origin is where a fork came from.
type Origin struct {
	Source string `json:"source"`
	At     uint64 `json:"at"`
	Extra  uint64 `json:"extra,omitempty"`
	Depth  int    `json:"depth"`
	// Lineage says whose logs hold the inherited records, oldest first.
	Lineage []Ancestor `json:"lineage,omitempty"`
	// Base has the mark of the place where the inherited records begin, which Lineage does not tell.
	Base Ancestor `json:"base,omitzero"`
}

// Ancestor holds a fork's records from the end of the one before it up to End.
type Ancestor struct {
	Log uint64 `json:"log"`
	End uint64 `json:"end"`
}

// holder returns the log that has record seq, and the range of the stream that it holds.
func (s *Stream) holder(seq uint64) (log, from, to uint64) {
	if s.Origin != nil {
		for _, a := range s.Origin.Lineage {
			if seq < a.End {
				return a.Log, from, a.End
			}
			from = a.End
		}
	}
	return s.Number, from, index.MaxSeq
}

// describes accepts any point if none was asked for, so that a retry succeeds after the source grew.
func (f *Fork) describes(o *Origin) bool {
	if f == nil || o == nil {
		return f == nil && o == nil
	}
	return f.Source == o.Source && f.Extra == o.Extra && (f.At == nil || *f.At == o.At)
}

// forkSource is a Fork resolved against its source.
type forkSource struct {
	view    *View
	origin  Origin
	log     index.Log
	partial []segment.Record // the start of a record that is inherited in part, copied
}

// openSource also fills in what the fork's config inherits.
func (l *Log) openSource(ctx context.Context, namespace string, f *Fork, c *Config) (*forkSource, error) {
	v, err := l.Stat(ctx, Ref{Namespace: namespace, Name: f.Source})
	if fault.Is(err, fault.Gone) {
		return nil, fault.New(fault.Conflict, "stream %q was deleted, so it cannot be forked", f.Source)
	} else if err != nil {
		return nil, err
	}
	if err := v.CheckType(c.ContentType); err != nil {
		return nil, err
	}
	c.inherit(&v.Config)
	source := &forkSource{view: v, origin: Origin{Source: f.Source, At: v.Next, Extra: f.Extra, Depth: 1}}
	if f.At != nil {
		source.origin.At = *f.At
	}
	if !v.Has(Place{source.origin.At, f.Mark}) {
		return nil, fault.New(fault.Invalid, "the fork offset is not from stream %q as it is now, but from another or an earlier one of that name", v.Name)
	}
	source.origin.Base = Ancestor{Log: v.PlaceOf(v.Start).Mark, End: v.Start}
	if v.Origin != nil {
		if source.origin.Depth += v.Origin.Depth; source.origin.Depth > MaxForkDepth {
			return nil, fault.New(fault.Invalid, "forks may be chained at most %d deep", MaxForkDepth)
		}
	}
	return source, source.cut(ctx, v)
}

func (c *Config) inherit(source *Config) {
	c.ContentType = cmp.Or(c.ContentType, source.ContentType)
	if c.TTL == nil && c.ExpiresAt == nil {
		c.TTL, c.ExpiresAt = source.TTL, source.ExpiresAt
	}
	c.Partitions = max(c.Partitions, source.Partitions) // the inherited events are spread over them
	c.SchemaEnforced = source.SchemaEnforced
}

// cut finds the point at which the fork leaves v.
func (f *forkSource) cut(ctx context.Context, v *View) error {
	end, extra := f.origin.At, f.origin.Extra
	switch {
	case end > v.Next:
		return fault.New(fault.Invalid, "the fork offset is past the end of stream %q", v.Name)
	case end < v.Start:
		return fault.New(fault.Invalid, "the fork offset is before the oldest record that stream %q retains", v.Name)
	case extra > 0 && v.IsJSON():
		r, err := subOffsetRecord(ctx, v, end, extra)
		if err != nil {
			return err
		}
		end = r.Seq + 1
	case extra > 0:
		r, err := subOffsetRecord(ctx, v, end, 1)
		if err != nil {
			return err
		}
		end = r.Seq
		if extra > uint64(len(r.Body)) {
			return fault.New(fault.Invalid, "the fork sub-offset is past the %d bytes of the append at the fork offset", len(r.Body))
		}
		if extra == uint64(len(r.Body)) {
			end++
		} else {
			f.partial = []segment.Record{{Body: bytes.Clone(r.Body[:extra])}}
		}
	}
	f.log = index.Log{Next: end, Start: v.Start}
	if end == v.Next {
		f.log.Time = v.Time
	} else if end > v.Start {
		last, err := v.Record(ctx, end-1)
		if fault.Is(err, fault.NotFound) {
			last.Time = v.Time // a repair skipped that position
		} else if err != nil {
			return err
		}
		f.log.Time = last.Time
	}
	for seq := v.Start; seq < end; {
		log, _, to := v.holder(seq)
		seq = min(to, end)
		f.origin.Lineage = append(f.origin.Lineage, Ancestor{Log: log, End: seq})
	}
	return nil
}

// attach makes s, which is being created, a fork of the source.
func (f *forkSource) attach(tx *state.Tx, s *Stream, now clock.Reading) error {
	source, err := getStream(tx, f.origin.Source)
	if err != nil {
		return err
	}
	if source.usable(f.view.Ref, now) != nil || source.Revision != f.view.Revision || source.Freed > f.log.Start {
		return errChanged
	}
	if err := copySchemas(tx, source.Number, s.Number); err != nil {
		return err
	}
	held, origin := *source, f.origin
	held.Forks++
	s.Origin, s.Freed, s.Marked = &origin, f.log.Start, source.Marked
	tx.Do(index.SetLog(s.Number, f.log))
	return putStream(tx, f.origin.Source, &held)
}

// subOffsetRecord returns the n-th record from seq on as the forker sees them, which is without commands.
func subOffsetRecord(ctx context.Context, v *View, seq, n uint64) (*Record, error) {
	s := v.Scan(Range{From: seq, To: AtTail})
	for n <= v.Next-s.Position() && s.Next(ctx) {
		if n--; n == 0 {
			return s.Record(), nil
		}
	}
	if s.Err() != nil {
		return nil, s.Err()
	}
	return nil, fault.New(fault.Invalid, "the fork sub-offset is past the end of stream %q", v.Name)
}
