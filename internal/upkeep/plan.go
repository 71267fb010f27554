package upkeep

import (
	"cmp"
	"math"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Sizes are of records before compression.
const (
	// An extent below tinySize is joined to the next whatever that weighs, and one of settledSize never is.
	// In between it is joined once as much again has followed it, so a stream has a few extents for each
	// settledSize, and a record is rewritten a few times in its life.
	tinySize    = 4 << 10
	settledSize = 4 << 20
	maxExtent   = 16 << 20
	// Once a stream has had no append for restIntervals, an extent is joined to one restRatio times
	// smaller. Most idle streams then have one extent, and a trickle still does not rewrite a large one.
	restIntervals, restRatio = 6, 16
	// stepSize bounds the memory of one compaction, and so the segment that it writes.
	stepSize = 32 << 20
	// These are what an extent and a record take in memory meanwhile.
	memberCost, recordCost = 256, 64
	// retentionSlices is into how many extents, at least, a stream's retained age or size is divided.
	retentionSlices = 8
)

type extentID struct{ log, end uint64 }

// member is an extent that a compaction might rewrite.
type member struct {
	index.Extent
	segment segment.ID
	// from is the first record worth keeping.
	from uint64
	// forced is set if the extent is worth rewriting even alone.
	forced bool
	// rested is set if it arrived more than restIntervals ago.
	rested bool
	// Only extents of one period are joined, and only up to limit.
	period, limit uint64
	records       []segment.Record
}

func newMember(e *index.Extent, l segment.Locator, facts *logFacts, wasteful bool) member {
	m := member{Extent: *e, segment: l.Segment, from: e.First, forced: wasteful || l.Segment.Inline(), limit: maxExtent}
	if facts == nil {
		return m
	}
	if facts.freed > e.First && !facts.inherited(e) {
		m.from = facts.freed
		m.forced = m.forced || m.from-e.First >= e.Count/4
	}
	if facts.age > 0 {
		m.period = e.Arrived / uint64(facts.age*1000/retentionSlices)
	}
	if facts.size > 0 {
		m.limit = min(uint64(facts.size)/retentionSlices, maxExtent)
	}
	return m
}

func (m *member) cost() int { return memberCost + int(m.Bytes) + recordCost*int(m.Count) }

// weight also counts records, so that an extent of many tiny ones still fits in a step.
func (m *member) weight() uint64 { return max(m.Bytes, recordCost*m.Count) }

// follows reports whether the two could be one extent.
func (m *member) follows(before *member) bool {
	return m.Log == before.Log && m.First == before.End() && m.from == m.First && m.period == before.period
}

// group divides members, which are in order, into the runs that are each worth making one extent of.
func group(members []member) (groups [][]member) {
	type run struct {
		from, to int
		size     uint64
		dirty    bool
	}
	var runs []run
	for i, last := 0, -1; i < len(members); i++ {
		for last+1 < len(members) && members[last+1].Log == members[i].Log {
			last++
		}
		ratio := uint64(1)
		if members[last].rested {
			ratio = restRatio
		}
		top := run{i, i + 1, members[i].weight(), members[i].forced}
		for len(runs) > 0 {
			before := runs[len(runs)-1]
			worthIt := before.dirty || before.size < settledSize && before.size <= max(ratio*top.size, tinySize)
			if !worthIt || !top.dirty && top.size >= settledSize || before.size+top.size > members[i].limit ||
				!members[top.from].follows(&members[top.from-1]) {
				break
			}
			runs, top = runs[:len(runs)-1], run{before.from, top.to, before.size + top.size, true}
		}
		runs = append(runs, top)
	}
	for _, r := range runs {
		if r.dirty {
			groups = append(groups, members[r.from:r.to])
		}
	}
	return groups
}

// plan chooses one compaction while the extents go by. If there is too much, it takes what arrived
// first: that lies together in the oldest segments, so each of them is read once.
type plan struct {
	members []member
	cost    int
	// until is the latest arrival that is still taken, and cut is set once anything was left out.
	until  uint64
	cut    bool
	groups [][]member
}

func newPlan() *plan { return &plan{until: math.MaxUint64} }

func (p *plan) add(m member) {
	if m.Arrived > p.until || m.weight() >= settledSize && !m.forced {
		return
	}
	// A stream's only extent is the common case, and is let go as soon as the next stream begins.
	if n := len(p.members); n > 0 && !p.members[n-1].forced && p.members[n-1].Log != m.Log && (n == 1 || p.members[n-2].Log != p.members[n-1].Log) {
		p.cost -= p.members[n-1].cost()
		p.members = p.members[:n-1]
	}
	if p.members, p.cost = append(p.members, m), p.cost+m.cost(); p.cost > 2*stepSize {
		p.shrink()
	}
}

func (p *plan) finish() {
	p.shrink()
	p.groups = group(p.members)
}

// shrink keeps only what is worth rewriting, and about one step of that.
func (p *plan) shrink() {
	if p.regroup(); p.cost <= stepSize {
		return
	}
	order := make([]int, len(p.members))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(p.members[a].Arrived, p.members[b].Arrived) })
	keep, cost, until := make([]bool, len(p.members)), 0, uint64(0)
	for _, i := range order {
		if cost += p.members[i].cost(); cost > stepSize {
			break
		}
		keep[i], until = true, p.members[i].Arrived
	}
	var early []member
	for i := range p.members {
		if keep[i] {
			early = append(early, p.members[i])
		}
	}
	if p.cut = true; costOf(slices.Concat(group(early)...)) >= stepSize/2 {
		p.members, p.until = early, until
	} else {
		// The earliest are old extents that were waiting for new ones, so whole groups are taken instead.
		groups := group(p.members)
		for p.members, cost = nil, 0; cost < stepSize/2 && len(groups) > 0; groups = groups[1:] {
			p.members, cost = append(p.members, groups[0]...), cost+costOf(groups[0])
		}
		p.until = 0
	}
	p.regroup()
}

func (p *plan) regroup() {
	p.members = slices.Concat(group(p.members)...)
	p.cost = costOf(p.members)
}

func costOf(members []member) (cost int) {
	for i := range members {
		cost += members[i].cost()
	}
	return cost
}
