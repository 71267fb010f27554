package events

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/stream"
)

func (s *server) consume(c *handlers.Call) error {
	p, err := parseParameters(c)
	if err != nil {
		return err
	}
	q := p.consumption()
	caller := p.caller(&q)
	if err := p.problems.Err(); err != nil {
		return err
	}
	if caller != nil {
		return s.poll(c, &q, *caller)
	}
	var notBefore uint64
	if q.cursor, notBefore, err = cutNotBefore(q.cursor); err != nil {
		return err
	} else if q.startTime != nil {
		notBefore = *q.startTime
	}
	v, seq, err := s.openAt(c, &q)
	if err != nil {
		return err
	}
	filter, err := q.filter(v)
	if err != nil {
		return err
	}
	r := reading{page: newPage(c, q.limit), view: v, seq: seq, filter: filter}
	r.notBefore = notBefore
	if err := r.read(c.Context()); err != nil {
		return err
	}
	if r.count == 0 && q.wait > 0 {
		if err := r.await(q.wait); err != nil {
			return err
		}
	}
	next, err := s.sealCursor(v.Number, r.seq, s.Log.Now())
	if err != nil {
		return err
	}
	// Times never fall, so once one record is late enough, all that follow are.
	if r.count == 0 && (r.view.Time < notBefore || r.seq < r.view.Next) {
		next = withNotBefore(next, notBefore)
	}
	r.send(next, r.seq < r.view.Next, r.missed)
	return nil
}

// openAt returns the stream and where the reader starts in it.
func (s *server) openAt(c *handlers.Call, q *consumption) (v *stream.View, seq uint64, err error) {
	var at cursor
	switch {
	case q.cursor != "":
		if at, err = s.openCursor(q.cursor, s.Log.Now()); err != nil {
			return nil, 0, err
		}
	case q.startSeq != nil:
		at.Next = *q.startSeq
	case q.startTime != nil:
		at.Next = stream.AtTail
	}
	if v, err = s.Log.Open(c.Context(), c.Ref, at.Next); err != nil {
		return nil, 0, err
	}
	switch {
	case q.cursor != "" && at.Stream != v.Number:
		err = badCursor("belongs to another stream, or to a deleted one of this name")
	case q.startTime != nil:
		at.Next, err = v.Search(c.Context(), *q.startTime)
	case q.cursor == "" && q.startSeq == nil:
		at.Next = v.Start
	}
	return v, at.Next, err
}

// reading is a consume outside any group.
type reading struct {
	*page
	view   *stream.View
	filter event.Filter
	seq    uint64
	missed uint64
}

func (r *reading) read(ctx context.Context) (err error) {
	if r.seq < r.view.Start {
		r.seq, r.missed = r.view.Start, r.missed+r.view.Start-r.seq
	}
	r.seq, err = r.fill(ctx, r.view, r.seq, &r.filter)
	return err
}

// await reads on until an event matches, the time is up, or the stream is closed and read to its end.
func (r *reading) await(wait time.Duration) error {
	live := r.Live()
	ctx, cancel := context.WithTimeout(live, wait)
	defer cancel()
	follower := r.view.Follow()
	defer follower.Close()
	for r.count == 0 && ctx.Err() == nil && (r.seq < r.view.Next || !r.view.Closed) {
		var err error
		if r.view, err = follower.Wait(ctx, r.seq, nil); err != nil {
			return err
		}
		if err := handlers.Lapsed(live); err != nil {
			return err
		}
		if err := r.read(r.Context()); err != nil {
			return err
		}
	}
	return nil
}
