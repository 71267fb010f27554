package aql

import (
	"bytes"
	"cmp"
)

type operator uint8

// The parser tries them in this order, so <= stands before <.
const (
	opFallback operator = iota
	opOr
	opXor
	opAnd
	opEqual
	opUnequal
	opAtMost
	opLess
	opAtLeast
	opGreater
	opAdd
	opSubtract
	opMultiply
	opDivide
	opModulo
	opPower
)

var operators = [...]struct {
	precedence int
	spellings  []string
}{
	opFallback: {0, []string{"??"}},
	opOr:       {1, []string{"|", "∨"}},
	opXor:      {2, []string{"~", "⊻"}},
	opAnd:      {3, []string{"&", "∧"}},
	opEqual:    {4, []string{"="}},
	opUnequal:  {4, []string{"!=", "≠"}},
	opAtMost:   {5, []string{"<=", "≤"}},
	opLess:     {5, []string{"<"}},
	opAtLeast:  {5, []string{">=", "≥"}},
	opGreater:  {5, []string{">"}},
	opAdd:      {6, []string{"+"}},
	opSubtract: {6, []string{"-"}},
	opMultiply: {7, []string{"*", "×"}},
	opDivide:   {7, []string{"/", "÷", "⁄"}},
	opModulo:   {7, []string{"%"}},
	opPower:    {8, []string{"^"}},
}

// chain applies operators from left to right.
type chain struct {
	first expr
	links []link
}

type link struct {
	op      operator
	operand expr
}

func (c *chain) eval(r *run) (left value, err error) {
	left, err = c.first.eval(r)
	for _, l := range c.links {
		switch {
		case l.op == opFallback:
			if isProblem(err) {
				left, err = l.operand.eval(r)
			}
		case err == nil:
			if constant, ok := l.operand.(*literal); ok {
				err = l.op.apply(r, &left, &constant.value)
			} else if right, failed := l.operand.eval(r); failed != nil {
				err = failed
			} else {
				err = l.op.apply(r, &left, &right)
				left.from = merged(left.from, right.from)
			}
		}
	}
	return left, err
}

// apply leaves its result in a, because copying values would cost more than most operators do.
func (op operator) apply(r *run, a, b *value) error {
	if op >= opAdd {
		return arithmetic(op, a, b)
	}
	holds, err := op.test(r, a, b)
	a.kind, a.bits, a.json = boolKind, 0, nil
	if holds {
		a.bits = 1
	}
	return err
}

func (op operator) test(r *run, a, b *value) (bool, error) {
	switch {
	case op <= opAnd:
		return logic(op, a, b)
	case a.kind != b.kind && (!a.isNumber() || !b.isNumber()):
		// The reference tests a sub-query's result with != NULL.
		if op <= opUnequal && (a.kind == nullKind || b.kind == nullKind) {
			return op == opUnequal, nil
		}
	case op <= opUnequal:
		same, err := equal(r, a, b)
		return same == (op == opEqual), err
	case a.kind < arrayKind:
		order := compareScalars(a, b)
		holds := order == 0 && (op == opAtMost || op == opAtLeast) || order < 0 && op <= opLess || order > 0 && op >= opAtLeast
		return holds, r.spend((len(a.json) + len(b.json)) / bytesPerStep)
	}
	return false, problemf("binary operation %s cannot be applied to %s and %s", operators[op].spellings[0], a.kind, b.kind)
}

// logic has both operands evaluated, but as in Actyx it ignores the type of one that cannot matter.
func logic(op operator, a, b *value) (bool, error) {
	switch {
	case a.kind != boolKind:
		return false, a.mismatch(boolKind)
	case op == opAnd && a.bits == 0, op == opOr && a.bits == 1:
		return a.bits == 1, nil
	case b.kind != boolKind:
		return false, b.mismatch(boolKind)
	case op == opXor:
		return a.bits != b.bits, nil
	}
	return b.bits == 1, nil
}

// compareScalars orders two values of one type.
func compareScalars(a, b *value) int {
	switch {
	case a.kind == floatKind || b.kind == floatKind:
		return cmp.Compare(a.float(), b.float())
	case a.kind == stringKind:
		return bytes.Compare(unquote(a.json), unquote(b.json))
	case a.kind == timeKind:
		return cmp.Compare(int64(a.bits), int64(b.bits))
	}
	return cmp.Compare(a.bits, b.bits)
}

// equal compares by content. It recurses as deep as the values, whose depth is limited.
func equal(r *run, a, b *value) (bool, error) {
	if err := r.spend(1 + (len(a.json)+len(b.json))/bytesPerStep); err != nil {
		return false, err
	}
	switch {
	case a.kind != b.kind && (!a.isNumber() || !b.isNumber()):
		return false, nil
	case a.kind == arrayKind:
		return equalArrays(r, a.json, b.json)
	case a.kind == objectKind:
		return equalObjects(r, a.json, b.json)
	}
	return compareScalars(a, b) == 0, nil
}

func equalJSON(r *run, a, b []byte) (bool, error) {
	if a == nil || b == nil {
		return false, nil
	}
	x, y := read(a), read(b)
	return equal(r, &x, &y)
}

func equalArrays(r *run, a, b []byte) (bool, error) {
	left, right := newCursor(a), newCursor(b)
	for element := left.next(); element != nil; element = left.next() {
		if same, err := equalJSON(r, element, right.next()); !same {
			return false, err
		}
	}
	return right.next() == nil, nil
}

func equalObjects(r *run, a, b []byte) (bool, error) {
	defer func(built int) { r.built = built }(r.built)
	left, err := memberMap(r, a)
	if err != nil {
		return false, err
	}
	right, err := memberMap(r, b)
	if err != nil || len(left) != len(right) {
		return false, err
	}
	for name, json := range left {
		if same, err := equalJSON(r, json, right[name]); !same {
			return false, err
		}
	}
	return true, nil
}

// memberMap agrees with findMember on repeated names.
func memberMap(r *run, object []byte) (map[string][]byte, error) {
	const entrySize = 64
	byName := map[string][]byte{}
	for name, json := range members(object) {
		r.built += entrySize + len(name)
		if err := cmp.Or(r.room(0), r.spend(1)); err != nil {
			return nil, err
		}
		if byName[string(name)] == nil {
			byName[string(name)] = json
		}
	}
	return byName, nil
}

type negation struct {
	operand expr
	odd     bool
}

func (n *negation) eval(r *run) (value, error) {
	v, err := n.operand.eval(r)
	if err != nil {
		return v, err
	}
	if v.kind != boolKind {
		return v, v.mismatch(boolKind)
	}
	result := boolValue((v.bits == 1) != n.odd)
	result.from = v.from
	return result, nil
}
