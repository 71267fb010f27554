package stream

import (
	"cmp"
	"math"
	"time"

	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/state"
)

// MaxTTL is a hundred years, in seconds.
const MaxTTL = 100 * 365 * 24 * 60 * 60

// A TTL is extended by a twentieth more than asked, and a minute at most,
// so that most reads and appends need not write the new deadline.
const (
	slackDivisor = 20
	maxSlack     = 60_000
)

// deadline is when the stream expires, in Unix milliseconds.
func (s *Stream) deadline() int64 {
	switch {
	case s.TTL != nil:
		return s.IdleUntil
	case s.ExpiresAt != nil:
		return *s.ExpiresAt
	}
	return math.MaxInt64
}

func (s *Stream) expired(now clock.Reading) bool { return !s.Deleted && now.Earliest >= s.deadline() }

// touched returns s as it is after a use, which is s itself if nothing need be written.
func (s *Stream) touched(now clock.Reading) *Stream {
	if s.TTL == nil || s.IdleUntil >= now.Latest+*s.TTL*1000 {
		return s
	}
	changed := *s
	changed.IdleUntil = now.Latest + *s.TTL*1000 + min(*s.TTL*1000/slackDivisor, maxSlack)
	return &changed
}

// recheckIn is how long a follower may leave the stream alone: until it must be touched again,
// or is due to expire. Zero is for ever.
func (s *Stream) recheckIn(now clock.Reading) time.Duration {
	if s.TTL == nil && s.ExpiresAt == nil {
		return 0
	}
	wait := s.deadline() - now.Earliest
	if s.TTL != nil {
		wait = (s.deadline() - now.Latest) / 2
	}
	return time.Duration(min(max(wait, 1), time.Hour.Milliseconds())) * time.Millisecond
}

// touch restarts the countdown of a stream that was just read.
func (l *Log) touch(ref Ref, seen *Stream) error {
	if seen.touched(l.now()) == seen {
		return nil
	}
	ref.Only = seen.Number
	return l.updateUsable(ref, func(tx *state.Tx, s *Stream, now clock.Reading) error {
		if changed := s.touched(now); changed != s {
			return putStream(tx, ref.Name, changed)
		}
		return nil
	})
}

// updateUsable runs a rule on a stream, or says why the stream cannot be used.
func (l *Log) updateUsable(ref Ref, rule func(tx *state.Tx, s *Stream, now clock.Reading) error) error {
	var absent error // not a refusal, so that an expiry found on the way is written down
	err := l.state.Update(ref.Namespace, func(tx *state.Tx) error {
		now := tx.Time()
		s, err := getUnexpired(tx, ref.Name, now)
		if absent = s.usable(ref, now); err != nil || absent != nil {
			return err
		}
		return rule(tx, s, now)
	})
	return cmp.Or(err, absent)
}

// expire deletes a stream if its time is up. Writing that down before anyone is told keeps
// a frontend with a slower clock from bringing the stream back.
func (l *Log) expire(ref Ref) error {
	return l.state.Update(ref.Namespace, func(tx *state.Tx) error {
		_, err := getUnexpired(tx, ref.Name, tx.Time())
		return err
	})
}

// getUnexpired is getStream after the deletion of a stream whose time is up.
func getUnexpired(tx *state.Tx, name string, now clock.Reading) (*Stream, error) {
	s, err := getStream(tx, name)
	if err != nil || s == nil || !s.expired(now) {
		return s, err
	}
	if err := remove(tx, name, s); err != nil {
		return nil, err
	}
	return getStream(tx, name)
}
