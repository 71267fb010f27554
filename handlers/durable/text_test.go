package durable

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// decodesAlike checks that two pages, each decoded alone, give what their bytes do together.
func decodesAlike(t require.TestingT, first, second []byte) {
	decode := func(text []byte) string {
		return string([]rune(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))))
	}
	if len(second) == 0 {
		return
	}
	sent, rest := len(first)-unfinished(first), second
	if sent < len(first) {
		rest = append(first[sent:len(first):len(first)], second...)
	} else {
		rest = continueText(first, rest)
	}
	require.Equal(t, decode([]byte(string(first)+string(second))), decode(first[:sent])+decode(rest))
}

func TestTextMayBeSplitAtAnyByte(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"a", "é", "你", "😀", "\r", "\n", "\r\n", "\xe9", "\xbd", "\xf0\x9f", "\xff"})
	rapid.Check(t, func(t *rapid.T) {
		text := []byte(strings.Join(rapid.SliceOf(pieces).Draw(t, "text"), ""))
		for at := range text {
			decodesAlike(t, text[:at], text[at:])
		}
	})
}

func FuzzSplitText(f *testing.F) {
	f.Add([]byte("你\xe5"), []byte("\xa5\xbd"))
	f.Add([]byte("a\r"), []byte("\nb"))
	f.Fuzz(func(t *testing.T, first, second []byte) { decodesAlike(t, first, second) })
}
