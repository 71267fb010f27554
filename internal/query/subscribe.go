package query

import (
	"cmp"
	"context"
	"errors"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxDeparted is how many more streams may leave a subscription before it forgets those that were deleted.
const maxDeparted = 1024

// errStop ends a read that has found what it needs.
var errStop = errors.New("stop")

// Subscribe sends the results for past events, then offsets, then results as events come.
// It returns nil once a LIMIT is reached.
func (e *Engine) Subscribe(ctx context.Context, s Scope, r Request, sink Sink) error {
	return e.subscribe(ctx, s, r, aql.Subscribe, sink)
}

// SubscribeMonotonic is Subscribe that sets CaughtUp, and ends with a time travel rather than send an event
// that sorts before one that the client has.
func (e *Engine) SubscribeMonotonic(ctx context.Context, s Scope, r Request, sink Sink) error {
	return e.subscribe(ctx, s, r, aql.SubscribeMonotonic, sink)
}

// subscription reads in rounds, each from one catalog to a later one. Its history is just the first,
// so there is no seam at which an event could be lost or repeated.
type subscription struct {
	*run
	where     *selection
	pipeline  *aql.Pipeline
	monotonic bool
	// newest is the last key that a monotonic client has, if it has any.
	newest *Key
	// departed is where the streams stood that have left the catalog. One that comes back goes on from there.
	departed positions
	pruneAt  int
}

func (e *Engine) subscribe(ctx context.Context, scope Scope, req Request, endpoint aql.Endpoint, sink Sink) error {
	r, err := e.prepare(ctx, scope, req, endpoint, sink)
	if err != nil {
		return err
	}
	where, err := r.query.Where(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return refusal(err)
	}
	s := &subscription{
		run: r, where: newSelection(where), pipeline: r.query.Start(ctx, r.out.emit),
		monotonic: endpoint == aql.SubscribeMonotonic, departed: positions{}, pruneAt: maxDeparted,
	}
	if err := sink.Begin(); err != nil {
		return err
	}
	if err = s.catchUp(ctx); err == nil {
		err = s.follow(ctx)
	}
	if errors.Is(err, errStop) {
		return nil
	}
	return untold(err)
}

func (s *subscription) catchUp(ctx context.Context) error {
	if s.monotonic {
		if err := s.findNewest(ctx); err != nil {
			return err
		}
	}
	spans, ends := s.spans()
	if err := s.round(ctx, spans); err != nil {
		return err
	}
	if err := s.out.sink.Offsets(ends); err != nil {
		return err
	}
	return s.out.flush()
}

// findNewest looks for the last matching event at or below the lower bound.
func (s *subscription) findNewest(ctx context.Context) error {
	var spans []span
	for _, v := range s.catalog.Views {
		if had := (span{v, interval{v.Start, min(s.lower[v.Number], v.Next)}}); !had.empty() && s.scope.MayRead(v.Name) {
			spans = append(spans, had)
		}
	}
	err := s.read(ctx, spans, s.where, aql.Descending, func(e *aql.Event) error {
		s.newest = new(e.Key)
		return errStop
	})
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

func (s *subscription) follow(ctx context.Context) error {
	follower := s.catalog.Follow()
	defer follower.Close()
	for !s.pipeline.Done() {
		now, err := follower.Wait(ctx)
		if err != nil {
			return err
		}
		spans := s.advance(now)
		if err := s.prune(ctx); err != nil {
			return err
		}
		if len(spans) == 0 {
			continue
		}
		if err := s.round(ctx, spans); err != nil {
			return err
		}
		if s.out.unflushed > 0 || s.out.reserved > 0 {
			if err := s.out.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

// advance moves on to a later catalog, and returns what is new in it.
func (s *subscription) advance(now *stream.Catalog) (spans []span) {
	before := s.catalog.Views
	depart := func() { s.departed[before[0].Number], before = before[0].Next, before[1:] }
	for _, v := range now.Views {
		for len(before) > 0 && before[0].Number < v.Number {
			depart()
		}
		fresh := span{v, interval{to: v.Next}}
		if len(before) > 0 && before[0].Number == v.Number {
			fresh.from, before = before[0].Next, before[1:]
		} else {
			fresh.from = s.departed[v.Number]
			delete(s.departed, v.Number)
		}
		if fresh.empty() {
			continue
		}
		if fresh.from = max(fresh.from, s.lower[v.Number]); !fresh.empty() && s.scope.MayRead(v.Name) {
			spans = append(spans, fresh)
		}
	}
	for len(before) > 0 {
		depart()
	}
	s.catalog = now
	return spans
}

// prune keeps a subscription from growing with every stream that comes and goes.
func (s *subscription) prune(ctx context.Context) error {
	if len(s.departed) < s.pruneAt {
		return nil
	}
	var listed []stream.Listed
	for number := range s.departed {
		listed = append(listed, stream.Listed{Stream: &stream.Stream{Number: number}})
	}
	views, err := s.log.Views(ctx, s.scope.Namespace, listed)
	for _, v := range views {
		if v.Next == 0 {
			delete(s.departed, v.Number)
		}
	}
	s.pruneAt = len(s.departed) + maxDeparted
	return err
}

// round sends the results of some spans. It returns errStop after a time travel.
func (s *subscription) round(ctx context.Context, spans []span) error {
	s.out.warned = nil
	var earlier *Key
	err := s.read(ctx, spans, s.where, aql.Ascending, func(e *aql.Event) error {
		if s.monotonic && !s.admit(e.Key) {
			earlier = new(e.Key)
			return errStop
		}
		if err := s.pipeline.Feed(e); err != nil || !s.pipeline.Done() {
			return err
		}
		return errStop
	})
	if earlier == nil && (err == nil || errors.Is(err, errStop)) {
		err = s.pipeline.Flush()
	}
	if failure := s.out.release(err == nil); failure != nil {
		return failure
	}
	if earlier != nil {
		return cmp.Or(s.out.sink.TimeTravel(*earlier), errStop)
	}
	return err
}

// admit makes key the newest, unless it sorts before that.
func (s *subscription) admit(key Key) bool {
	if s.newest == nil {
		s.newest = new(Key)
	} else if key.Compare(*s.newest) < 0 {
		return false
	}
	*s.newest = key
	return true
}
