package stream

import (
	"context"
	"errors"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// maxPreparations bounds how often a write starts over because its stream changed under it.
const maxPreparations = 5

var (
	// errChanged refuses records that were prepared for a stream that is no longer the one there.
	errChanged       = errors.New("the stream changed")
	errKeepsChanging = fault.New(fault.Unavailable, "the stream keeps being replaced or reconfigured; nothing was written")
)

func startsOver(err error) bool { return errors.Is(err, errChanged) || errors.Is(err, state.ErrSwept) }

// Append is one atomic write to a stream.
type Append struct {
	// ContentType, if set, must be the stream's.
	ContentType string
	// Prepare returns the records, which must fit the Config. It is called again if that turns out
	// to be out of date. It is nil for an append that only closes.
	Prepare func(*Config) ([]segment.Record, error)
	Close   bool
	// Producer makes the append idempotent.
	Producer *Producer
	// IfEpoch, if set, must be the Producer's epoch before the append, or zero if it has none. A repeat is exempt.
	IfEpoch *uint64
	// WriterSeq, if set, must sort after that of the stream's last append that had one.
	WriterSeq string
	// Idempotency makes a repeat of the append harmless for a day.
	Idempotency *Idempotency
	// Times, if not nil, has the writer's own time for each record, or nil for one without.
	Times []*uint64
	// MatchSeq, if set, must be the sequence number that the first record gets.
	// The refusal wraps a *state.TailMismatch.
	MatchSeq *uint64
	// MatchMark, if set, must be a mark that the stream has at MatchSeq.
	MatchMark uint64
	// Fencing is set by a writer that knows of fences. Any other is refused by a stream that has one.
	Fencing *Fencing
}

// plain reports whether the append has no condition or effect of its own.
func (a *Append) plain() bool {
	return !a.Close && a.Producer == nil && a.WriterSeq == "" && a.Idempotency == nil && a.MatchSeq == nil && (a.Fencing == nil || a.Fencing.Token == nil)
}

// Ack is the answer to an Append.
type Ack struct {
	index.Position
	// End is the sequence number after the last record. For a duplicate, it is the stream's tail.
	End uint64
	// FirstTime and Time are those of the first and last record.
	FirstTime, Time uint64
	Stream          *Stream
	Duplicate       bool
	// Producer is the highest state accepted, if the append had a producer.
	Producer Producer
	// Original is set for a duplicate that Idempotency caught.
	Original *Receipt
}

// Append returns once the records are durable and readable through every frontend.
// A refusal that wraps ErrClosed comes with the stream's tail in End.
func (l *Log) Append(ctx context.Context, ref Ref, a Append) (Ack, error) {
	for attempt := range maxPreparations {
		p, err := l.prepare(ctx, ref, &a, attempt > 0)
		if err != nil {
			return Ack{}, err
		}
		ack, err := p.result(l.submit(ref.Namespace, &p.write, nil, p.decide))
		l.settled(ctx, &p.write, !ack.Duplicate, err)
		if !startsOver(err) {
			return ack, err
		}
	}
	return Ack{}, errKeepsChanging
}

// prepared is an Append on its way through upload and commit.
type prepared struct {
	*Append
	basis    *Stream // what the records were prepared for
	ref      Ref
	write    write
	commands commands
	// unfit is why there are no records. It is the answer unless the append is a repeat, or fails a condition as a repeat would.
	unfit error
	ack   Ack
}

// prepare starts from the stream as last seen, since the commit checks it anyway.
// Only the index's own word is reason to refuse.
func (l *Log) prepare(ctx context.Context, ref Ref, a *Append, fresh bool) (*prepared, error) {
	if !fresh {
		known, err := state.Decode[Stream](l.state.Known(ref.Namespace, ref.key()))
		if err == nil && known.usable(ref, l.now()) == nil {
			if p, err := l.prepareFor(ctx, ref, known, a); err == nil {
				return p, nil
			}
		}
	}
	v, err := l.Stat(ctx, ref)
	if err != nil {
		return nil, err
	}
	p, err := l.prepareFor(ctx, ref, v.Stream, a)
	// The stream's schemas or the key's limits may have changed since the first attempt was accepted.
	mayRepeat := a.Idempotency != nil || a.Producer != nil
	mayBeLate := (a.MatchSeq != nil || a.WriterSeq != "") && (v.SchemaEnforced || fault.Is(err, fault.TooLarge))
	if (mayRepeat || mayBeLate) && (fault.Is(err, fault.Invalid) || fault.Is(err, fault.TooLarge)) {
		p.write, p.unfit, err = write{}, err, nil
	}
	return p, err
}

func (l *Log) prepareFor(ctx context.Context, ref Ref, s *Stream, a *Append) (p *prepared, err error) {
	ref.Only = s.Number
	p = &prepared{Append: a, ref: ref, basis: s, write: write{stream: ref.Name, express: l.StorageClass(&s.Config) == Express}}
	// Closing is final, so the rule will write no records and there is no need to upload them.
	if a.Prepare == nil || s.Closed {
		return p, nil
	}
	if err := s.CheckType(a.ContentType); err != nil {
		return p, err
	}
	if p.write.records, err = a.Prepare(&s.Config); err != nil {
		return p, err
	}
	content := p.write.records
	if a.Fencing != nil {
		if p.commands, content, err = extractCommands(content); err != nil {
			return p, err
		}
	}
	p.write.frees = len(content) == 0 && p.commands.trims != nil
	if s.SchemaEnforced {
		if err := l.enforce(ctx, ref, s, content); err != nil {
			return p, err
		}
	}
	if a.plain() && p.commands.none() {
		p.write.kind, p.ack.Stream = writeKind{s.Number, s.Revision, a.Fencing != nil}, s
	}
	return p, p.write.stamp(l.now(), a.Times, s.Timestamping)
}

// CheckType refuses a content type that is set and is not the stream's.
func (c *Config) CheckType(sent string) error {
	if sent == "" || SameType(sent, c.ContentType) {
		return nil
	}
	return fault.New(fault.Conflict, "the stream's content type is %q, not %q", c.ContentType, sent)
}

func (p *prepared) result(r *state.Request) (Ack, error) {
	position, err := r.Wait()
	// A rule that refuses cannot also require a tail.
	if p.unfit != nil && errors.Is(err, p.unfit) && p.MatchSeq != nil && (*p.MatchSeq != position.First || !p.basis.Has(Place{*p.MatchSeq, p.MatchMark})) {
		err = &state.TailMismatch{Next: position.First}
	}
	err = classMismatch(err)
	ack := p.ack
	if ack.Position, ack.End = position, position.First; err == nil && !ack.Duplicate {
		ack.End += p.write.run.Count
		ack.Time = max(position.Floor, p.write.run.MaxTime)
		if len(p.write.records) > 0 {
			ack.FirstTime = max(position.Floor, p.write.records[0].Time)
		}
	}
	return ack, err
}

func classMismatch(err error) error {
	if mismatch, ok := errors.AsType[*state.TailMismatch](err); ok {
		return fault.Wrap(fault.Conflict, mismatch, "the stream's tail is not the expected one")
	}
	return err
}
