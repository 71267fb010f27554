package stream

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

const ttl = 20 * time.Second

func withTTL() Creation { return Creation{Config: Config{TTL: new(int64(ttl / time.Second))}} }

func (f frontend) statError(ref Ref) error {
	_, err := f.Stat(f.t.Context(), ref)
	return err
}

func TestReadsAndAppendsRestartTheTTLAndStatDoesNot(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.create(orders, withTTL())
		for _, use := range []func(){func() { b.open(orders) }, func() { a.add("x") }, func() { require.NoError(t, b.statError(orders)) }} {
			advanceClock(ttl - time.Millisecond)
			use()
		}
		advanceClock(ttl/slackDivisor + time.Millisecond)
		_, err := a.Append(t.Context(), orders, Append{Prepare: records("late")})
		requireKind(t, fault.NotFound, err)

		b.create(orders, Creation{})
		require.Empty(t, a.all())
	})
}

func TestUseWithinTheSlackWritesNothing(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, withTTL())
		advanceClock(ttl / slackDivisor)
		require.Equal(t, f.open(orders).commit, f.open(orders).commit)
	})
}

func TestFollowerKeepsATTLFromRunningOut(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, withTTL())
		follower := f.open(orders).Follow()
		advanceClock(3 * ttl)
		require.NoError(t, f.statError(orders))
		follower.Close()
		advanceClock(2 * ttl)
		requireKind(t, fault.NotFound, f.statError(orders))
	})
}

func TestFollowerIsToldOfAnExpiry(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{Config: Config{ExpiresAt: new(time.Now().Add(ttl).UnixMilli())}})
		follower := f.open(orders).Follow()
		defer follower.Close()
		_, err := follower.Wait(t.Context(), 0, time.After(2*ttl))
		requireKind(t, fault.NotFound, err)
	})
}

func TestExpiredSourceIsKeptForItsFork(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f, fork := s.frontend(), Ref{Namespace: DefaultNamespace, Name: "fork"}
		f.create(orders, withTTL())
		f.add("inherited")
		f.create(fork, Creation{Fork: &Fork{Source: orders.Name}})
		for range 3 {
			advanceClock(ttl / 2)
			requireRangesBetween(t, f.open(fork), []string{"inherited"}, 0, 1)
		}
		requireKind(t, fault.Gone, f.statError(orders))
		advanceClock(2 * ttl)
		requireKind(t, fault.NotFound, f.statError(fork))
		requireKind(t, fault.NotFound, f.statError(orders))
	})
}

// Otherwise a frontend whose clock is behind would still serve the stream.
func TestExpiryIsWrittenDownBeforeAnyoneIsTold(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		for name, ask := range map[string]func(*Stream) error{
			"stat":   func(*Stream) error { return b.statError(orders) },
			"delete": func(*Stream) error { return b.Delete(orders) },
			"touch":  func(seen *Stream) error { return b.touch(orders, &Stream{Number: seen.Number, Config: seen.Config}) },
			"append": func(*Stream) error { _, err := a.Append(t.Context(), orders, Append{Close: true}); return err },
		} {
			created, err := a.Create(t.Context(), orders, Creation{Config: Config{TTL: new(int64(0))}})
			require.NoError(t, err)
			requireKind(t, fault.NotFound, ask(created.Stream))
			stored, err := state.Fetch[Stream](t.Context(), a.state, orders.Namespace, orders.key())
			require.NoError(t, err)
			require.Nil(t, stored, name)
		}
	})
}
