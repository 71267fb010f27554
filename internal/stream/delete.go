package stream

import (
	"cmp"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
)

// Delete removes a stream. One that has forks keeps its name and records until they are gone too.
func (l *Log) Delete(ref Ref) error {
	var absent error // not a refusal, so that an expiry found on the way is written down
	err := l.state.Update(ref.Namespace, func(tx *state.Tx) error {
		now := nowMillis()
		s, err := getUnexpired(tx, ref.Name, now)
		if absent = s.usable(ref.Name, now); err != nil || absent != nil {
			return err
		}
		return remove(tx, ref.Name, s)
	})
	return cmp.Or(err, absent)
}

// remove deletes a stream, and then each source that was only kept for it.
func remove(tx *state.Tx, name string, s *Stream) error {
	tx.Do(index.Wake(s.Number))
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
