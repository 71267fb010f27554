package aql

import (
	"bytes"
	"slices"
)

type foldKind uint8

const (
	sumFold foldKind = iota
	productFold
	minFold
	maxFold
	firstFold
	lastFold
)

var foldNames = [...]string{sumFold: "SUM", productFold: "PRODUCT", minFold: "MIN", maxFold: "MAX", firstFold: "FIRST", lastFold: "LAST"}

const anyFold = "FIRST, LAST, MIN, MAX, SUM or PRODUCT"

// aggregator is one operator of an AGGREGATE.
type aggregator struct {
	fold    foldKind
	operand expr
	slot    int // where the AGGREGATE's expression finds the result
}

func preferredOrder(operators []aggregator) Order {
	only := func(k foldKind) bool {
		return len(operators) > 0 && !slices.ContainsFunc(operators, func(a aggregator) bool { return a.fold != k })
	}
	switch {
	case only(firstFold):
		return Ascending
	case only(lastFold):
		return Descending
	}
	return 0
}

// aggregated is the slot of an aggregator's result.
type aggregated int

func (slot aggregated) eval(r *run) (value, error) {
	v := r.slots[slot]
	if v.kind == failedKind {
		return value{}, problem(v.json)
	}
	return v, nil
}

// fold is the state of one aggregator.
type fold struct {
	started bool
	err     error // once an operand does not fit, any result would be wrong
	result  keptValue
	rank    [2]Key // of the result of FIRST or LAST
}

func (f *fold) add(r *run, k foldKind, v *value, input *origin) error {
	if k >= firstFold {
		return f.pick(r, k, v, input)
	}
	best := &f.result.value
	switch {
	case v.kind != boolKind && !v.isNumber():
		return problemf("incompatible types in %s: it takes numbers or booleans, not %s", foldNames[k], v.kind)
	case !f.started:
		return f.result.replace(r, v)
	case (best.kind == boolKind) != (v.kind == boolKind):
		return problemf("incompatible types in %s: %s and %s", foldNames[k], best.kind, v.kind)
	case k <= productFold:
		return f.accumulate(k, v)
	}
	if order := compareScalars(v, best); order < 0 && k == minFold || order > 0 && k == maxFold {
		return f.result.replace(r, v)
	}
	return nil
}

// accumulate takes the sum of booleans to be their or, and the product their and.
func (f *fold) accumulate(k foldKind, v *value) error {
	total, op := &f.result.value, opAdd
	if k == productFold {
		op = opMultiply
	}
	switch {
	case v.kind != boolKind:
		if err := arithmetic(op, total, v); err != nil {
			return problemf("%v in %s", err, foldNames[k])
		}
	case k == sumFold:
		total.bits |= v.bits
	default:
		total.bits &= v.bits
	}
	f.result.from.merge(v.from)
	total.json, total.from = nil, f.result.from.get()
	return nil
}

// pick ranks by the key of the input. Among equals, such as the items of an array, arrival decides.
func (f *fold) pick(r *run, k foldKind, v *value, input *origin) error {
	var rank [2]Key
	if input != nil {
		span := input.bounds()
		if rank = [2]Key{span.FromKey, span.ToKey}; k == lastFold {
			rank = [2]Key{span.ToKey, span.FromKey}
		}
	}
	earlier := slices.CompareFunc(rank[:], f.rank[:], Key.Compare) < 0
	if f.started && earlier != (k == firstFold) {
		return nil
	}
	f.rank = rank
	return f.result.replace(r, v)
}

func (f *fold) outcome(k foldKind) value {
	switch {
	case f.err != nil:
		return value{kind: failedKind, json: []byte(f.err.Error())}
	case !f.started:
		return value{kind: failedKind, json: []byte("no value added to " + foldNames[k])}
	}
	return f.result.value
}

// aggregation is the state of one AGGREGATE.
type aggregation struct {
	folds   []fold
	changed bool       // since the last flush
	emitted *keptValue // by the last flush
}

func (a *aggregation) add(f *flow, s *stage) error {
	r := f.run
	a.changed = true
	if f.retracting { // by an earlier AGGREGATE, which takes back all that it gave
		for i := range a.folds {
			a.folds[i].started, a.folds[i].err = false, nil
		}
		return nil
	}
	input := r.slots[s.input].from
	if input == nil {
		input = f.sourced
	}
	complete := f.sorted
	for i := range s.operators {
		op, state, built := &s.operators[i], &a.folds[i], r.built
		v, err := op.operand.eval(r)
		r.built = built
		if err == nil && state.err == nil {
			if err = state.add(r, op.fold, &v, input); isProblem(err) {
				state.err, err = err, nil
			}
			state.started = true
		}
		if err = f.report(err); err != nil {
			return err
		}
		complete = complete && state.started
	}
	f.done = f.done || complete
	return nil
}

// flush passes the value of the ith stage on.
func (a *aggregation) flush(f *flow, i int) error {
	if !a.changed {
		return nil
	}
	a.changed = false
	r, s := f.run, &f.plan.stages[i]
	defer func(built int) { r.built = built }(r.built)
	r.recent = lookup{}
	for j, op := range s.operators {
		r.slots[op.slot] = a.folds[j].outcome(op.fold)
	}
	v, err := s.expr.eval(r)
	for _, op := range s.operators {
		r.slots[op.slot] = value{}
	}
	if err != nil {
		return f.report(err)
	}
	if f.live {
		if a.emitted != nil && same(&a.emitted.value, &v) {
			return nil
		}
		if err := a.retract(f, i); err != nil {
			return err
		}
		emitted := &keptValue{}
		if err := emitted.replace(r, &v); err != nil {
			return f.report(err)
		}
		a.emitted = emitted
	}
	return f.pass(v, s.output, i+1)
}

func (a *aggregation) retract(f *flow, i int) error {
	if a.emitted == nil {
		return nil
	}
	f.retracting = true
	err := f.pass(a.emitted.value, f.plan.stages[i].output, i+1)
	f.run.kept -= a.emitted.size
	f.retracting, a.emitted = false, nil
	return err
}

// same reports whether a client could not tell two results apart.
func same(a, b *value) bool {
	if (a.from == nil) != (b.from == nil) || a.from != nil && a.from.bounds() != b.from.bounds() {
		return false
	}
	return bytes.Equal(a.appendTo(nil), b.appendTo(nil))
}
