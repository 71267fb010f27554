package query

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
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

// excess describes a place where an upper bound passes the present, or is empty if there is none.
// It treats a stream that the scope may not read as one that does not exist.
func (r *run) excess(upper Offsets) string {
	for _, id := range slices.Sorted(maps.Keys(upper)) {
		last := int64(-1)
		if node, number, _ := parseStreamID(id); node == r.node {
			if v := r.catalog.Find(number); v != nil && r.scope.MayRead(v.Name) {
				last = int64(v.Next) - 1
			}
		}
		switch asked := upper[id]; {
		case asked <= last:
		case last < 0:
			return fmt.Sprintf("It has offset %d for the stream %.80s, which has no events that this key can query.", asked, id)
		default:
			return fmt.Sprintf("It has offset %d for the stream %.80s, which ends at %d.", asked, id, last)
		}
	}
	return ""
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
// For an upper bound past the present it sends only an Error, since the results would look complete and not be.
func (e *Engine) Query(ctx context.Context, s Scope, req Request, sink Sink) error {
	r, err := e.prepare(ctx, s, req, aql.Bounded, sink)
	if err != nil {
		return err
	}
	spans, ends := r.spans()
	events, ownEvents := r.query.Events()
	if ownEvents {
		if ends = (Offsets{}); len(events) > 0 {
			ends[aql.ZeroStream] = int64(len(events) - 1)
		}
	}
	if err := sink.Begin(); err != nil {
		return err
	}
	if excess := r.excess(req.Upper); excess != "" && !ownEvents {
		return sink.Diagnostic(Error, "Query bounds out of range: upper bound must be within the known present. "+excess)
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
