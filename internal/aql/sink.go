package aql

import "errors"

// accept hands a result of the outermost query to the caller.
func (p *Pipeline) accept(v *value, retract bool) error {
	p.result = Result{Kind: Value, Payload: v.json}
	if retract {
		p.result.Kind = Retraction
	}
	if v.json == nil || v.hasTimes {
		p.json = v.appendPlain(p.json[:0])
		p.result.Payload = p.json
	}
	if v.from != nil {
		if p.result.Event = v.from.event; v.from.event == nil {
			p.result.Span = &v.from.span
		}
	}
	if err := p.run.spend(len(v.json) / bytesPerStep); err != nil {
		return err
	}
	return p.emit(&p.result)
}

func (p *Pipeline) warn(err error) error {
	p.result = Result{Kind: Warning, Message: err.Error()}
	return p.emit(&p.result)
}

// settle tells the client of an error that is the query's own fault.
func (p *Pipeline) settle(err error) error {
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[overwork](err); !ok && !isProblem(err) {
		return err
	}
	p.flow.done = true
	clear(p.flow.aggregates)
	p.result = Result{Kind: Failure, Message: err.Error()}
	if err := p.emit(&p.result); err != nil {
		return err
	}
	return ErrFailed
}

type subQuery struct{ plan *plan }

// subQueryCost is the steps that setting one up is worth.
const subQueryCost = 10

// collect runs the sub-query. Once it is over, what its aggregates kept is free again.
func (s *subQuery) collect(r *run, to sink) error {
	if err := r.spend(subQueryCost + len(s.plan.stages)); err != nil {
		return err
	}
	built, kept := r.built, r.kept
	err := newFlow(r, s.plan, to).drain(Ascending)
	r.built, r.kept, r.recent = built, kept, lookup{}
	r.slots[s.plan.input] = value{}
	return err
}

func (s *subQuery) eval(r *run) (value, error) {
	results := &arraySink{builder: newBuilder(r, "[")}
	err := s.collect(r, results)
	results.from = results.origin.get()
	return results.finish(arrayKind, err)
}

func (s *subQuery) list(r *run) ([]*keptValue, error) {
	results := &listSink{run: r}
	if err := s.collect(r, results); err != nil {
		return nil, err
	}
	for _, result := range results.values {
		r.built += result.size
	}
	return results.values, nil
}

// halting ends a sub-query at its first problem, which becomes that of the expression around it.
type halting struct{}

func (halting) warn(err error) error { return err }

// arraySink joins a sub-query's results into one value.
type arraySink struct {
	halting
	builder
	origin keptOrigin
}

func (a *arraySink) accept(v *value, _ bool) error {
	r, before := a.run, len(a.json)
	if err := r.room(len(v.json)); err != nil {
		return err
	}
	a.separate()
	a.json, a.hasTimes = v.appendTo(a.json), a.hasTimes || v.hasTimes
	a.origin.merge(v.from)
	r.kept += len(a.json) - before
	return r.spend(len(v.json) / bytesPerStep)
}

// listSink keeps a sub-query's results apart.
type listSink struct {
	halting
	run    *run
	values []*keptValue
}

func (l *listSink) accept(v *value, _ bool) error {
	kept := &keptValue{}
	l.values = append(l.values, kept)
	return kept.replace(l.run, v)
}
