// Package ecmaregex reads the regular expressions of ECMA-262, with the meanings that they have under its u flag.
//
// Parse gives a tree. Most trees can be written in RE2's syntax, for Go's matcher that takes linear time.
// Any tree can be compiled for the backtracking matcher here, which counts its work. The libraries that
// have the dialect bound a match only by the clock, so their verdict would depend on the machine's load.
package ecmaregex

import (
	"errors"
	"fmt"
	"strings"
)

const (
	// unbounded is the most of a repeat that has no end. Larger counts are cut to it.
	unbounded = 1<<31 - 1
	// maxSpans bounds the work of building a pattern's character sets.
	maxSpans = 250_000
)

var errTooManySpans = errors.New("its character classes are too large")

type kind int

const (
	oneOf kind = iota // a character of a class
	sequence
	choice
	repeat
	capture
	look
	backReference
	textStart
	textEnd
	wordBoundary
)

type node struct {
	kind  kind
	parts []*node
	class *class

	least, most int
	lazy        bool
	// groups are the one that a capture sets, or those that a backReference may mean.
	groups []int
	// A repeat holds the groups from firstGroup up to endGroup, and each round forgets them.
	firstGroup, endGroup int

	negated, behind, anyCase bool
}

// Pattern is a parsed expression. It is not safe for concurrent use.
type Pattern struct {
	root   *node
	groups int
	// refersBack says that what the groups capture matters.
	refersBack bool
	classes    []*class
}

// resolve builds the character sets, which a check of the syntax does not need.
func (p *Pattern) resolve() error {
	spans := 0
	for _, c := range p.classes {
		if spans += c.resolve(maxSpans - spans); spans > maxSpans {
			return errTooManySpans
		}
	}
	p.classes = nil
	return nil
}

// RE2 returns an expression for Go's regexp that matches the same texts, or "" if the pattern looks around or refers back.
// Go may still refuse it for the size of a repeat.
func (p *Pattern) RE2() (string, error) {
	var out strings.Builder
	if err := p.resolve(); err != nil || !p.root.writeRE2(&out) {
		return "", err
	}
	return out.String(), nil
}

func (n *node) writeRE2(out *strings.Builder) bool {
	switch n.kind {
	case look, backReference:
		return false
	case oneOf:
		n.class.set.writeRE2(out)
	case textStart:
		out.WriteString(`\A`)
	case textEnd:
		out.WriteString(`\z`)
	case wordBoundary:
		if n.negated {
			out.WriteString(`\B`)
		} else {
			out.WriteString(`\b`)
		}
	default:
		out.WriteString("(?:")
		for i, part := range n.parts {
			if i > 0 && n.kind == choice {
				out.WriteByte('|')
			}
			if !part.writeRE2(out) {
				return false
			}
		}
		// Laziness changes which match is found, and not whether there is one.
		if out.WriteByte(')'); n.kind == repeat && n.most == unbounded {
			fmt.Fprintf(out, "{%d,}", n.least)
		} else if n.kind == repeat {
			fmt.Fprintf(out, "{%d,%d}", n.least, n.most)
		}
	}
	return true
}
