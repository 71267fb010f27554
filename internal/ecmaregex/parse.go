package ecmaregex

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

// maxDepth is how deeply groups may nest.
const maxDepth = 250

var (
	counts    = regexp.MustCompile(`^\{(\d+)(,(\d*))?\}`)
	modifiers = regexp.MustCompile(`^\?([ims]{0,3})(?:-([ims]{0,3}))?:`)
)

// flags are what a group such as (?i:…) sets.
type flags struct{ anyCase, multiline, dotAll bool }

// parser keeps its first error, and then sees the end of the source.
type parser struct {
	Pattern
	flags
	source, rest string
	err          error
	depth        int

	names      map[string][]int
	references []reference
	// foreignClass is set after a class that RE2 would not have ended yet, as in [[:alpha:]] and []a].
	foreignClass bool
}

// reference may come before its group, so it is settled at the end.
type reference struct {
	node *node
	name string
}

// Parse also takes what ECMA-262 allows only without the u flag, where the meaning is plain: an escaped
// punctuation mark, and a brace or bracket that closes nothing. It refuses an escaped letter that has no meaning,
// since \z, \pL and the like come from other dialects, and matching the bare letter would be a silent misreading.
func Parse(source string) (*Pattern, error) {
	p := &parser{source: source, rest: source, names: map[string][]int{}}
	if p.root = p.alternatives(); p.rest != "" {
		p.fail("a ) closes no group")
	}
	for _, r := range p.references {
		if r.name != "" {
			r.node.groups = p.names[r.name]
		}
		if p.err == nil && (r.node.groups == nil || r.node.groups[0] >= p.groups) {
			p.err = errors.New("a back-reference names a group that does not exist")
		}
	}
	p.refersBack = p.references != nil
	return &p.Pattern, p.err
}

func (p *parser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf("%s, before byte %d", fmt.Sprintf(format, args...), len(p.source)-len(p.rest))
	}
	p.rest = ""
}

func (p *parser) take(prefix string) (found bool) {
	p.rest, found = strings.CutPrefix(p.rest, prefix)
	return found
}

func (p *parser) takeMatch(re *regexp.Regexp) []string {
	m := re.FindStringSubmatch(p.rest)
	if m != nil {
		p.rest = p.rest[len(m[0]):]
	}
	return m
}

func (p *parser) next() rune {
	r, size := utf8.DecodeRuneInString(p.rest)
	if p.rest = p.rest[size:]; size == 0 {
		p.fail("it ends too early")
	}
	return r
}

func (p *parser) alternatives() *node {
	n := &node{kind: choice}
	for more := true; more; more = p.take("|") {
		terms := &node{kind: sequence}
		for p.rest != "" && p.rest[0] != '|' && p.rest[0] != ')' {
			terms.parts = append(terms.parts, p.term())
		}
		n.parts = append(n.parts, terms)
	}
	if len(n.parts) == 1 {
		return n.parts[0]
	}
	return n
}

func (p *parser) term() *node {
	if n := p.assertion(); n != nil {
		return n
	}
	firstGroup := p.groups
	atom := p.atom()
	n := p.quantifier()
	if n == nil {
		return atom
	}
	n.parts, n.firstGroup, n.endGroup = []*node{atom}, firstGroup, p.groups
	return n
}

// assertion reads one of those that cannot be repeated, if it is next.
func (p *parser) assertion() *node {
	switch {
	case p.take("^"):
		return p.edge(textStart)
	case p.take("$"):
		return p.edge(textEnd)
	case p.take(`\b`):
		return &node{kind: wordBoundary}
	case p.take(`\B`):
		return &node{kind: wordBoundary, negated: true}
	case p.take("(?<="):
		return p.enclosed(&node{kind: look, behind: true})
	case p.take("(?<!"):
		return p.enclosed(&node{kind: look, behind: true, negated: true})
	}
	return nil
}

// edge makes the edge of a line a place with no other character beside it.
func (p *parser) edge(k kind) *node {
	if !p.multiline {
		return &node{kind: k}
	}
	return &node{kind: look, negated: true, behind: k == textStart, parts: []*node{p.oneOf(&class{set: lineEnds, negated: true})}}
}

// quantifier returns a repeat without its part, or nil if none is next.
func (p *parser) quantifier() *node {
	n := &node{kind: repeat, most: unbounded}
	switch {
	case p.take("*"):
	case p.take("+"):
		n.least = 1
	case p.take("?"):
		n.most = 1
	case !strings.HasPrefix(p.rest, "{"):
		return nil
	default:
		m := p.takeMatch(counts)
		if m == nil {
			return nil
		}
		if n.least = count(m[1]); m[2] == "" {
			n.most = n.least
		} else if m[3] != "" {
			n.most = count(m[3])
		}
		if n.least > n.most {
			p.fail("the counts of %.40s are out of order", m[0])
		}
	}
	n.lazy = p.take("?")
	return n
}

func count(digits string) int {
	n, _ := strconv.ParseInt(digits, 10, 32) // one that overflows comes back as the largest
	return int(n)
}

func (p *parser) atom() *node {
	if p.quantifier() != nil {
		p.fail("a quantifier has nothing to repeat")
	}
	switch r := p.next(); {
	case r == '(':
		return p.group()
	case r == '[':
		return p.oneOf(p.bracketed())
	case r == '\\':
		return p.escape()
	case r == '.' && p.dotAll:
		return p.oneOf(&class{negated: true})
	case r == '.':
		return p.oneOf(&class{set: lineEnds, negated: true})
	default:
		if r == ']' && p.foreignClass {
			p.fail("a class is written as in POSIX")
		}
		return p.oneOf(&class{set: set{{r, r}}})
	}
}

func (p *parser) oneOf(c *class) *node {
	c.anyCase, p.classes = p.anyCase, append(p.classes, c)
	return &node{kind: oneOf, class: c}
}

func (p *parser) group() *node {
	switch {
	case p.take("?="):
		return p.enclosed(&node{kind: look})
	case p.take("?!"):
		return p.enclosed(&node{kind: look, negated: true})
	case p.take("?<"):
		name := p.groupName()
		p.names[name] = append(p.names[name], p.groups)
	case strings.HasPrefix(p.rest, "?"):
		outer := p.flags
		defer func() { p.flags = outer }()
		p.modify()
		return p.enclosed(&node{kind: sequence})
	}
	p.groups++
	return p.enclosed(&node{kind: capture, groups: []int{p.groups - 1}})
}

func (p *parser) modify() {
	m := p.takeMatch(modifiers)
	if m == nil || m[0] == "?-:" {
		p.fail("(? starts no known kind of group")
		return
	}
	for letter, flag := range map[string]*bool{"i": &p.anyCase, "m": &p.multiline, "s": &p.dotAll} {
		switch strings.Count(m[0], letter) {
		case 0:
		case 1:
			*flag = strings.Contains(m[1], letter)
		default:
			p.fail("a group names a flag twice")
		}
	}
}

// enclosed reads the rest of a group as the part of n.
func (p *parser) enclosed(n *node) *node {
	if p.depth++; p.depth > maxDepth {
		p.fail("groups nest more than %d deep", maxDepth)
	}
	if n.parts = []*node{p.alternatives()}; !p.take(")") {
		p.fail("a ( is not closed")
	}
	p.depth--
	return n
}
