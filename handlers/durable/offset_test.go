package durable

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

var offsetForm = regexp.MustCompile(`^(0{16}|1_[0-9a-f]{16})_([0-9]{16}_[0-9a-f]{2,6}_)?[0-9]{16}$`)

func parsesOnlyWhatIsGivenOut(t require.TestingT, text string) {
	o, err := parseOffset(text)
	if err != nil {
		require.True(t, fault.Is(err, fault.Invalid), "%q gave %v", text, err)
		require.NotRegexp(t, `^0{16}_[0-9]{16}$`, text, "this form is always valid")
		return
	}
	require.Regexp(t, offsetForm, text)
	require.Equal(t, text, o.String())
	require.Equal(t, len(o.held), unfinished([]byte(o.held)), "only the start of a character may be held")
}

func TestOffsetsRoundTripAndSortAsText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		mark := rapid.OneOf(rapid.Just(uint64(0)), rapid.Uint64()).Draw(t, "mark")
		seq := rapid.Uint64Range(1, stream.AtTail-1).Draw(t, "seq")
		held := rapid.SampledFrom([]string{"\xc3", "\xe4\xbd", "\xf0\x9f\x98"}).Draw(t, "held")
		at := func(seq uint64, held string) offset { return offset{stream.Place{Seq: seq, Mark: mark}, held} }
		inOrder := []offset{at(rapid.Uint64Max(seq-1).Draw(t, "earlier"), ""), at(seq, held), at(seq, ""), at(seq+1, held)}
		for i, o := range inOrder {
			text := o.String()
			parsed, err := parseOffset(text)
			require.NoError(t, err)
			require.Equal(t, o, parsed)
			require.True(t, strings.HasSuffix(text, fmt.Sprintf("_%016d", o.Seq)), text)
			require.True(t, mark == 0 || strings.Count(text, "_") != 1, "the Yjs layer would add one to %s", text)
			require.True(t, i == 0 || inOrder[i-1].String() < text, text)

			places, _ := parseIfMatch(`"other", W/"` + text + `"`)
			require.Equal(t, []stream.Place{o.Place}, places)

			cut := rapid.IntRange(0, len(text)-1).Draw(t, "cut")
			for _, other := range []string{"", "1", "00", "+", "-", "_", " ", "x", "F"} {
				parsesOnlyWhatIsGivenOut(t, text[:cut]+other+text[cut+1:])
			}
		}
	})
}

func FuzzOffset(f *testing.F) {
	for _, text := range []string{
		"", unmarkedPrefix + "9999999999999999", unmarkedPrefix + "+000000000000001", "0000000000000001",
		"1_345224ad6a4f0b11_0000000000000003", "1_345224ad6a4f0b11_0000000000000002_e4bd_0000000000000003", `"ab:0:3:c", *`,
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsesOnlyWhatIsGivenOut(t, text)
		places, _ := parseIfMatch(text)
		for _, p := range places {
			require.LessOrEqual(t, p.Seq, uint64(stream.AtTail))
		}
	})
}

const cursorNow = 1000

func cursorMovesOn(t require.TestingT, sent string) {
	next, err := strconv.ParseUint(nextCursor(sent, time.Unix(cursorEpoch+cursorNow*cursorInterval, 0)), 10, 64)
	require.NoError(t, err)
	if last, err := strconv.ParseUint(sent, 10, 63); err == nil && last >= cursorNow {
		require.Greater(t, next, last)
		require.LessOrEqual(t, next, last+maxCursorJitter)
	} else {
		require.EqualValues(t, cursorNow, next)
	}
}

func TestCursorIsLaterThanTheOneSent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { cursorMovesOn(t, strconv.FormatUint(rapid.Uint64().Draw(t, "sent"), 10)) })
}

func FuzzCursor(f *testing.F) {
	for _, sent := range []string{"", "999", "1000", "9223372036854775807", `"}`} {
		f.Add(sent)
	}
	f.Fuzz(func(t *testing.T, sent string) { cursorMovesOn(t, sent) })
}
