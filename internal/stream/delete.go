package stream

import (
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/state"
)

// Delete removes a stream. One that has forks keeps its name and records until they are gone too.
func (l *Log) Delete(ref Ref) error {
	return l.updateUsable(ref, func(tx *state.Tx, s *Stream, _ clock.Reading) error { return remove(tx, ref.Name, s) })
}

// DeleteAt is Delete for a stream whose tail is at a place. The refusal wraps a *state.TailMismatch.
func (l *Log) DeleteAt(ref Ref, tail Place) error {
	return classMismatch(l.updateUsable(ref, func(tx *state.Tx, s *Stream, _ clock.Reading) error {
		s.requireTail(tx, tail)
		return remove(tx, ref.Name, s)
	}))
}

// remove deletes a stream, and then each source that was only kept for it.
func remove(tx *state.Tx, name string, s *Stream) error {
	tx.Do(index.Wake(s.Number))
	relist(tx, name, s.Number, s.Queryable, false)
	if s.Forks > 0 {
		kept := *s
		kept.Deleted = true
		return putStream(tx, name, &kept)
	}
	tx.Delete(state.StreamKey(name))
	tx.Delete(state.NameKey(s.Number))
	tx.Do(index.DeleteLog(s.Number), index.Put(state.RemovedKey(s.Number), []byte{1}))
	if s.Origin == nil {
		return nil
	}
	source, err := getStream(tx, s.Origin.Source)
	if err != nil || source == nil {
		return err // a source outlives its forks, so nil is a wrong guess, which its guard will catch
	}
	released := *source
	if released.Forks--; released.Deleted {
		return remove(tx, s.Origin.Source, &released)
	}
	return putStream(tx, s.Origin.Source, &released)
}
