package query

import (
	"container/heap"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// maxPinned is how many streams a merge may hold a block of.
	maxPinned = 32
	// mergeBuffer is shared out among the streams of a wider merge, for copies of their next events.
	mergeBuffer = 8 << 20
	// startsAtOnce is how many streams wait for their first block at a time.
	startsAtOnce = 8
	// maxNestedWork is how many records the sub-queries of a query may examine. AQL counts only those that match.
	maxNestedWork = 200_000_000
	// startWork is what a stream counts as, beside its records.
	startWork = 200
)

// reader reads the events of one namespace for one response.
type reader struct {
	*Engine
	node string
	out  *output
	// depth is how many reads are in progress, and nestedWork what all but the outermost have examined.
	depth, nestedWork int
}

// read calls each with the matching events of some spans, which must be in the order of their streams' numbers.
func (r *reader) read(ctx context.Context, spans []span, where *selection, order aql.Order, each func(*aql.Event) error) error {
	r.depth++
	defer func() { r.depth-- }()
	together := max(len(spans), 1)
	if order == aql.StreamAscending {
		together = 1
	}
	for spans := range slices.Chunk(spans, together) {
		m := merge{reader: r, reverse: order == aql.Descending}
		for _, s := range spans {
			c := &cursor{span: s, decoder: newDecoder(r.node, s.view), log: r.log, where: where, reverse: m.reverse, examined: startWork}
			if len(spans) > r.maxPinned {
				c.quota = max(r.mergeBuffer/len(spans), 1)
			}
			m.cursors = append(m.cursors, c)
		}
		if err := m.run(ctx, each); err != nil {
			return err
		}
	}
	return nil
}

// merge is a heap of cursors. The one whose frontier comes first takes the next step, so that
// when it has a match, no other can have an earlier one.
type merge struct {
	*reader
	cursors []*cursor
	reverse bool
}

func (m *merge) run(ctx context.Context, each func(*aql.Event) error) error {
	defer func() {
		for _, c := range m.cursors {
			m.out.pinned -= c.charged
		}
	}()
	if err := m.start(ctx); err != nil {
		return err
	}
	for len(m.cursors) > 0 {
		c := m.cursors[0]
		if c.done {
			heap.Pop(m)
			continue
		}
		if err := m.step(ctx, c, each); err != nil {
			return err
		}
		if len(m.cursors) > 1 {
			heap.Fix(m, 0)
		}
	}
	return nil
}

func (m *merge) start(ctx context.Context) error {
	var starts errgroup.Group
	starts.SetLimit(startsAtOnce)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	for _, c := range m.cursors {
		start := func() error {
			err := c.start(ctx)
			if err != nil {
				cancel(err)
			}
			return err
		}
		if len(m.cursors) > 1 {
			starts.Go(start)
		} else if err := start(); err != nil {
			return err
		}
	}
	if err := starts.Wait(); err != nil {
		return err
	}
	heap.Init(m)
	for _, c := range m.cursors {
		if err := m.report(c); err != nil {
			return err
		}
	}
	return nil
}

func (m *merge) step(ctx context.Context, c *cursor, each func(*aql.Event) error) error {
	if c.found {
		e, err := c.current(ctx)
		if err == nil && e != nil {
			err = m.deliver(c, e, each)
		}
		if err != nil {
			return err
		}
	}
	if err := c.step(ctx); err != nil {
		return err
	}
	return m.report(c)
}

// deliver also accounts for an event that the cursor has fetched just for this.
func (m *merge) deliver(c *cursor, e *aql.Event, each func(*aql.Event) error) error {
	if c.absent {
		size := len(e.Payload)
		m.out.pinned += size
		defer func() { m.out.pinned -= size }()
	}
	return each(e)
}

// report passes on what a step has changed.
func (m *merge) report(c *cursor) error {
	if m.depth > 1 {
		if m.nestedWork, c.examined = m.nestedWork+c.examined, 0; m.nestedWork > m.maxNestedWork {
			return fault.New(fault.Invalid, "too much work: sub-queries examined more than %d records", m.maxNestedWork)
		}
	}
	footprint := c.footprint()
	m.out.pinned, c.charged = m.out.pinned+footprint-c.charged, footprint
	for ; len(c.warnings) > 0; c.warnings = c.warnings[1:] {
		if err := m.out.warnOnce(c.warnings[0]); err != nil {
			return err
		}
	}
	return m.out.progress()
}

func (m *merge) Len() int      { return len(m.cursors) }
func (m *merge) Swap(i, j int) { m.cursors[i], m.cursors[j] = m.cursors[j], m.cursors[i] }
func (m *merge) Push(c any)    { m.cursors = append(m.cursors, c.(*cursor)) }

func (m *merge) Pop() any {
	last := m.cursors[len(m.cursors)-1]
	m.cursors = m.cursors[:len(m.cursors)-1]
	return last
}

// Less breaks ties, which a fork has with its source, as stream ids sort.
func (m *merge) Less(i, j int) bool {
	a, b := m.cursors[i], m.cursors[j]
	if m.reverse {
		a, b = b, a
	}
	return a.frontier < b.frontier || a.frontier == b.frontier && a.view.Number < b.view.Number
}
