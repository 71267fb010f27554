package aql

import (
	"math"
	"math/bits"
	"strconv"
)

var (
	errOverflow       error = problem("integer overflow")
	errUnderflow      error = problem("integer underflow: the result is below zero")
	errDivision       error = problem("division by zero")
	errFloatOverflow  error = problem("floating-point overflow")
	errFloatUnderflow error = problem("floating-point underflow")
	errNotANumber     error = problem("not a number")
)

// exactDigits is how many decimal digits a float64 always holds.
const exactDigits = 15

// parseNumber gives a natural for digits that fit 64 bits, and a float for any other number. One that
// is out of range becomes an infinity, which compares but fails in arithmetic.
func parseNumber(text []byte) (kind, uint64) {
	if len(text) <= exactDigits {
		if k, n := parseShortNumber(text); k != nullKind {
			return k, n
		}
	} else if n, err := strconv.ParseUint(string(text), 10, 64); err == nil {
		return naturalKind, n
	}
	f, _ := strconv.ParseFloat(string(text), 64)
	return floatKind, math.Float64bits(f)
}

// parseShortNumber reads digits with an optional point, and gives nullKind for anything else. Both sides
// of its division are exact, so the result is rounded correctly.
func parseShortNumber(text []byte) (kind, uint64) {
	var n uint64
	point := -1
	for i, c := range text {
		switch {
		case c-'0' <= 9:
			n = n*10 + uint64(c-'0')
		case c == '.':
			point = i
		default:
			return nullKind, 0
		}
	}
	if point < 0 {
		return naturalKind, n
	}
	return floatKind, math.Float64bits(float64(n) / math.Pow10(len(text)-1-point))
}

// arithmetic leaves its result in a. It stays among the naturals if both operands are naturals.
func arithmetic(op operator, a, b *value) (err error) {
	switch {
	case a.kind == naturalKind && b.kind == naturalKind:
		a.bits, err = naturalArithmetic(op, a.bits, b.bits)
		a.json = nil
		return err
	case !a.isNumber():
		return a.mismatch(naturalKind)
	case !b.isNumber():
		return b.mismatch(naturalKind)
	}
	f := floatArithmetic(op, a.float(), b.float())
	switch {
	case f > math.MaxFloat64:
		return errFloatOverflow
	case f < -math.MaxFloat64:
		return errFloatUnderflow
	case math.IsNaN(f):
		return errNotANumber
	}
	a.kind, a.bits, a.json = floatKind, math.Float64bits(f), nil
	return nil
}

func naturalArithmetic(op operator, a, b uint64) (uint64, error) {
	var n, carry uint64
	switch op {
	case opAdd:
		n, carry = bits.Add64(a, b, 0)
	case opSubtract:
		if a < b {
			return 0, errUnderflow
		}
		n = a - b
	case opMultiply:
		carry, n = bits.Mul64(a, b)
	case opPower:
		if a <= 1 && b > 0 {
			return a, nil
		}
		for n = 1; b > 0 && carry == 0; b-- { // overflows within 64 rounds
			carry, n = bits.Mul64(n, a)
		}
	default:
		if b == 0 {
			return 0, errDivision
		}
		if op == opDivide {
			return a / b, nil
		}
		n = a % b
	}
	if carry != 0 {
		return 0, errOverflow
	}
	return n, nil
}

func floatArithmetic(op operator, a, b float64) float64 {
	switch op {
	case opAdd:
		return a + b
	case opSubtract:
		return a - b
	case opMultiply:
		return a * b
	case opDivide:
		return a / b
	case opPower:
		return math.Pow(a, b)
	default:
		return math.Mod(a, b)
	}
}
