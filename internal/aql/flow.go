package aql

import (
	"cmp"
	"errors"
)

// plan is a parsed query or sub-query.
type plan struct {
	where *Where // nil if it reads items
	items []item
	order Order // of the ORDER clause

	stages        []stage
	input, output int // the slots of _ before and after the stages

	preferred Order // the order that FIRST or LAST asks for
	shortcut  bool  // in that order, the first AGGREGATE is complete once it has its values
}

type stageKind uint8

const (
	filterStage stageKind = iota
	selectStage
	letStage
	limitStage
	aggregateStage
)

type stage struct {
	kind        stageKind
	input       int // the slot of _
	output      int // the slot that SELECT, LET or AGGREGATE fills
	cost        int // steps for each input
	hasSubQuery bool

	expr      expr
	items     []item
	limit     uint64
	operators []aggregator
}

func (q *plan) orderOr(requested Order) Order {
	return cmp.Or(q.order, q.preferred, requested, Ascending)
}

// findShortcut looks for an AGGREGATE of only FIRST or only LAST.
func (q *plan) findShortcut() {
	foreignKeys := false // a sub-query's events are not in the order of the source
	for _, s := range q.stages {
		if s.kind == aggregateStage {
			q.preferred, q.shortcut = preferredOrder(s.operators), !foreignKeys
			return
		}
		foreignKeys = foreignKeys || s.hasSubQuery && s.kind != filterStage
	}
}

// sink takes what leaves a flow's last stage.
type sink interface {
	accept(v *value, retract bool) error
	warn(err error) error
}

// flow is one evaluation of a plan. Each input goes through all the stages before the next.
type flow struct {
	run       *run
	plan      *plan
	sink      sink
	outermost bool
	live      bool // it may be flushed more than once

	passed     []uint64       // by each LIMIT
	aggregates []*aggregation // of each AGGREGATE
	current    origin         // of the event being fed
	sourced    *origin        // of the input being fed, if any

	sorted     bool // the inputs come in the order that allows the plan's shortcut
	retracting bool
	done       bool
}

func newFlow(r *run, q *plan, to sink) *flow {
	f := &flow{run: r, plan: q, sink: to, passed: make([]uint64, len(q.stages)), aggregates: make([]*aggregation, len(q.stages))}
	for i, s := range q.stages {
		if s.kind == aggregateStage {
			f.aggregates[i] = &aggregation{folds: make([]fold, len(s.operators)), changed: true}
		}
	}
	return f
}

var errStop = errors.New("the query needs no more events")

// drain feeds the plan's whole source, and flushes.
func (f *flow) drain(requested Order) error {
	if f.plan.where != nil {
		if err := f.scan(f.plan.orderOr(requested)); err != nil {
			return err
		}
	}
	for i := 0; i < len(f.plan.items) && !f.done; i++ {
		it := &f.plan.items[i]
		if f.outermost {
			f.run.refuel()
		}
		if err := f.run.spend(it.cost); err != nil {
			return err
		}
		if err := f.emit(it, f.plan.input, 0); err != nil {
			return err
		}
	}
	return f.flush()
}

func (f *flow) scan(order Order) error {
	r := f.run
	if !f.outermost {
		if err := r.countScan(); err != nil {
			return err
		}
	}
	where, err := f.plan.where.resolve(r)
	if err != nil {
		return err
	}
	f.sorted = f.plan.shortcut && order == f.plan.preferred
	var stopped error // kept apart, so that the Source cannot disguise it
	err = r.source.Scan(r.ctx, where, order, func(e *Event) error {
		if stopped = f.feedEvent(e); stopped != nil || f.done {
			return errStop
		}
		return nil
	})
	if stopped != nil || errors.Is(err, errStop) {
		return stopped
	}
	return err
}

func (f *flow) feedEvent(e *Event) error {
	r := f.run
	if f.done {
		return nil
	}
	if f.outermost {
		r.refuel()
	} else if err := r.countScanned(); err != nil {
		return err
	}
	r.recent.object = nil // the payload may lie where the last one did
	f.current.event, f.sourced = e, &f.current
	input := &r.slots[f.plan.input]
	input.kind, input.json, input.from = unreadKind, e.Payload, &f.current
	return f.push(0)
}

// push runs the stages from the ith on, for the input that is in the slots.
func (f *flow) push(i int) error {
	r := f.run
	for ; i < len(f.plan.stages); i++ {
		s := &f.plan.stages[i]
		if err := r.spend(s.cost); err != nil {
			return err
		}
		switch s.kind {
		case filterStage:
			built := r.built
			v, err := s.expr.eval(r)
			if r.built = built; err == nil && v.kind != boolKind {
				err = v.mismatch(boolKind)
			}
			if err != nil || v.bits == 0 {
				return f.report(err)
			}
		case limitStage:
			switch {
			case f.passed[i] == s.limit:
				return nil
			case f.retracting:
				f.passed[i]--
			default:
				f.passed[i]++
			}
			f.done = f.done || f.passed[i] == s.limit
		case letStage:
			return f.emit(&item{expr: s.expr}, s.output, i+1)
		case selectStage:
			for j := range s.items {
				if err := f.emit(&s.items[j], s.output, i+1); err != nil {
					return err
				}
			}
			return nil
		case aggregateStage:
			return f.aggregates[i].add(f, s)
		}
	}
	if err := r.spend(1); err != nil {
		return err
	}
	return f.sink.accept(&r.slots[f.plan.output], f.retracting)
}

// emit passes each value of an item through a slot to the stages from next on.
func (f *flow) emit(it *item, slot, next int) error {
	r := f.run
	defer func(built int) { r.built = built }(r.built)

	// Spread straight from a sub-query, each result keeps its own origin.
	if sub, ok := it.expr.(*subQuery); ok && it.spread {
		results, err := sub.list(r)
		if err != nil {
			return f.report(err)
		}
		for i := 0; err == nil && i < len(results) && (next > 0 || !f.done); i++ {
			err = f.pass(results[i].value, slot, next)
		}
		return err
	}
	v, err := it.eval(r)
	if err != nil {
		return f.report(err)
	}
	if !it.spread {
		return f.pass(v, slot, next)
	}
	elements := newCursor(v.json)
	for json := elements.next(); err == nil && json != nil && (next > 0 || !f.done); json = elements.next() {
		if err = r.spend(len(json) / bytesPerStep); err == nil {
			err = f.pass(v.part(json), slot, next)
		}
	}
	return err
}

func (f *flow) pass(v value, slot, next int) error {
	if next == 0 {
		f.sourced = v.from
	}
	f.run.slots[slot] = v
	err := f.push(next)
	f.run.slots[slot] = value{} // its bytes are no longer counted, so let them go
	return err
}

// report makes a warning of a problem, and passes on any other error.
func (f *flow) report(err error) error {
	if !isProblem(err) {
		return err
	}
	if f.retracting { // the value that is being taken back has had this warning
		return nil
	}
	return f.sink.warn(err)
}

func (f *flow) flush() error {
	if f.outermost {
		f.run.refuel()
	}
	f.sourced, f.sorted = nil, false
	for i, a := range f.aggregates {
		if a != nil {
			if err := a.flush(f, i); err != nil {
				return err
			}
		}
	}
	return nil
}
