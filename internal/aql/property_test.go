package aql

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/jsonscan"
)

var awkwardText = rapid.StringOf(rapid.RuneFrom([]rune("ab\"\\'{}[],:@ \n<é😀")))

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

func drawJSON(t *rapid.T, depth int) any {
	switch rapid.IntRange(0, 3+3*min(depth, 1)).Draw(t, "kind") {
	case 0:
		return rapid.SampledFrom([]any{nil, true, false}).Draw(t, "constant")
	case 1:
		return rapid.Float64Range(-1e30, 1e30).Draw(t, "number")
	case 2, 3:
		return awkwardText.Draw(t, "text")
	case 4:
		elements := make([]any, rapid.IntRange(0, 4).Draw(t, "length"))
		for i := range elements {
			elements[i] = drawJSON(t, depth-1)
		}
		return elements
	}
	object := map[string]any{}
	for range rapid.IntRange(0, 4).Draw(t, "members") {
		object[awkwardText.Draw(t, "name")] = drawJSON(t, depth-1)
	}
	return object
}

func TestEveryPathAgreesWithADecoder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		doc := drawJSON(t, 3)
		compact, err := json.Marshal(doc)
		require.NoError(t, err)
		spaced, err := json.MarshalIndent(doc, " ", "\t")
		require.NoError(t, err)
		payload := rapid.SampledFrom([]string{string(compact), " " + string(spaced) + "\n"}).Draw(t, "payload")

		var visit func(path string, want any)
		visit = func(path string, want any) {
			text := fmt.Sprintf("FROM 'a' SELECT [%[1]s, %[1]s = %[1]s, IsDefined(%[1]s[9]), TIME(1970-01-02Z)]", path)
			lines := play(t, repeated{payload, 1}, text)
			require.Len(t, lines, 1)
			var got any
			require.NoError(t, json.Unmarshal([]byte(strings.TrimSuffix(lines[0], " @1")), &got), lines[0])
			require.Equal(t, []any{want, true, false, 86400.0}, got)
			switch want := want.(type) {
			case []any:
				for i, element := range want {
					visit(fmt.Sprintf("%s[%d]", path, i), element)
				}
			case map[string]any:
				for name, member := range want {
					visit(path+"["+quote(name)+"]", member)
				}
			}
		}
		visit("_", doc)
	})
}

func TestNumbersAgreeWithStrconv(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`-?[0-9]{1,21}(\.[0-9]{1,12})?([eE][+-]?[0-9]{1,2})?`).Draw(t, "text")
		k, bits := parseNumber([]byte(text))
		got := value{kind: k, bits: bits}
		if n, err := strconv.ParseUint(text, 10, 64); err == nil {
			require.Equal(t, value{kind: naturalKind, bits: n}, got)
		} else {
			f, err := strconv.ParseFloat(text, 64)
			require.NoError(t, err)
			require.Equal(t, value{kind: floatKind, bits: math.Float64bits(f)}, got)
		}
		k, bits = parseNumber(got.appendTo(nil))
		require.Equal(t, got, value{kind: k, bits: bits})
	})
}

// drawSum returns an expression with only the parentheses that it needs, its precedence, and its
// value, which is nil if any part of it is no 64-bit natural.
func drawSum(t *rapid.T, depth int) (string, int, *big.Int) {
	if depth == 0 || rapid.IntRange(0, 3).Draw(t, "leaf") == 0 {
		n := rapid.OneOf(rapid.Uint64Range(0, 9), rapid.Uint64()).Draw(t, "n")
		return strconv.FormatUint(n, 10), 9, new(big.Int).SetUint64(n)
	}
	op := rapid.SampledFrom([]string{"+", "-", "*", "/", "%", "^"}).Draw(t, "op")
	precedence := map[string]int{"+": 1, "-": 1, "*": 2, "/": 2, "%": 2, "^": 3}[op]
	left, leftPrecedence, a := drawSum(t, depth-1)
	right, rightPrecedence, b := drawSum(t, depth-1)
	if leftPrecedence < precedence {
		left = "(" + left + ")"
	}
	if rightPrecedence <= precedence {
		right = "(" + right + ")"
	}
	text, n := left+op+right, new(big.Int)
	if a == nil || b == nil || b.Sign() == 0 && precedence == 2 && op != "*" || op == "^" && a.BitLen() > 1 && b.BitLen() > 7 {
		return text, precedence, nil
	}
	power := func(a, b *big.Int) *big.Int { return n.Exp(a, b, nil) }
	map[string]func(a, b *big.Int) *big.Int{"+": n.Add, "-": n.Sub, "*": n.Mul, "/": n.Quo, "%": n.Rem, "^": power}[op](a, b)
	if !n.IsUint64() {
		return text, precedence, nil
	}
	return text, precedence, n
}

