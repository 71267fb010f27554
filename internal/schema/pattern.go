package schema

import (
	"fmt"
	"regexp"
	"regexp/syntax"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

const maxPatternSize = 1024

// patterns compiles the regular expressions of one schema, within a bound on their memory.
type patterns struct {
	meter     *meter
	known     map[string]*pattern
	footprint int
}

// pattern charges for the worst case of a match: every instruction for every byte.
type pattern struct {
	*regexp.Regexp
	instructions int
	meter        *meter
}

func (p *pattern) MatchString(text string) bool {
	p.meter.spend(1 + len(text)*p.instructions/128)
	return p.Regexp.MatchString(text)
}

func (p *patterns) compile(source string) (jsonschema.Regexp, error) {
	if known := p.known[source]; known != nil {
		return known, nil
	}
	tooLarge := fmt.Errorf("the patterns would take over %d bytes once compiled", maxFootprint)
	if p.footprint > maxFootprint {
		return nil, tooLarge
	}
	parsed, err := parsePattern(source)
	if err != nil {
		return nil, err
	}
	program, err := syntax.Compile(parsed.Simplify())
	if err != nil {
		return nil, err
	}
	for _, instruction := range program.Inst {
		p.footprint += 128 + 8*len(instruction.Rune)
	}
	if p.footprint > maxFootprint {
		return nil, tooLarge
	}
	compiled, err := regexp.Compile(source)
	if err != nil {
		return nil, err
	}
	p.known[source] = &pattern{compiled, len(program.Inst), p.meter}
	return p.known[source], nil
}

func parsePattern(source string) (*syntax.Regexp, error) {
	if len(source) > maxPatternSize {
		return nil, fmt.Errorf("a pattern may have at most %d bytes", maxPatternSize)
	}
	parsed, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("%w (patterns are RE2, without lookaround or backreferences)", err)
	}
	return parsed, nil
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
