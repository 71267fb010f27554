package aql

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// repeated is a Source of one payload, that many times.
type repeated struct {
	payload string
	count   int
}

func (s repeated) Scan(_ context.Context, _ *Where, _ Order, each func(*Event) error) error {
	e := shopEvent(1, "com.example.shop", s.payload, "order")
	for i := range s.count {
		e.Key.Lamport = uint64(i + 1)
		if err := each(&e); err != nil {
			return err
		}
	}
	return nil
}

func TestOversizedQueriesAreRefused(t *testing.T) {
	const many = 100_001
	deep := func(opening string) string { return "FROM 'a' SELECT " + strings.Repeat(opening, many) }
	for text, want := range map[string]string{
		"FROM '" + strings.Repeat("a", MaxLength) + "'": "longer than 1048576 bytes",
		"FROM '\xff'":                          "line 1, column 7: expected UTF-8",
		"FROM " + strings.Repeat("(", many):    "nested more than 128 levels",
		deep("("):                              "nested more than 128 levels",
		deep("["):                              "nested more than 128 levels",
		deep("{a:"):                            "nested more than 128 levels",
		deep("`{"):                             "nested more than 128 levels",
		deep("_["):                             "nested more than 128 levels",
		deep("!("):                             "nested more than 128 levels",
		deep("CASE "):                          "nested more than 128 levels",
		deep("Fn("):                            "nested more than 128 levels",
		deep("FROM ["):                         "sub-queries are nested more than 8 levels",
		deep("1+"):                             "more than 100000 terms",
		deep("1 SELECT "):                      "more than 256 stages",
		deep("9"):                              "fits 64-bit floating point",
		"FROM " + strings.Repeat("'a'|", many): "more than 100000 terms",
	} {
		lines := play(t, shop, text)
		require.Len(t, lines, 1)
		require.Regexp(t, "^refused: .*"+want, lines[0], shorten(text))
	}
}

func TestLongQueriesAreOrdinary(t *testing.T) {
	var tags strings.Builder
	for i := range 20_000 {
		fmt.Fprintf(&tags, "'customer:%d' | ", i)
	}
	for text, want := range map[string]string{
		"FROM " + tags.String() + "'order:b' SELECT _.id":                                 `"b" @2`,
		"FROM (" + tags.String() + "'order') & (" + tags.String() + "`rush`) SELECT _.id": `"c" @4`,
		"FROM " + strings.Repeat("('order:a' | 'x') & ", 5000) + "isLocal SELECT _.id":    `"a" @1`,
		"FROM [0" + strings.Repeat("+1", 90_000) + "]":                                    "90000",
		"FROM [" + strings.Repeat("x ?? ", 50_000) + "1]":                                 "1",
		"FROM [" + strings.Repeat("!", 500_001) + "TRUE]":                                 "false",
		"FROM [" + strings.Repeat("(", 128) + "1" + strings.Repeat(")", 128) + "]":        "1",
	} {
		require.Equal(t, []string{want}, play(t, shop, text), shorten(text))
	}
}

func TestAnOversizedValueIsAWarningForItsInput(t *testing.T) {
	large := repeated{`"` + strings.Repeat("x", 1<<20) + `"`, 20}
	tooLarge := "warning: " + errTooLarge.Error()
	for text, want := range map[string]string{
		"FROM [1, 2]" + strings.Repeat(" SELECT [_, _]", 40):                 tooLarge,
		"FROM [1, 2]" + strings.Repeat(" SELECT `{_}{_}`", 40):               tooLarge,
		"FROM [1, 2]" + strings.Repeat(" SELECT {a: _ b: _}", 40):            tooLarge,
		"FROM 'a' LIMIT 2" + strings.Repeat(" LET x := [_]", 20):             tooLarge,
		"FROM [1, 2] SELECT FROM 'a' END":                                    tooLarge,
		"FROM [1, 2] SELECT ...FROM 'a' END":                                 tooLarge,
		"FROM [1, 2]" + strings.Repeat(" SELECT [[[[[[[[[[_]]]]]]]]]]", 110): "warning: " + errTooDeep.Error(),
	} {
		require.Equal(t, []string{want, want}, play(t, large, text), shorten(text))
	}

	// What one input built is free again for the next.
	for _, text := range []string{
		"FROM 'a' LET x := [_] FILTER [_, x] != [] SELECT `{_}` AGGREGATE SUM(CASE [_] != [] => 1 ENDCASE)",
		"FROM 'a' SELECT FROM 'a' LIMIT 2 AGGREGATE MAX(1) & LAST(_) ?? LAST(_) END AGGREGATE SUM(1)",
		"FROM [0] SELECT ...FROM 'a' SELECT [_] AGGREGATE SUM(1) END",
	} {
		require.Equal(t, []string{"20"}, play(t, large, text), text)
	}
}

func TestTooMuchWorkEndsTheQuery(t *testing.T) {
	for _, c := range []struct {
		source     Source
		text, want string
	}{
		{shop, "FROM allEvents" + strings.Repeat(" SELECT _, _", 60) + " FILTER FALSE", "one input took more than 10000000 steps"},
		{shop, "FROM [1] FILTER IsDefined(FROM [1]" + strings.Repeat(" SELECT _, _", 60) + " FILTER FALSE END ?? 1)", "one input took more than 10000000 steps"},
		{repeated{"1", 100_001}, "FROM 'a' FILTER FROM 'a' LIMIT 1 END = []", "more than 100000 sub-queries"},
		{repeated{"1", 5000}, "FROM 'a' FILTER FROM 'a' FILTER FALSE END != []", "sub-queries read more than 20000000 events"},
	} {
		q, err := Parse(allFeatures+c.text, testOptions)
		require.NoError(t, err)
		var lines []string
		err = q.Run(t.Context(), c.source, Ascending, func(r *Result) error {
			lines = append(lines, show(r))
			return nil
		})
		require.ErrorIs(t, err, ErrFailed)
		require.Equal(t, []string{"error: too much work: " + c.want}, lines)
	}
}

func TestAQueryStopsWithItsClientOrItsSource(t *testing.T) {
	run := func(ctx context.Context, text string, source Source, emit Emit) error {
		q, err := Parse(allFeatures+text, testOptions)
		require.NoError(t, err)
		return q.Run(ctx, source, Ascending, emit)
	}
	endless := repeated{"1", 1 << 62}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := run(ctx, "FROM [1] SELECT 1, FROM 'a' FILTER FALSE END ?? 2", endless, func(r *Result) error {
		require.Equal(t, "1", show(r))
		cancel()
		return nil
	})
	require.ErrorIs(t, err, context.Canceled)

	broken := errors.New("broken")
	require.ErrorIs(t, run(t.Context(), "FROM 'a'", endless, func(*Result) error { return broken }), broken)

	// Nothing in the language may turn a failed read into an answer.
	for _, text := range []string{"FROM 'a' END ?? 1", "IsDefined(FROM 'a' END)", "CASE FROM 'a' END => 1 CASE TRUE => 2 ENDCASE"} {
		err := run(t.Context(), "FROM [1] SELECT "+text, failingSource{broken}, func(r *Result) error { return errors.New(show(r)) })
		require.ErrorIs(t, err, broken)
	}
}

type failingSource struct{ err error }

func (s failingSource) Scan(context.Context, *Where, Order, func(*Event) error) error { return s.err }
