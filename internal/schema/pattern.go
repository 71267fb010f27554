package schema

import (
	"fmt"
	"regexp"
	"regexp/syntax"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/millrace-streams/millrace/internal/ecmaregex"
)

const (
	maxPatternSize = 16 << 10
	// backtracksPerStep is how much of the backtracking matcher's work takes about as long as a step.
	backtracksPerStep = 16
	// One match may backtrack so much, and so much more for each byte. No pattern that is meant well comes near.
	backtracksPerMatch, backtracksPerByte = 1 << 20, 1 << 10
	// A linear pattern with more than largePattern instructions, as a counted repeat makes, first gets shortcutPerByte to backtrack.
	largePattern, shortcutPerByte = 128, 16
)

var errPatternsTooLarge = fmt.Errorf("the patterns would take over %d bytes once compiled", maxFootprint)

// patterns compiles the regular expressions of one schema, within a bound on their memory.
//
// A pattern is ECMA-262 if it can be, and otherwise RE2. Go's matcher runs all that it can, since it takes linear
// time whatever the pattern. The rest backtrack.
type patterns struct {
	meter *meter
	known map[string]jsonschema.Regexp
	// These are the bytes that each kind of pattern takes.
	linear, backtracking, shortcuts int
}

// linearPattern charges for the worst case of a match: every instruction for every byte.
type linearPattern struct {
	source       string
	matcher      *regexp.Regexp
	instructions int
	meter        *meter
	// shortcut may be nil.
	shortcut *ecmaregex.Program
}

func (p *linearPattern) String() string { return p.source }

func (p *linearPattern) MatchString(text string) bool {
	if p.shortcut != nil {
		allowed := min(shortcutPerByte*(len(text)+1), p.meter.left*backtracksPerStep)
		found, work := p.shortcut.Match(text, allowed)
		if p.meter.spend(1 + work/backtracksPerStep); work <= allowed {
			return found
		}
	}
	p.meter.spend(1 + len(text)*p.instructions/128)
	return p.matcher.MatchString(text)
}

// backtrackingPattern charges for what a match did, and stops it when the meter runs out.
type backtrackingPattern struct {
	source  string
	program *ecmaregex.Program
	meter   *meter
}

func (p *backtrackingPattern) String() string { return p.source }

func (p *backtrackingPattern) MatchString(text string) bool {
	allowed := min(backtracksPerMatch+backtracksPerByte*len(text), p.meter.left*backtracksPerStep)
	found, work := p.program.Match(text, allowed)
	if p.meter.spend(1 + work/backtracksPerStep); work > allowed {
		p.meter.spend(p.meter.left + 1)
	}
	return found
}

func (p *patterns) compile(source string) (compiled jsonschema.Regexp, err error) {
	if known := p.known[source]; known != nil {
		return known, nil
	}
	if max(p.linear, p.backtracking) > maxFootprint {
		return nil, errPatternsTooLarge
	}
	parsed, err := parsePattern(source)
	switch {
	case err != nil:
	case parsed == nil:
		compiled, err = p.compileLinear(source, source, nil)
	default:
		compiled, err = p.compileECMA(source, parsed)
	}
	if err == nil {
		p.known[source] = compiled
	}
	return compiled, err
}

func (p *patterns) compileECMA(source string, parsed *ecmaregex.Pattern) (jsonschema.Regexp, error) {
	backtracking := func() (jsonschema.Regexp, error) {
		program, err := parsed.Compile()
		if err != nil {
			return nil, err
		}
		if p.backtracking += program.Footprint(); p.backtracking > maxFootprint {
			return nil, errPatternsTooLarge
		}
		return &backtrackingPattern{source, program, p.meter}, nil
	}
	switch translated, err := parsed.RE2(); {
	case err != nil:
		return nil, err
	case translated == "":
		return backtracking()
	default:
		compiled, err := p.compileLinear(source, translated, backtracking)
		if linear, ok := compiled.(*linearPattern); ok && linear.instructions > largePattern {
			// It is only an aid, so it must not take the room of patterns that have to backtrack.
			if program, err := parsed.Compile(); err == nil && p.shortcuts+program.Footprint() <= maxFootprint/4 {
				linear.shortcut, p.shortcuts = program, p.shortcuts+program.Footprint()
			}
		}
		return compiled, err
	}
}

// compileLinear turns to otherwise, if there is one, for a repeat that Go refuses or whose classes it would copy too often.
func (p *patterns) compileLinear(source, re2 string, otherwise func() (jsonschema.Regexp, error)) (jsonschema.Regexp, error) {
	const perInstruction, runesIncluded = 128, 24
	tree, err := syntax.Parse(re2, syntax.Perl)
	if err != nil && otherwise != nil {
		return otherwise()
	} else if err != nil {
		return nil, err
	}
	if unrolled(tree) > maxFootprint/perInstruction {
		return nil, errPatternsTooLarge
	}
	program, err := syntax.Compile(tree.Simplify())
	if err != nil {
		return nil, err
	}
	code, classes := perInstruction*len(program.Inst), len(re2) // the matcher keeps its source
	for _, instruction := range program.Inst {
		classes += 8 * max(len(instruction.Rune)-runesIncluded, 0)
	}
	if p.linear+code+classes > maxFootprint && code <= maxFootprint && otherwise != nil {
		return otherwise()
	}
	if p.linear += code + classes; p.linear > maxFootprint {
		return nil, errPatternsTooLarge
	}
	matcher, err := regexp.Compile(re2)
	if err != nil {
		return nil, err
	}
	return &linearPattern{source, matcher, len(program.Inst), p.meter, nil}, nil
}

// unrolled is about the fewest instructions that a tree can compile to. It spares building a program only to refuse it.
func unrolled(tree *syntax.Regexp) (n int) {
	if len(tree.Sub) == 0 {
		return 1
	}
	for _, sub := range tree.Sub {
		n += unrolled(sub)
	}
	if tree.Op == syntax.OpRepeat {
		n *= max(tree.Min, tree.Max)
	}
	return n
}

// parsePattern returns nil for a pattern that only RE2 can read.
func parsePattern(source string) (*ecmaregex.Pattern, error) {
	if len(source) > maxPatternSize {
		return nil, fmt.Errorf("a pattern may have at most %d bytes", maxPatternSize)
	}
	parsed, err := ecmaregex.Parse(source)
	if err == nil {
		return parsed, nil
	}
	if _, notRE2 := syntax.Parse(source, syntax.Perl); notRE2 != nil {
		return nil, fmt.Errorf("as ECMA-262, %w; nor is it RE2, and the two cannot be mixed", err)
	}
	return nil, nil
}

// misformatted is a string that is not of its schema's format.
type misformatted struct {
	format string
	cause  error
}

func (m *misformatted) Error() string {
	return fmt.Sprintf("is not a valid %s: %.200v", m.format, m.cause)
}

// checkOf returns the check of a format, which may be nil. The format "regex" only parses,
// so that events cannot add to a schema's patterns.
func checkOf(format *jsonschema.Format) func(any) error {
	return func(value any) (err error) {
		text, isText := value.(string)
		switch {
		case format == nil || !isText:
		case format.Name == "regex":
			_, err = parsePattern(text)
		default:
			err = format.Validate(value)
		}
		if err != nil {
			return &misformatted{format.Name, err}
		}
		return nil
	}
}
