package query

import (
	"context"
	"errors"
	"time"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

var orders = map[Order]aql.Order{Asc: aql.Ascending, Desc: aql.Descending, StreamAsc: aql.StreamAscending}

// run is one request that has been found good.
type run struct {
	reader
	scope        Scope
	query        *aql.Query
	catalog      *stream.Catalog
	lower, upper positions
}

func (e *Engine) prepare(ctx context.Context, s Scope, req Request, endpoint aql.Endpoint, sink Sink) (r *run, err error) {
	out := &output{sink: sink, flushed: time.Now(), holdsLast: endpoint == aql.SubscribeMonotonic}
	r = &run{scope: s, reader: reader{Engine: e, node: NodeID(s.Namespace), out: out}}
	if r.query, err = aql.Parse(req.Text, aql.Options{Endpoint: endpoint, AppID: s.App, Now: time.Now()}); err != nil {
		return nil, refusal(err)
	}
	if r.lower, err = req.Lower.positions("lowerBound", r.node); err != nil {
		return nil, err
	}
	if endpoint == aql.Bounded {
		if r.upper, err = req.Upper.positions("upperBound", r.node); err != nil {
			return nil, err
		}
	}
	r.catalog, err = e.log.Catalog(ctx, s.Namespace)
	return r, err
}

func refusal(err error) error { return fault.Wrap(fault.Invalid, err, "%v", err) }

// spans returns what is within the bounds, and where it ends. Neither goes past the present,
// so a client that carries on from those offsets misses nothing.
func (r *run) spans() (spans []span, ends Offsets) {
	ends = Offsets{}
	for _, v := range r.catalog.Views {
		s := span{v, interval{r.lower[v.Number], v.Next}}
		if r.upper != nil {
			s.to = min(s.to, r.upper[v.Number])
		}
		if s.to == 0 || !r.scope.MayRead(v.Name) {
			continue
		}
		if ends[streamID(r.node, v.Number)] = int64(s.to - 1); !s.empty() {
			spans = append(spans, s)
		}
	}
	return spans, ends
}

// Offsets returns the last offset of each stream that has had a record. The map is never nil.
func (e *Engine) Offsets(ctx context.Context, s Scope) (Offsets, error) {
	catalog, err := e.log.Catalog(ctx, s.Namespace)
	if err != nil {
		return nil, err
	}
	_, ends := (&run{scope: s, catalog: catalog, reader: reader{node: NodeID(s.Namespace)}}).spans()
	return ends, nil
}

// Query sends the results for the events within the bounds, and then the offsets at which they ended.
func (e *Engine) Query(ctx context.Context, s Scope, req Request, sink Sink) error {
	r, err := e.prepare(ctx, s, req, aql.Bounded, sink)
	if err != nil {
		return err
	}
	spans, ends := r.spans()
	if events, ok := r.query.Events(); ok {
		if ends = (Offsets{}); len(events) > 0 {
			ends[aql.ZeroStream] = int64(len(events) - 1)
		}
	}
	if err := sink.Begin(); err != nil {
		return err
	}
	if err := r.query.Run(ctx, source{&r.reader, spans}, orders[req.Order], r.out.emit); err != nil {
		return untold(err)
	}
	return sink.Offsets(ends)
}

// untold drops the error of a query that has sent its own last line.
func untold(err error) error {
	if errors.Is(err, aql.ErrFailed) {
		return nil
	}
	return err
}

// source is an aql.Source. A query and all its sub-queries see the same events.
type source struct {
	*reader
	spans []span
}

func (s source) Scan(ctx context.Context, where *aql.Where, order aql.Order, each func(*aql.Event) error) error {
	return s.read(ctx, s.spans, newSelection(where), order, each)
}
