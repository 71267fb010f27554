package ecmaregex

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// span is the code points from its first to its last.
type span struct{ first, last rune }

// set is spans that are in order and do not touch, once it is normalised.
type set []span

var (
	digits   = set{{'0', '9'}}
	word     = set{{'0', '9'}, {'A', 'Z'}, {'_', '_'}, {'a', 'z'}}
	lineEnds = set{{'\n', '\n'}, {'\r', '\r'}, {0x2028, 0x2029}}
	spaces   = set{
		{'\t', '\r'}, {' ', ' '}, {0xA0, 0xA0}, {0x1680, 0x1680}, {0x2000, 0x200A}, {0x2028, 0x2029},
		{0x202F, 0x202F}, {0x205F, 0x205F}, {0x3000, 0x3000}, {0xFEFF, 0xFEFF},
	}
	surrogates = span{0xD800, 0xDFFF}
)

func (s set) has(r rune) bool {
	low, high := 0, len(s)
	for low < high {
		if middle := (low + high) / 2; s[middle].last < r {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low < len(s) && s[low].first <= r
}

// normalised reuses the room of s.
func (s set) normalised() set {
	slices.SortFunc(s, func(a, b span) int { return cmp.Compare(a.first, b.first) })
	out := s[:0]
	for _, next := range s {
		if n := len(out); n > 0 && next.first <= out[n-1].last+1 {
			out[n-1].last = max(out[n-1].last, next.last)
		} else {
			out = append(out, next)
		}
	}
	return out
}

func (s set) inverse() (out set) {
	var next rune
	for _, taken := range s {
		if next < taken.first {
			out = append(out, span{next, taken.first - 1})
		}
		next = taken.last + 1
	}
	if next <= unicode.MaxRune {
		out = append(out, span{next, unicode.MaxRune})
	}
	return out
}

// cased has every character that has another case, and a few more.
var cased = sync.OnceValue(func() (all []rune) {
	for r := range rune(unicode.CaseRanges[len(unicode.CaseRanges)-1].Hi + 1) {
		if unicode.SimpleFold(r) != r {
			all = append(all, r)
		}
	}
	return all
})

// inAnyCase also returns how many characters it looked at.
func (s set) inAnyCase() (out set, work int) {
	out, all := slices.Clone(s), cased()
	for _, part := range s {
		for i, _ := slices.BinarySearch(all, part.first); i < len(all) && all[i] <= part.last; i, work = i+1, work+1 {
			for other := unicode.SimpleFold(all[i]); other != all[i]; other = unicode.SimpleFold(other) {
				out = append(out, span{other, other})
			}
		}
	}
	return out.normalised(), work
}

func (s set) writeRE2(out *strings.Builder) {
	// No text holds a surrogate, and Go would take a lone one for U+FFFD.
	if len(s) == 0 || len(s) == 1 && surrogates.first <= s[0].first && s[0].last <= surrogates.last {
		out.WriteString(`[^\x00-\x{10FFFF}]`)
		return
	}
	out.WriteByte('[')
	for _, part := range s {
		fmt.Fprintf(out, `\x{%X}-\x{%X}`, part.first, part.last)
	}
	out.WriteByte(']')
}

// class is a set of characters as it was written. After resolve, set is the whole of it.
type class struct {
	set              set
	properties       []propertyUse
	negated, anyCase bool
}

type propertyUse struct {
	set     func() set
	negated bool
}

// resolve returns how many spans it handled, and gives up if that is over the limit.
func (c *class) resolve(limit int) (spans int) {
	all := slices.Clone(c.set)
	for _, p := range c.properties {
		if p.negated {
			all = append(all, p.set().inverse()...)
		} else {
			all = append(all, p.set()...)
		}
		if len(all) > limit {
			return len(all)
		}
	}
	spans, all = len(all), all.normalised()
	if c.anyCase {
		var work int
		all, work = all.inAnyCase()
		spans += work
	}
	if c.negated {
		all = all.inverse()
	}
	*c = class{set: slices.Clone(all)}
	return spans
}
