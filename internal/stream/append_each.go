package stream

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// errSomeStored refuses an attempt that has records which an earlier append stored.
var errSomeStored = errors.New("some of the records are stored already")

// Keyed is a record with an idempotency key of its own.
type Keyed struct {
	// Idempotency has no Note: the receipt's note is the record's place in its append.
	Idempotency
	// Prepare is as that of an Append.
	Prepare func(*Config) (segment.Record, error)
}

// Placed says where the records of an AppendEach are.
type Placed struct {
	// Stream is the stream's number.
	Stream uint64
	// Seqs has each record's sequence number, which for a repeat is that of the original.
	Seqs []uint64
	// New has the places of the records that were no repeats. It also comes with a refusal,
	// whose record numbers count only these.
	New []int
}

// RecordError is wrapped by a refusal of an AppendEach that concerns one record.
type RecordError struct {
	// Record is the place among all that were given.
	Record int
	error
}

func (e *RecordError) Unwrap() error { return e.error }

// AppendEach stores, atomically and in order, those of the records whose keys the stream has not seen.
//
// Records are uploaded before the commit that looks at their keys, and an upload cannot be committed in part.
// So an attempt that meets stored keys notes where their records are, and the next goes without them.
func (l *Log) AppendEach(ctx context.Context, ref Ref, records []Keyed) (Placed, error) {
	e := &eachAppend{records: records, Placed: Placed{Seqs: make([]uint64, len(records))}}
	if err := e.findOriginals(); err != nil {
		return Placed{}, err
	}
	e.startOver()
	for changes := 0; len(e.pending) > 0; {
		switch err := e.attempt(ctx, l, ref, changes > 0); {
		case errors.Is(err, errSomeStored):
			e.settle()
		case startsOver(err):
			if changes++; changes == maxPreparations {
				return Placed{}, errKeepsChanging
			}
			e.startOver()
		case err != nil:
			return Placed{New: e.pending}, err
		}
	}
	for i, original := range e.originals {
		e.Seqs[i] = e.Seqs[original]
	}
	return e.Placed, nil
}

// eachAppend is an AppendEach on its way. Records are named by their places in records.
type eachAppend struct {
	Placed
	records []Keyed
	// originals has, for each record, the first with its key.
	originals []int
	// pending are the originals that are not known to be stored.
	pending []int
	// found is where the last run of a rule found some of them, in the stream numbered foundIn.
	found   map[int]uint64
	foundIn uint64
}

func (e *eachAppend) findOriginals() error {
	first := make(map[string]int, len(e.records))
	for i, r := range e.records {
		original, repeated := first[r.Key]
		if !repeated {
			original, first[r.Key] = i, i
		}
		if e.records[original].Digest != r.Digest {
			return fault.Wrap(fault.Conflict, &RecordError{i, ErrKeyReused}, "the idempotency key is used for different content earlier in the batch")
		}
		e.originals = append(e.originals, original)
	}
	return nil
}

// startOver forgets what was found, which holds only for the stream that it was found in.
func (e *eachAppend) startOver() {
	e.Stream, e.pending = 0, nil
	for i, original := range e.originals {
		if original == i {
			e.pending = append(e.pending, i)
		}
	}
}

func (e *eachAppend) attempt(ctx context.Context, l *Log, ref Ref, fresh bool) error {
	p, unfit := l.prepare(ctx, ref, &Append{Prepare: e.prepare}, fresh)
	if fault.Is(unfit, fault.Invalid) || fault.Is(unfit, fault.TooLarge) {
		// The stream's schemas or the key's limits may have changed since some of the records were accepted.
		return l.Depend(ref, func(tx *state.Tx, s *Stream) error { return e.unlessStored(tx, s.Number, unfit) })
	} else if unfit != nil {
		return unfit
	}
	p.write.kind = writeKind{} // it has a rule of its own, so it cannot share another write's
	ack, err := p.result(l.submit(ref.Namespace, &p.write, nil, func(tx *state.Tx) error { return e.decide(tx, p) }))
	if l.settled(ctx, &p.write, err == nil, err); err != nil {
		return err
	}
	for place, i := range e.pending {
		e.Seqs[i] = ack.First + uint64(place)
	}
	e.Stream, e.New, e.pending = ack.Stream.Number, e.pending, nil
	return nil
}

func (e *eachAppend) prepare(c *Config) (_ []segment.Record, err error) {
	records := make([]segment.Record, len(e.pending))
	for place, i := range e.pending {
		if records[place], err = e.records[i].Prepare(c); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// decide is the rule of an attempt: that of any append, with a receipt for each record.
func (e *eachAppend) decide(tx *state.Tx, p *prepared) error {
	refusal := p.decide(tx)
	if startsOver(refusal) {
		return refusal
	}
	if err := e.unlessStored(tx, p.basis.Number, refusal); err != nil {
		return err
	}
	for place, i := range e.pending {
		key := e.records[i].Idempotency
		key.Note = binary.AppendUvarint(nil, uint64(place))
		tx.Do(key.receipt(p.basis.Number, p.write.stamped, p.write.run.MaxTime))
	}
	return nil
}

// unlessStored returns verdict if none of the pending records has a receipt.
func (e *eachAppend) unlessStored(tx *state.Tx, stream uint64, verdict error) error {
	if e.Stream != 0 && e.Stream != stream {
		return errChanged
	}
	now := tx.Time().Now
	e.found, e.foundIn = map[int]uint64{}, stream
	for _, i := range e.pending {
		switch receipt, err := e.records[i].find(tx, stream, now); {
		case errors.Is(err, ErrKeyReused):
			return fault.Wrap(fault.Conflict, &RecordError{i, ErrKeyReused}, "%s", fault.Of(err).Message)
		case err != nil:
			return err
		case receipt != nil:
			place, _ := binary.Uvarint(receipt.Note)
			e.found[i] = receipt.First + place
		}
	}
	if len(e.found) > 0 {
		return errSomeStored
	}
	return verdict
}

// settle accepts what the rule found, now that the index has confirmed it.
func (e *eachAppend) settle() {
	for i, seq := range e.found {
		e.Seqs[i] = seq
	}
	e.Stream = e.foundIn
	e.pending = slices.DeleteFunc(e.pending, func(i int) bool {
		_, stored := e.found[i]
		return stored
	})
}
