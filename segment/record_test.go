package segment

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func pairsOf(h Headers) [][2]string {
	pairs := [][2]string{}
	for name, value := range h.All() {
		pairs = append(pairs, [2]string{string(name), string(value)})
	}
	return pairs
}

func headersOf(pairs [][2]string) (h Headers) {
	for _, p := range pairs {
		h = AddHeader(h, p[0], p[1])
	}
	return h
}

func TestHeadersKeepOrderAndRepeats(t *testing.T) {
	names := rapid.SampledFrom([]string{"", "a", "b", "\x00\xff"})
	pair := rapid.Custom(func(t *rapid.T) [2]string {
		return [2]string{names.Draw(t, "name"), rapid.String().Draw(t, "value")}
	})
	rapid.Check(t, func(t *rapid.T) {
		pairs, name := rapid.SliceOf(pair).Draw(t, "pairs"), names.Draw(t, "sought")
		h := headersOf(pairs)
		require.Equal(t, pairs, pairsOf(h))

		value, ok := h.Get(name)
		first := slices.IndexFunc(pairs, func(p [2]string) bool { return p[0] == name })
		require.Equal(t, first >= 0, ok)
		if ok {
			require.Equal(t, pairs[first][1], string(value))
		}
	})
}

func FuzzHeaders(f *testing.F) {
	f.Add([]byte(AddHeader(nil, "name", "value")))
	f.Add([]byte{1, 'a', 9})
	f.Fuzz(func(t *testing.T, stored []byte) {
		pairs := pairsOf(stored)
		require.Equal(t, pairs, pairsOf(headersOf(pairs)))
	})
}
