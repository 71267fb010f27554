package stream

import (
	"slices"

	"github.com/millrace-streams/millrace/internal/state"
)

// Place is a point between two records, named so that a stream which is deleted and made again does not have it.
type Place struct {
	// Seq counts the records before it.
	Seq uint64
	// Mark is the number of the stream whose append reached it. So a fork shares the places that it inherits,
	// and its own have a higher mark. Zero stands for any stream.
	Mark uint64
}

// PlaceOf returns the place before record seq.
func (s *Stream) PlaceOf(seq uint64) Place {
	if o := s.Origin; o != nil && o.Base.Log != 0 && seq <= o.Base.End {
		return Place{seq, o.Base.Log}
	}
	log, _, _ := s.holder(max(seq, 1) - 1)
	return Place{seq, log}
}

// Has reports whether a place is in this stream, if the stream is long enough.
func (s *Stream) Has(p Place) bool {
	if p.Mark == 0 || p.Mark == s.Number {
		return true
	}
	shares := func(a Ancestor) bool { return a.Log == p.Mark && p.Seq <= a.End }
	return s.Origin != nil && (shares(s.Origin.Base) || slices.ContainsFunc(s.Origin.Lineage, shares))
}

// requireTail leaves every refusal to the index, whose answer has the true tail.
func (s *Stream) requireTail(tx *state.Tx, p Place) {
	if !s.Has(p) {
		p.Seq = AtTail
	}
	tx.RequireTail(s.Number, p.Seq)
}