func TestNaturalArithmeticAgreesWithBigIntegers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, _, n := drawSum(t, 3)
		want := "null"
		if n != nil {
			want = n.String()
		}
		require.Equal(t, []string{want}, play(t, shop, "FROM ["+text+" ?? NULL]"), text)
	})
}

// drawWhere returns a tag expression and what it means for an event of shop.
func drawWhere(t *rapid.T, depth int) (string, func(*Event) bool) {
	switch kind := rapid.IntRange(0, 2+2*min(depth, 1)).Draw(t, "kind"); kind {
	case 0, 1:
		tag := rapid.SampledFrom([]string{"order", "shipped", "rush", "order:a", "o'clock", "unused"}).Draw(t, "tag")
		return [...]string{quote(tag), "`{" + quote(tag) + "}`"}[kind], func(e *Event) bool {
			return slices.ContainsFunc(e.Tags, func(has []byte) bool { return string(has) == tag })
		}
	case 2:
		day := rapid.Uint64Range(1, 6).Draw(t, "day")
		op := rapid.SampledFrom([]string{"<", "<=", ">", ">="}).Draw(t, "op")
		form := rapid.SampledFrom([]string{"TIME %s 2024-03-0%dT12:00Z", "KEY %s %d/" + testStream}).Draw(t, "form")
		return fmt.Sprintf(form, op, day), func(e *Event) bool {
			n := e.Key.Lamport
			return map[string]bool{"<": n < day, "<=": n <= day, ">": n > day, ">=": n >= day}[op]
		}
	default:
		texts := make([]string, rapid.IntRange(1, 10).Draw(t, "width"))
		parts := make([]func(*Event) bool, len(texts))
		for i := range texts {
			texts[i], parts[i] = drawWhere(t, depth-1)
		}
		or := kind == 3
		return "(" + strings.Join(texts, map[bool]string{true: "|", false: "&"}[or]) + ")", func(e *Event) bool {
			return or == slices.ContainsFunc(parts, func(part func(*Event) bool) bool { return part(e) == or })
		}
	}
}

func TestTagExpressionsSelectWhatTheyMean(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, means := drawWhere(t, 3)
		var want []string
		for _, e := range shop {
			if means(&e) {
				want = append(want, fmt.Sprintf("%s @%d", e.Payload, e.Key.Lamport))
			}
		}
		require.Equal(t, want, play(t, shop, "FROM "+text), text)
	})
}

// checkQuery holds for any text and payload: a refusal has a place in the text, and results are JSON.
func checkQuery(t require.TestingT, text string, payload []byte) {
	q, err := Parse(allFeatures+text, testOptions)
	if err != nil {
		var syntax *SyntaxError
		require.ErrorAs(t, err, &syntax)
		require.LessOrEqual(t, syntax.Line, strings.Count(text, "\n")+2)
		require.True(t, utf8.ValidString(syntax.Message))
		return
	}
	valid := jsonscan.Check(payload) == nil
	events := append(eventList{shopEvent(0, "com.example.shop", string(payload), "order")}, shop...)
	err = q.Run(context.Background(), events, Ascending, func(r *Result) error {
		if valid {
			require.True(t, utf8.ValidString(r.Message))
			require.Equal(t, r.Kind == Value, json.Valid(r.Payload), show(r))
		}
		return nil
	})
	if err != nil {
		require.ErrorIs(t, err, ErrFailed)
	}
}

func TestSplicedQueriesAreRefusedOrGiveJSON(t *testing.T) {
	scenarios := rapid.SampledFrom(loadScenarios(t))
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			a, b := strings.SplitAfter(scenarios.Draw(t, "a").text, " "), strings.SplitAfter(scenarios.Draw(t, "b").text, " ")
			words := slices.Concat(a[:rapid.IntRange(0, len(a)).Draw(t, "cut")], b[rapid.IntRange(0, len(b)).Draw(t, "resume"):])
			checkQuery(t, strings.Join(words, ""), shop[0].Payload)
		}
	})
}

// A payload that is not JSON breaks the caller's promise, but must not crash the server.
func TestDamagedPayloadsDoNotPanic(t *testing.T) {
	const text = "FROM 'order' SELECT _.a, _[1], _ = _, `{_}{_.a}`, [..._], ..._, {[_]: _, a: _}, [_, TIME(_)], _ + 1"
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			checkQuery(t, text, []byte(rapid.StringMatching(`(["{}\[\],:\\@1 ]|"a":|\{"a")*`).Draw(t, "payload")))
		}
	})
}

func FuzzQuery(f *testing.F) {
	for i, s := range loadScenarios(f) {
		f.Add(s.text, shop[i%len(shop)].Payload)
	}
	f.Fuzz(func(t *testing.T, text string, payload []byte) { checkQuery(t, text, payload) })
}
