package aql

import (
	"bytes"
	"strconv"
)

// expr is a parsed expression. Its value may point into the current input.
type expr interface {
	eval(*run) (value, error)
}

type literal struct{ value value }

func (l *literal) eval(*run) (value, error) { return l.value, nil }

// failing is an expression that the parser already knows to have no value.
type failing struct{ err error }

func (f *failing) eval(*run) (value, error) { return value{}, f.err }

// variable is a slot of the run.
type variable int

func (slot variable) eval(r *run) (value, error) { return *slot.in(r), nil }

func (slot variable) in(r *run) *value {
	v := &r.slots[slot]
	if v.kind == unreadKind {
		v.json = bytes.TrimSpace(v.json)
		v.kind, v.bits = classify(v.json)
	}
	return v
}

// step is an index, or the key of an object that is being built. A number also names the member of
// that spelling, because JSON has no other keys than strings.
type step struct {
	computed expr // if set, the rest is only known for each input

	name     string
	position uint64
	numeric  bool

	quoted  []byte
	missing error // made once: under ?? or IsDefined it is a common outcome
}

func namedStep(name string) step { return step{name: name}.prepared() }

func stepFor(v value) (step, error) {
	switch v.kind {
	case stringKind:
		return step{name: string(unquote(v.json))}, nil
	case naturalKind:
		return step{name: strconv.FormatUint(v.bits, 10), position: v.bits, numeric: true}, nil
	}
	return step{}, problemf("cannot index by `%s`: it is not a string or a natural number", shorten(v.appendText(nil)))
}

func (s step) prepared() step {
	s.quoted, s.missing = appendQuoted(nil, s.name), s.notIn(objectKind)
	return s
}

func (s *step) notIn(k kind) error {
	if k == objectKind && s.missing != nil {
		return s.missing
	}
	return problemf("property `%s` not found in %s", shorten(s.name), k)
}

// compute evaluates a computed step, and also returns where it came from.
func (s *step) compute(r *run) (*step, *origin, error) {
	v, err := s.computed.eval(r)
	if err != nil {
		return nil, nil, err
	}
	result, err := stepFor(v)
	if err != nil {
		return nil, nil, err
	}
	return &result, v.from, r.spend(len(v.json) / bytesPerStep)
}

// lookup is the last member that was found for the current input. A FILTER and the stage after it
// often want the same one.
type lookup struct {
	object *byte
	name   string
	json   []byte
	kind   kind
	bits   uint64
}

type indexing struct {
	head expr
	path []step
}

// eval keeps the fields of the value apart as it goes, which lets them stay in registers.
func (e *indexing) eval(r *run) (value, error) {
	var head *value
	if slot, ok := e.head.(variable); ok {
		head = slot.in(r)
	} else if v, err := e.head.eval(r); err == nil {
		head = &v
	} else {
		return value{}, err
	}
	k, bits, json := head.kind, head.bits, head.json
	for i := range e.path {
		s := &e.path[i]
		if s.computed != nil {
			var err error
			if s, _, err = s.compute(r); err != nil {
				return value{}, err
			}
		}
		within, passed := k, 0
		switch recent := &r.recent; {
		case k == arrayKind && s.numeric:
			json, passed = findElement(json, s.position)
			k, bits = classify(json)
		case k != objectKind:
			json = nil
		case recent.object == &json[0] && recent.name == s.name:
			k, bits, json = recent.kind, recent.bits, recent.json
		default:
			recent.object, recent.name = &json[0], s.name
			json, passed = findMember(json, s.name)
			k, bits = classify(json)
			recent.kind, recent.bits, recent.json = k, bits, json
		}
		if err := r.spend(passed / bytesPerStep); err != nil {
			return value{}, err
		}
		if json == nil {
			return value{}, s.notIn(within)
		}
	}
	return value{kind: k, hasTimes: head.hasTimes, bits: bits, json: json, from: head.from}, nil
}

type cases struct{ branches []branch }

type branch struct{ condition, result expr }

var errNoCase error = problem("no case matched")

// A condition that fails or is no boolean counts as false.
func (c *cases) eval(r *run) (value, error) {
	for _, b := range c.branches {
		v, err := b.condition.eval(r)
		if err == nil && v.kind == boolKind && v.bits == 1 {
			return b.result.eval(r)
		}
		if err != nil && !isProblem(err) {
			return v, err
		}
	}
	return value{}, errNoCase
}

type isDefined struct{ operand expr }

func (d *isDefined) eval(r *run) (value, error) {
	_, err := d.operand.eval(r)
	if isProblem(err) {
		return boolValue(false), nil
	}
	return boolValue(true), err
}
