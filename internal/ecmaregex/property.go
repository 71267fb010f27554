package ecmaregex

import (
	"sync"
	"unicode"

	"github.com/dlclark/regexp2/v2/syntax"
)

// properties maps each valid name that was asked for to its func() set. ECMA-262 has under 2,000 spellings.
var properties sync.Map

// property returns what builds the set of a Unicode property, or nil if ECMA-262 has none of that name.
// Go lacks the tables of many, such as Emoji and Script_Extensions, so all come from regexp2.
func property(name string) func() set {
	if known, ok := properties.Load(name); ok {
		return known.(func() set)
	}
	tree, err := syntax.Parse(`\p{`+name+`}`, syntax.ParseOptions{RegexOptions: syntax.ECMAScript | syntax.Unicode})
	if err != nil {
		return nil
	}
	leaf := tree.Root
	for len(leaf.Children) > 0 {
		leaf = leaf.Children[0]
	}
	known, _ := properties.LoadOrStore(name, sync.OnceValue(func() set {
		if leaf.Set == nil {
			return set{{leaf.Ch, leaf.Ch}}
		}
		return setWhere(leaf.Set.Contains)
	}))
	return known.(func() set)
}

func setWhere(has func(rune) bool) (s set) {
	for r := rune(0); r <= unicode.MaxRune; r++ {
		first := r
		// These planes are unassigned or private throughout, but for their last two code points.
		if plane := r >> 16; r&0xFFFF == 0 && plane >= 4 && plane != 14 {
			r += 0xFFFD
		}
		switch n := len(s); {
		case !has(r):
		case n > 0 && s[n-1].last+1 == first:
			s[n-1].last = r
		default:
			s = append(s, span{first, r})
		}
	}
	return s
}
