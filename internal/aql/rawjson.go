package aql

import (
	"encoding/binary"
	"iter"
	"math/bits"
)

// These functions find their way through JSON that is known to be valid, and check nothing. On other
// text they give nonsense, but stay in bounds and end.

func skipSpace(json []byte, i int) int {
	for i < len(json) && json[i] <= ' ' {
		i++
	}
	return i
}

// skipSeparator passes a comma or colon and the space around it.
func skipSeparator(json []byte, i int) int {
	for i < len(json) && (json[i] <= ' ' || json[i] == ',' || json[i] == ':') {
		i++
	}
	return i
}

// skipString returns the end of the string that starts at i.
func skipString(json []byte, i int) int {
	for i = nextSpecial(json, i+1); i < len(json); i = nextSpecial(json, i+2) {
		if json[i] == '"' {
			return i + 1
		}
	}
	return len(json)
}

// nextSpecial finds a quote or backslash, eight bytes at a time. Most strings are too short to repay
// a call of bytes.IndexByte.
func nextSpecial(json []byte, i int) int {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	for ; i+8 <= len(json); i += 8 {
		word := binary.LittleEndian.Uint64(json[i : i+8])
		quotes, slashes := word^'"'*ones, word^'\\'*ones
		if zeros := ((quotes - ones) | (slashes - ones)) &^ word & highBits; zeros != 0 {
			return i + bits.TrailingZeros64(zeros)/8
		}
	}
	for i < len(json) && json[i] != '"' && json[i] != '\\' {
		i++
	}
	return i
}

// skipValue returns the end of the value that starts at i.
func skipValue(json []byte, i int) int {
	if i >= len(json) {
		return len(json)
	}
	switch json[i] {
	case '"':
		return skipString(json, i)
	case '{', '[':
		end, _ := skipNested(json, i)
		return end
	}
	for i++; i < len(json) && json[i] > ' ' && json[i] != ',' && json[i] != '}' && json[i] != ']'; {
		i++
	}
	return i
}

// skipNested returns the end of the array or object that starts at i, and how deep it is.
func skipNested(json []byte, i int) (end, deepest int) {
	for depth := 0; i < len(json); i++ {
		switch json[i] {
		case '"':
			for i = nextSpecial(json, i+1); i < len(json) && json[i] != '"'; {
				i = nextSpecial(json, i+2)
			}
		case '{', '[':
			depth++
			deepest = max(deepest, depth)
		case '}', ']':
			if depth--; depth == 0 {
				return i + 1, deepest
			}
		}
	}
	return len(json), deepest
}

// findMember returns the value of an object's first member with that name, or nil, and how many
// bytes it passed.
func findMember(json []byte, name string) ([]byte, int) {
	for i := skipSpace(json, 1); i < len(json) && json[i] == '"'; {
		end := nextSpecial(json, i+1)
		var found bool
		if end < len(json) && json[end] == '"' {
			found = string(json[i+1:end]) == name
			end++
		} else {
			end = skipString(json, i)
			found = string(unquote(json[i:end])) == name
		}
		start := skipSeparator(json, end)
		end = skipValue(json, start)
		if found {
			return json[start:end], end
		}
		i = skipSeparator(json, end)
	}
	return nil, len(json)
}

// findElement is findMember for an array.
func findElement(json []byte, index uint64) ([]byte, int) {
	c := newCursor(json)
	element := c.next()
	for ; index > 0 && element != nil; index-- {
		element = c.next()
	}
	return element, c.pos
}

// cursor goes through the elements of an array, or the names and values of an object.
type cursor struct {
	json []byte
	pos  int
}

func newCursor(json []byte) cursor { return cursor{json: json, pos: 1} }

// next returns nil at the end.
func (c *cursor) next() []byte {
	start := skipSeparator(c.json, c.pos)
	if start >= len(c.json) || c.json[start] == ']' || c.json[start] == '}' {
		return nil
	}
	c.pos = skipValue(c.json, start)
	return c.json[start:c.pos]
}

// members yields the name and value of each member of an object.
func members(json []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		c := newCursor(json)
		for name := c.next(); name != nil && yield(unquote(name), c.next()); {
			name = c.next()
		}
	}
}
