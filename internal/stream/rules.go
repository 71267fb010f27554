package stream

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// ErrClosed is wrapped by the refusal of an append to a closed stream.
var ErrClosed = errors.New("closed")

// Producer identifies one append of a writer that may retry.
type Producer struct {
	ID    string `json:"id,omitempty"`
	Epoch uint64 `json:"epoch"`
	Seq   uint64 `json:"seq"`
}

// StaleEpoch is wrapped by the refusal of a producer that a later epoch has fenced off, or that expected another.
type StaleEpoch struct{ Current uint64 }

func (e *StaleEpoch) Error() string { return fmt.Sprintf("the epoch is %d", e.Current) }

// SeqGap is wrapped by the refusal of a producer that skipped a sequence number.
type SeqGap struct{ Expected, Received uint64 }

func (e *SeqGap) Error() string { return fmt.Sprintf("expected %d, got %d", e.Expected, e.Received) }

// decide is the rule of an append.
func (p *prepared) decide(tx *state.Tx) error {
	now := tx.Time()
	s, err := getStream(tx, p.ref.Name)
	if err != nil {
		return err
	}
	if s.usable(p.ref, now) != nil || s.Revision != p.basis.Revision || p.basis.Closed && !s.Closed {
		return errChanged
	}
	p.ack = Ack{Stream: s}
	if err := p.admit(tx, s, now); err != nil || p.ack.Duplicate {
		tx.Probe(s.Number)
		return err
	}
	p.write.appendTo(tx, s.Number)
	if p.Idempotency != nil {
		tx.Do(p.Idempotency.receipt(s.Number, p.write.stamped, p.write.run.MaxTime))
	}
	changed := p.commands.apply(tx, s.touched(now))
	if p.Close {
		closed := *changed
		closed.Closed = true
		changed = &closed
	}
	if p.ack.Stream = changed; changed == s {
		return nil
	}
	return putStream(tx, p.ref.Name, changed)
}

// admit checks the append's conditions, and writes the state that goes with them. It looks for a repeat first,
// because any other condition may have changed since the append was stored.
func (p *prepared) admit(tx *state.Tx, s *Stream, now clock.Reading) (err error) {
	if p.Idempotency != nil {
		p.ack.Original, err = p.Idempotency.find(tx, s.Number, now.Now)
		if p.ack.Duplicate = p.ack.Original != nil; err != nil || p.ack.Duplicate {
			return err
		}
	}
	var last *Producer
	var outOfOrder error
	if p.Producer != nil {
		if last, err = state.Get[Producer](tx, state.ProducerKey(s.Number, p.Producer.ID)); err != nil {
			return err
		}
		if p.ack.Producer, p.ack.Duplicate, outOfOrder = advance(last, *p.Producer); p.ack.Duplicate {
			return nil
		}
	}
	switch {
	case s.Closed:
		return p.admitClosed()
	case p.unfit != nil:
		return cmp.Or(p.admitWriterSeq(tx, s), p.unfit)
	case outOfOrder != nil:
		return outOfOrder
	}
	if p.MatchSeq != nil {
		s.requireTail(tx, Place{*p.MatchSeq, p.MatchMark})
	}
	if p.Producer != nil {
		if current := cmp.Or(last, new(Producer)).Epoch; p.IfEpoch != nil && *p.IfEpoch != current {
			return fault.Wrap(fault.Forbidden, &StaleEpoch{current}, "the producer's epoch is %d, not %d", current, *p.IfEpoch)
		}
		if err := state.Put(tx, state.ProducerKey(s.Number, p.Producer.ID), p.ack.Producer); err != nil {
			return err
		}
	}
	if err := p.Fencing.admit(s); err != nil {
		return err
	}
	return p.admitWriterSeq(tx, s)
}

func (p *prepared) admitWriterSeq(tx *state.Tx, s *Stream) error {
	if p.WriterSeq == "" {
		return nil
	}
	key := state.WriterSeqKey(s.Number)
	if last := string(tx.Get(key).Bytes()); p.WriterSeq <= last {
		return fault.New(fault.Conflict, "the sequence %q does not sort after the last one, %q", p.WriterSeq, last)
	}
	tx.Put(key, []byte(p.WriterSeq))
	return nil
}

// admitClosed lets only a bare close through, which changes nothing.
func (p *prepared) admitClosed() error {
	if p.Producer != nil || p.Prepare != nil {
		return fault.Wrap(fault.Conflict, ErrClosed, "stream %q is closed", p.ref.Name)
	}
	p.ack.Duplicate = true
	return nil
}

// advance returns a producer's state after an append. last is nil for a new producer.
func advance(last *Producer, sent Producer) (next Producer, duplicate bool, err error) {
	next = Producer{Epoch: sent.Epoch, Seq: sent.Seq}
	var expected uint64
	switch {
	case last == nil:
	case sent.Epoch < last.Epoch:
		return next, false, fault.Wrap(fault.Forbidden, &StaleEpoch{last.Epoch}, "producer epoch %d was fenced off by epoch %d", sent.Epoch, last.Epoch)
	case sent.Epoch > last.Epoch && sent.Seq != 0:
		return next, false, fault.New(fault.Invalid, "a new producer epoch must start at sequence number 0")
	case sent.Epoch == last.Epoch && sent.Seq <= last.Seq:
		return *last, true, nil
	case sent.Epoch == last.Epoch:
		expected = last.Seq + 1
	}
	if sent.Seq != expected {
		return next, false, fault.Wrap(fault.Conflict, &SeqGap{expected, sent.Seq}, "expected producer sequence number %d, not %d", expected, sent.Seq)
	}
	return next, false, nil
}
