package stream

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

// testSession's extra methods fail the test on an error.
type testSession struct {
	*Session
	t *testing.T
}

func (f frontend) session() testSession {
	s, err := f.OpenSession(f.t.Context(), orders)
	require.NoError(f.t, err)
	return testSession{s, f.t}
}

func (s testSession) send(bodies ...string) {
	for _, body := range bodies {
		s.Send(s.t.Context(), Append{Prepare: records(body)})
	}
}

func (s testSession) requireAcks(from, to int) {
	s.t.Helper()
	for seq := from; seq < to; seq++ {
		ack, err := s.Receive(s.t.Context())
		require.NoError(s.t, err)
		require.EqualValues(s.t, seq, ack.First)
	}
}

// requireFailures returns the error that the next n appends share.
func (s testSession) requireFailures(n int) error {
	s.t.Helper()
	_, first := s.Receive(s.t.Context())
	require.Error(s.t, first)
	for range n - 1 {
		_, err := s.Receive(s.t.Context())
		require.Equal(s.t, first, err)
	}
	return first
}

// holdUploads keeps what is sent from now on in flight.
func (f frontend) holdUploads() (release func()) {
	gate := make(chan struct{})
	f.objects.afterPut = func(int64) error { <-gate; return nil }
	return func() { close(gate) }
}

func TestSessionPipelinesConditionalAppends(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, bodies := s.frontend(), numbered(1500, 8) // more than one commit takes
		f.create(orders, Creation{})
		session, release := f.session(), f.holdUploads()
		for i, body := range bodies {
			session.Send(t.Context(), Append{Prepare: records(body), MatchSeq: new(uint64(i))})
		}
		release()
		session.requireAcks(0, len(bodies))
		require.LessOrEqual(t, f.objects.puts.Load(), int64(uploadSlots+1))
		require.Equal(t, bodies, s.frontend().all())
	})
}

func TestNothingLandsBehindAFailedAppend(t *testing.T) {
	failures := map[string]Append{
		"tail":    {Prepare: records("bad"), MatchSeq: new(uint64(0))},
		"token":   {Prepare: records("bad"), Fencing: &Fencing{Token: new("other")}},
		"prepare": {Prepare: func(*Config) ([]segment.Record, error) { return nil, fault.New(fault.Invalid, "unfit") }},
	}
	onBothStorages(t, func(t *testing.T, s storage) {
		f, other := s.frontend(), s.frontend()
		for name, bad := range failures {
			for _, reconfigured := range []bool{false, true} {
				t.Log(name, reconfigured)
				f.create(orders, Creation{})
				session, release := f.session(), f.holdUploads()
				session.send("a", "b")
				session.Send(t.Context(), bad)
				session.send("c", "d")
				if reconfigured {
					require.NoError(t, other.repartition(2))
				}
				release()
				session.requireAcks(0, 2)
				require.False(t, fault.Is(session.requireFailures(2), fault.Unavailable), "the cause is told, not the broken chain")
				require.NoError(t, other.repartition(3))
				session.send("e")
				require.Error(t, session.requireFailures(2))
				require.Equal(t, []string{"a", "b"}, other.all())
				require.NoError(t, f.Delete(orders))
			}
		}
	})
}

func TestSessionPreparesAgainWhenTheStreamIsReconfigured(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{})
		session, release := f.session(), f.holdUploads()
		for i := range 3 {
			session.Send(t.Context(), Append{Prepare: func(c *Config) ([]segment.Record, error) {
				if i == 1 && c.Partitions == 0 {
					return nil, fault.New(fault.Invalid, "only the new settings admit this one")
				}
				return records(fmt.Sprint(i, " of ", c.Partitions))(c)
			}})
		}
		require.NoError(t, s.frontend().repartition(5))
		release()
		session.requireAcks(0, 3)
		require.Equal(t, []string{"0 of 5", "1 of 5", "2 of 5"}, f.all())
	})
}

func TestSessionKeepsItsOrderWhileTheStreamChanges(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, other, bodies := s.frontend(), s.frontend(), numbered(400, 8)
		f.create(orders, Creation{})
		session, sent := f.session(), make(chan struct{}, 64)
		go func() {
			for _, body := range bodies {
				session.send(body)
				sent <- struct{}{}
			}
		}()
		for i := range bodies {
			if <-sent; i%40 == 0 {
				require.NoError(t, other.repartition(2+i/40))
			}
			session.requireAcks(i, i+1)
		}
		require.Equal(t, bodies, other.all())
	})
}

func TestSessionNeverReachesASuccessor(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, other := s.frontend(), s.frontend()
		f.create(orders, Creation{})
		idle, busy, release := f.session(), f.session(), f.holdUploads()
		busy.send("a", "b")
		require.NoError(t, other.Delete(orders))
		other.create(orders, Creation{})
		release()
		requireKind(t, fault.NotFound, busy.requireFailures(2))
		idle.send("c")
		requireKind(t, fault.NotFound, idle.requireFailures(1))
		require.Empty(t, other.all())
	})
}

func TestSessionEndsAtAFailedUpload(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{})
		f.objects.afterPut = func(call int64) error {
			if time.Sleep(time.Second); call == 2 {
				return errors.New("the reply was lost")
			}
			return nil
		}
		session := f.session()
		for _, body := range []string{"a", "lost", "behind"} {
			session.send(body)
			synctest.Wait()
			advanceClock(2 * overlapDelay)
		}
		require.EqualValues(t, 3, f.objects.puts.Load())
		session.requireAcks(0, 1)
		requireKind(t, fault.Unavailable, session.requireFailures(2))
		require.Equal(t, []string{"a"}, f.all())
	})
}
