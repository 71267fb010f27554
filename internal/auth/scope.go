package auth

import (
	"regexp"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/internal/fault"
)

// Pattern matches one name, or with Prefix all names that start with Text.
type Pattern struct {
	Text   string `json:"text"`
	Prefix bool   `json:"prefix,omitempty"`
}

// ParsePattern reads a name, or a prefix followed by a star.
func ParsePattern(text string) Pattern {
	text, isPrefix := strings.CutSuffix(text, "*")
	return Pattern{text, isPrefix}
}

func (p Pattern) String() string {
	if p.Prefix {
		return p.Text + "*"
	}
	return p.Text
}

func (p Pattern) covers(other Pattern) bool {
	return p == other || p.Prefix && strings.HasPrefix(other.Text, p.Text)
}

// Names is the names that any of its patterns matches. An empty one has none.
type Names []Pattern

// Every has all names.
var Every = Names{{Prefix: true}}

// Has reports whether name is one of them.
func (n Names) Has(name string) bool { return n.hasAll(Pattern{Text: name}) }

func (n Names) hasAll(of Pattern) bool {
	return slices.ContainsFunc(n, func(p Pattern) bool { return p.covers(of) })
}

func (n Names) covers(other Names) bool {
	return !slices.ContainsFunc(other, func(p Pattern) bool { return !n.hasAll(p) })
}

// Scope is what a key may do, and to what.
type Scope struct {
	Ops        Op    `json:"ops"`
	Namespaces Names `json:"namespaces,omitempty"`
	Streams    Names `json:"streams,omitempty"`
	// Keys has the ids of the keys that it may issue, list and revoke.
	Keys Names `json:"keys,omitempty"`
}

func (s Scope) covers(other Scope) bool {
	return other.Ops&^s.Ops == 0 && s.Namespaces.covers(other.Namespaces) && s.Streams.covers(other.Streams) && s.Keys.covers(other.Keys)
}

// MaxNamespaceSize is in bytes.
const MaxNamespaceSize = 48

// A namespace's name is part of Redis keys and object names, and cannot be that of the system's own.
var namespaceName = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,46}[a-z0-9])?$`)

// CheckNamespace says why a namespace cannot have this name, if so.
func CheckNamespace(name string) error {
	if !namespaceName.MatchString(name) {
		return fault.New(fault.Invalid, "a namespace must be 1 to %d lower-case letters, digits and inner hyphens", MaxNamespaceSize)
	}
	return nil
}
