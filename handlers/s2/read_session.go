package s2

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Heartbeats are due 5 to 15 seconds apart. The spread keeps followers who joined together from
// beating together, and leaves a second for delays.
const minHeartbeat, heartbeatSpread = 5 * time.Second, 9 * time.Second

var errStopping = serverDraining.errorf("this frontend is stopping; go on reading through another")

// sessionWire is how a session reaches its client.
type sessionWire interface {
	// maxAge is how long one connection should last, or zero for no limit.
	maxAge() time.Duration
	// mayCut reports whether the client would be none the worse for a connection that ended now.
	mayCut() bool
	// start sets the headers.
	start()
	batch(encoded []byte) error
	heartbeat() error
	// done tells the client that there is no more to ask for.
	done() error
	fail(e *fault.Error) error
}

// readSession sends batches until a bound is met, following the tail if it may.
type readSession struct {
	*reading
	wire sessionWire
	// started is set by the first frame. Until then an error is an ordinary response.
	started bool
	// follower is nil for a session that ends at the tail.
	follower *stream.Follower
	// beat runs once the session has reached the tail, and idle while it waits there for a limited time.
	beat, idle *time.Timer
	// aging fires at the connection's maximum age, and aged is set from then on.
	aging <-chan time.Time
	aged  bool
}

func (r *reading) serveSession(wire sessionWire, follows bool) error {
	s, live := &readSession{reading: r, wire: wire}, r.Live()
	if age := wire.maxAge(); age > 0 {
		s.aging = time.After(age)
	}
	if follows {
		s.follower = r.view.Follow()
		defer s.follower.Close()
	}
	switch err := s.run(live); {
	case err == nil:
		s.start()
		return wire.done()
	case !s.started:
		return err
	case errors.Is(err, errStopping):
		return wire.fail(errStopping) // routine, so not for the log
	default:
		return wire.fail(r.Report(err))
	}
}

// interruption is why a live context ended. The client should reconnect unless its key has lapsed.
func (r *reading) interruption(live context.Context) error {
	return cmp.Or(handlers.Lapsed(live), r.Context().Err(), error(errStopping))
}

func (s *readSession) start() {
	if !s.started {
		s.started = true
		s.wire.start()
	}
}

// run returns nil when the session is complete.
func (s *readSession) run(live context.Context) (err error) {
	for more := true; more && err == nil && !s.left.spent(); {
		var changed <-chan struct{}
		if s.follower != nil {
			var v *stream.View
			if v, changed, err = s.follower.Latest(); err != nil {
				return err
			}
			s.see(v)
		}
		select {
		case <-s.aging:
			s.aged = true
		default:
		}
		switch atTail := s.seq == s.view.Next; {
		case atTail && s.endsAtTail():
			return nil
		case s.started && (live.Err() != nil || s.aged && s.wire.mayCut()):
			return s.interruption(live)
		case atTail:
			more, err = s.await(live, changed)
		default:
			more, err = s.sendBatch()
		}
	}
	return err
}

// endsAtTail reports that there is nothing to wait for. Times never fall, so a tail that has reached until is such a case.
func (s *readSession) endsAtTail() bool {
	return s.follower == nil || s.view.Closed || s.wait != nil && *s.wait == 0 || !s.left.allow(amount{}, s.view.Time)
}

func (s *readSession) sendBatch() (more bool, err error) {
	if s.started && s.EventsLeft() == 0 {
		return false, rateLimited.errorf("the key's limit of events on this stream is used up; go on when its window ends")
	}
	batch, err := s.nextBatch(math.MaxUint64)
	if err != nil || batch.Count == 0 {
		return s.seq == s.view.Next, err // a trim may have taken all that was left
	}
	if s.idleSince, s.showsIdle = (time.Time{}), false; s.idle != nil {
		s.idle.Stop()
		s.idle = nil
	}
	if s.beat != nil {
		s.beat.Reset(heartbeatPause())
	}
	s.start()
	return true, s.wire.batch(batch.Bytes)
}

func heartbeatPause() time.Duration {
	return minHeartbeat + rand.N(heartbeatSpread)
}

// waitLeft is for a session that is waiting.
func (r *reading) waitLeft() time.Duration { return *r.wait - time.Since(r.idleSince) }

// await spends one step at the tail. Only a record restarts the wait: a heartbeat does not.
func (s *readSession) await(live context.Context, changed <-chan struct{}) (more bool, err error) {
	s.rest()
	var expired <-chan time.Time
	if s.wait != nil {
		if s.idleSince.IsZero() {
			s.idleSince = time.Now()
		}
		if s.idle == nil {
			s.idle = time.NewTimer(s.waitLeft())
		}
		expired = s.idle.C
	}
	if s.beat == nil {
		s.beat = time.NewTimer(heartbeatPause())
		s.start()
		return true, s.wire.heartbeat()
	}
	select {
	case <-changed:
	case <-live.Done():
	case <-s.aging:
		s.aged = true
	case <-expired:
		return false, nil
	case <-s.beat.C:
		s.beat.Reset(heartbeatPause())
		err = s.wire.heartbeat()
	}
	return true, err
}
