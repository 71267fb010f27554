package stream

import (
	"context"
	"errors"
	"sync"

	"github.com/millrace-streams/millrace/internal/state"
)

// Session keeps many appends to one stream in flight. They land in the order they were sent,
// and after one fails, none behind it lands.
//
// One goroutine may call Send while another calls Receive, once for each Send and after it.
// The caller bounds how many are in flight.
type Session struct {
	log *Log

	mu  sync.Mutex
	ref Ref
	// ref.Only keeps all appends to one stream, and off its successor. Until one has landed it is
	// only a guess, and pinned is false.
	pinned   bool
	chain    *state.Chain
	inFlight []*sent
	// doomed is set once an append is known to fail, so that those behind it are not uploaded.
	doomed error
}

type sent struct {
	append   Append
	prepared *prepared
	request  *state.Request
}

// NewSession starts a session. It holds nothing that must be released.
func (l *Log) NewSession(ref Ref) *Session {
	return &Session{log: l, ref: ref, pinned: ref.Only != 0, chain: new(state.Chain)}
}

// Send starts an append. Whatever becomes of it is told by its Receive.
func (s *Session) Send(ctx context.Context, a Append) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := &sent{append: a}
	s.inFlight = append(s.inFlight, next)
	s.start(ctx, next, false)
}

func (s *Session) start(ctx context.Context, a *sent, fresh bool) {
	if s.doomed == nil {
		a.prepared, s.doomed = s.log.prepare(ctx, s.ref, &a.append, fresh)
	}
	if s.doomed != nil {
		a.request = nil
		return
	}
	if !s.pinned {
		s.ref.Only = a.prepared.basis.Number
	}
	a.request = s.log.submit(s.ref.Namespace, &a.prepared.write, s.chain, a.prepared.decide)
}

// Receive waits for the oldest append in flight.
func (s *Session) Receive(ctx context.Context) (ack Ack, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	oldest := s.inFlight[0]
	for attempt := 1; ; attempt++ {
		if err = s.doomed; oldest.request != nil {
			s.mu.Unlock()
			ack, err = oldest.prepared.result(oldest.request)
			s.mu.Lock()
		}
		if !errors.Is(err, errChanged) {
			break
		}
		if err = errKeepsChanging; attempt == maxPreparations {
			break
		}
		s.startOver(ctx)
	}
	s.inFlight[0], s.inFlight = nil, s.inFlight[1:]
	if err == nil {
		s.pinned = true
	} else if s.doomed == nil {
		s.doomed = err
	}
	return ack, err
}

// startOver prepares all that is in flight for the stream as it is now.
// The old chain is broken, so nothing of it can land.
func (s *Session) startOver(ctx context.Context) {
	s.chain, s.doomed = new(state.Chain), nil
	for _, a := range s.inFlight {
		if a.request != nil {
			<-a.request.Done() // until then its records may be in use
		}
	}
	if !s.pinned {
		s.ref.Only = 0
	}
	for i, a := range s.inFlight {
		s.start(ctx, a, i == 0)
	}
}
