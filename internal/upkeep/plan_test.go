package upkeep

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// layout is a namespace's extents, in the order of a survey.
type layout struct {
	restedBefore uint64
	extents      []index.Extent
	logs         map[uint64]*logFacts
	wasteful     map[extentID]bool
}

func drawLayout(t *rapid.T) *layout {
	l := &layout{logs: map[uint64]*logFacts{}, wasteful: map[extentID]bool{}}
	for log := range rapid.Uint64Range(1, 6).Draw(t, "logs") {
		next, arrived := uint64(0), uint64(1)
		for range rapid.IntRange(1, 5).Draw(t, "bursts") {
			run := index.Run{
				Count: rapid.SampledFrom([]uint64{1, 10, 1000, 100_000}).Draw(t, "count"),
				Bytes: rapid.SampledFrom([]uint64{0, 100, 5000, 300 << 10, 3 << 20, 5 << 20, 40 << 20}).Draw(t, "bytes"),
			}
			most := 3000
			if run.Bytes > 1<<20 || run.Count > 1000 {
				most = 30
			}
			pause, wasteful := rapid.Uint64Range(0, 50).Draw(t, "pause"), rapid.IntRange(0, 4).Draw(t, "wasteful") == 4
			for range rapid.IntRange(1, most).Draw(t, "appends") {
				arrived += pause
				run.Arrived = arrived
				l.extents = append(l.extents, index.Extent{Log: log, Position: index.Position{First: next}, Run: run})
				next += run.Count
				l.wasteful[extentID{log, next}] = wasteful
			}
		}
		if rapid.Bool().Draw(t, "has facts") {
			l.logs[log] = &logFacts{
				freed:  rapid.Uint64Range(0, next).Draw(t, "freed"),
				keepTo: rapid.Uint64Range(0, next).Draw(t, "inherited"),
				age:    rapid.SampledFrom([]int64{0, 1, 60}).Draw(t, "age"),
				size:   rapid.SampledFrom([]int64{0, 1, 1 << 20, 1 << 40}).Draw(t, "size"),
			}
		}
	}
	l.restedBefore = rapid.SampledFrom([]uint64{0, 1000, 1 << 60}).Draw(t, "rested before")
	l.extents = slices.DeleteFunc(l.extents, func(e index.Extent) bool { return l.logs[e.Log].dead(&e) })
	return l
}

// plan checks the planner's memory on the way.
func (l *layout) plan(t require.TestingT) *plan {
	p, largest, peak := newPlan(), 0, 0
	for i := range l.extents {
		e := &l.extents[i]
		m := newMember(e, segment.Locator{}, l.logs[e.Log], l.wasteful[extentID{e.Log, e.End()}])
		m.rested = e.Arrived < l.restedBefore
		p.add(m)
		largest, peak = max(largest, m.cost()), max(peak, p.cost)
	}
	p.finish()
	require.LessOrEqual(t, peak, 2*stepSize+largest)
	// A step is cut between groups, and a group's records may each cost as much again as their bytes.
	require.LessOrEqual(t, costOf(slices.Concat(p.groups...)), max(stepSize, stepSize/2+max(largest, 3*maxExtent)))
	return p
}

// apply swaps in what a compaction would, and checks that this loses no record that is needed.
func (l *layout) apply(t require.TestingT, p *plan) {
	replaced := map[extentID]*index.Extent{}
	for _, g := range p.groups {
		facts, first := l.logs[g[0].Log], &g[0]
		if first.from != first.First {
			require.True(t, first.from <= facts.freed && first.from < first.End() && !facts.inherited(&first.Extent))
		}
		joined := &index.Extent{Log: first.Log, Position: index.Position{First: first.from}}
		for i, m := range g {
			id := extentID{m.Log, m.End()}
			if _, twice := replaced[id]; twice || m.Log != joined.Log || m.from != joined.End() || i > 0 && m.from != m.First || m.period != first.period {
				require.Fail(t, "extents that do not belong together", "%+v after %+v", m, joined)
			}
			joined.Count, joined.Bytes, joined.Arrived = m.End()-joined.First, joined.Bytes+m.Bytes*(m.End()-m.from)/m.Count, m.Arrived
			replaced[id], l.wasteful[id] = nil, false
		}
		require.True(t, len(g) > 1 || first.forced, "a rewrite that gains nothing")
		require.True(t, len(g) == 1 || joined.Bytes <= first.limit, "an extent of %d bytes", joined.Bytes)
		replaced[extentID{joined.Log, joined.End()}] = joined
	}
	kept := l.extents[:0]
	for _, e := range l.extents {
		if joined, ok := replaced[extentID{e.Log, e.End()}]; !ok {
			kept = append(kept, e)
		} else if joined != nil {
			kept = append(kept, *joined)
		}
	}
	l.extents = kept
}

func TestPlansAreBoundedAndComeToAnEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, work := drawLayout(t), 0
		for _, e := range l.extents {
			work += (&member{Extent: e}).cost()
		}
		for steps := 0; ; steps++ {
			p := l.plan(t)
			if len(p.groups) == 0 {
				require.False(t, p.cut, "a backlog with nothing to do would spin")
				return
			}
			require.Less(t, steps, 8+8*work/stepSize, "too many steps")
			l.apply(t, p)
		}
	})
}

func TestASteadyStreamHasFewExtentsAndIsRewrittenFewTimes(t *testing.T) {
	for _, size := range []uint64{100, 10 << 10, 1 << 20} {
		const passes = 2000
		l, rewritten := &layout{wasteful: map[extentID]bool{}}, uint64(0)
		for i := range uint64(passes) {
			l.extents = append(l.extents, index.Extent{Position: index.Position{First: i}, Run: index.Run{Count: 1, Bytes: size, Arrived: i + 1}})
			p := l.plan(t)
			for _, m := range p.members {
				rewritten += m.Bytes
			}
			l.apply(t, p)
			require.LessOrEqual(t, len(l.extents), 12+int(i*size/settledSize))
		}
		require.LessOrEqual(t, rewritten, passes*(10*size+tinySize))
	}
}

func TestAnIdleStreamIsJoinedUnlessOnlyATrickleFollowed(t *testing.T) {
	for _, c := range []struct {
		newer, restedBefore uint64
		groups              int
	}{{200 << 10, 0, 0}, {200 << 10, 1, 1}, {10 << 10, 1, 0}} {
		l := &layout{restedBefore: c.restedBefore, extents: []index.Extent{
			{Log: 1, Run: index.Run{Count: 1, Bytes: 2 << 20}},
			{Log: 1, Position: index.Position{First: 1}, Run: index.Run{Count: 1, Bytes: c.newer}},
		}}
		require.Len(t, l.plan(t).groups, c.groups, "%+v", c)
	}
}
