package durable

import (
	"cmp"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

var offsetForm = regexp.MustCompile(`^0{16}_[0-9]{16}$`)

func parsesOnlyWhatIsGivenOut(t require.TestingT, offset string) {
	seq, err := parseOffset(offset)
	if !offsetForm.MatchString(offset) {
		require.True(t, fault.Is(err, fault.Invalid), "%q gave %v", offset, err)
		return
	}
	require.NoError(t, err)
	require.Equal(t, offset, formatOffset(seq))
}

func TestOffsetsRoundTripAndSortAsText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := rapid.Uint64Max(stream.AtTail).Draw(t, "a"), rapid.Uint64Max(stream.AtTail).Draw(t, "b")
		offset := formatOffset(a)
		seq, err := parseOffset(offset)
		require.NoError(t, err)
		require.Equal(t, a, seq)
		require.Equal(t, cmp.Compare(a, b), cmp.Compare(offset, formatOffset(b)))

		at := rapid.IntRange(0, len(offset)-1).Draw(t, "at")
		for _, text := range []string{"", "1", "00", "+", "-", "_", " ", "x"} {
			parsesOnlyWhatIsGivenOut(t, offset[:at]+text+offset[at+1:])
		}
	})
}

func FuzzOffset(f *testing.F) {
	for _, offset := range []string{"", zeroOffset, "0000000000000000_9999999999999999", "0000000000000000_+000000000000001", "0000000000000001"} {
		f.Add(offset)
	}
	f.Fuzz(func(t *testing.T, offset string) { parsesOnlyWhatIsGivenOut(t, offset) })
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
