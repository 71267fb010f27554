package handlers

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// survivesSSE reads the lines back as the HTML standard tells a client to.
func survivesSSE(t require.TestingT, text string) {
	const before = "event: data\n"
	encoded, ok := strings.CutPrefix(string(AppendSSEData([]byte(before), []byte(text))), before)
	require.True(t, ok)
	require.LessOrEqual(t, len(encoded), SSEDataSize([]byte(text)))
	require.True(t, strings.HasSuffix(encoded, "\n"))
	var data strings.Builder
	for line := range strings.Lines(lineEnds.Replace(encoded)) {
		value, ok := strings.CutPrefix(line, "data:")
		require.True(t, ok, "the line %q ends the event or sets another field", line)
		data.WriteString(strings.TrimPrefix(value, " "))
	}
	require.Equal(t, lineEnds.Replace(text)+"\n", data.String())
}

func TestSSEDataIsReadBackAndCannotEndItsEvent(t *testing.T) {
	parts := rapid.SampledFrom([]string{"\n", "\r", " ", ":", "x", "data:", "event: control", "\xff", "é"})
	rapid.Check(t, func(t *rapid.T) { survivesSSE(t, strings.Join(rapid.SliceOf(parts).Draw(t, "parts"), "")) })
}

func FuzzSSEData(f *testing.F) {
	for _, text := range []string{"", " a", "a\r", "\r\n\r\nevent: control\ndata: {}\n\n"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) { survivesSSE(t, text) })
}
