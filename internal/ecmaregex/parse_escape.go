package ecmaregex

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

var (
	groupNumber  = regexp.MustCompile(`^[1-9]\d*`)
	octal        = regexp.MustCompile(`^(?:[0-3][0-7]{0,2}|[4-7][0-7]?)`)
	controlCode  = regexp.MustCompile(`^c([A-Za-z])`)
	hexCode      = regexp.MustCompile(`^(?:x([[:xdigit:]]{2})|u([[:xdigit:]]{4})|u\{0*([[:xdigit:]]{1,6})\})`)
	lowSurrogate = regexp.MustCompile(`^\\u([Dd][C-Fc-f][[:xdigit:]]{2})`)
	propertyName = regexp.MustCompile(`^([pP])\{([\w=]{1,80})\}`)
	posixClass   = regexp.MustCompile(`^\[:\^?[a-z]+:\]`)
	identifier   = regexp.MustCompile(`^[$_\pL\p{Nl}][$\pL\p{Nl}\p{Mn}\p{Mc}\p{Nd}\p{Pc}\x{B7}\x{200C}\x{200D}]*$`)

	namedControls = map[rune]rune{'f': '\f', 'n': '\n', 'r': '\r', 't': '\t', 'v': '\v'}
	namedSets     = map[rune]set{'d': digits, 'D': digits, 's': spaces, 'S': spaces, 'w': word, 'W': word}
)

// escape reads what follows a backslash outside a class.
func (p *parser) escape() *node {
	n := &node{kind: backReference, anyCase: p.anyCase}
	if m := p.takeMatch(groupNumber); m != nil {
		n.groups, p.references = []int{count(m[0]) - 1}, append(p.references, reference{node: n})
		return n
	}
	if p.take("k<") {
		p.references = append(p.references, reference{n, p.groupName()})
		return n
	}
	c := new(class)
	if !p.setEscape(c) {
		r := p.characterEscape()
		c.set = set{{r, r}}
	}
	return p.oneOf(c)
}

// groupName reads up to and including the >.
func (p *parser) groupName() string {
	var name strings.Builder
	for p.err == nil && !p.take(">") {
		if strings.HasPrefix(p.rest, `\u`) && p.take(`\`) {
			name.WriteRune(p.characterEscape())
		} else {
			name.WriteRune(p.next())
		}
	}
	if !identifier.MatchString(name.String()) {
		p.fail("%.40q is not a name for a group", name.String())
	}
	return name.String()
}

// setEscape adds an escape that stands for many characters to c, if one follows the backslash.
func (p *parser) setEscape(c *class) bool {
	if m := p.takeMatch(propertyName); m != nil {
		use := propertyUse{property(m[2]), m[1] == "P"}
		if c.properties = append(c.properties, use); use.set == nil {
			p.fail("%q is not a Unicode property, such as L, Letter or Script=Greek", m[2])
		}
		return true
	}
	if p.rest == "" || namedSets[rune(p.rest[0])] == nil {
		return false
	}
	letter := p.next()
	s := namedSets[letter]
	if letter == 'W' && p.anyCase { // or it would take in s and k, through their other cases outside ASCII
		s, _ = s.inAnyCase()
	}
	if unicode.IsUpper(letter) {
		s = s.inverse()
	}
	c.set = append(c.set, s...)
	return true
}

// characterEscape reads an escape that stands for one character, after its backslash.
func (p *parser) characterEscape() rune {
	if m := p.takeMatch(octal); m != nil {
		return codePoint(m[0], 8)
	}
	if m := p.takeMatch(controlCode); m != nil {
		return rune(m[1][0] % 32)
	}
	if m := p.takeMatch(hexCode); m != nil {
		r := codePoint(m[1]+m[2]+m[3], 16)
		if r > unicode.MaxRune {
			p.fail(`\%.40s is no code point`, m[0])
		} else if m[2] != "" && 0xD800 <= r && r < 0xDC00 {
			if low := p.takeMatch(lowSurrogate); low != nil {
				return utf16.DecodeRune(r, codePoint(low[1], 16))
			}
		}
		return r
	}
	r := p.next()
	if control, ok := namedControls[r]; ok {
		return control
	}
	if r != '_' && word.has(r) {
		p.fail(`\%c is not a known escape, or is incomplete`, r)
	}
	return r
}

func codePoint(digits string, base int) rune {
	n, _ := strconv.ParseInt(digits, base, 32) // the digits were matched, and are few
	return rune(n)
}

// bracketed reads a class after its [.
func (p *parser) bracketed() *class {
	c := &class{negated: p.take("^")}
	p.foreignClass = p.foreignClass || strings.HasPrefix(p.rest, "]")
	for p.err == nil && !p.take("]") {
		first, single := p.member(c)
		if !strings.HasPrefix(p.rest, "-") || strings.HasPrefix(p.rest, "-]") {
			continue
		}
		p.take("-")
		switch last, lastSingle := p.member(c); {
		case !single || !lastSingle: // as in [\w-.]
			c.set = append(c.set, span{'-', '-'})
		case first > last:
			p.fail("the range %q to %q is out of order", first, last)
		default:
			c.set = append(c.set, span{first, last})
		}
	}
	return c
}

// member adds the next character or escape to c, and reports whether it is one character.
func (p *parser) member(c *class) (r rune, single bool) {
	if p.rest == "" {
		p.fail("a [ is not closed")
	}
	p.foreignClass = p.foreignClass || strings.HasPrefix(p.rest, "[:") && posixClass.MatchString(p.rest)
	switch r = p.next(); {
	case r != '\\':
	case p.setEscape(c):
		return 0, false
	case p.take("b"):
		r = '\b'
	default:
		r = p.characterEscape()
	}
	c.set = append(c.set, span{r, r})
	return r, true
}
