package isotime

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestParseGivesRFC3339(t *testing.T) {
	for sent, want := range map[string]string{
		"2026-03-14T10:23:45Z":              "2026-03-14T10:23:45Z",
		"2026-03-14T10:23:45.120Z":          "2026-03-14T10:23:45.120Z",
		"2026-03-14T10:23:45.123456789012Z": "2026-03-14T10:23:45.123456789012Z",
		"2026-03-14T10:23:45,5Z":            "2026-03-14T10:23:45.5Z",
		"2026-03-14t10:23:45z":              "2026-03-14T10:23:45Z",
		"2026-03-14 10:23:45-03:30":         "2026-03-14T10:23:45-03:30",
		"2026-03-14T10:23:45.1 02:00":       "2026-03-14T10:23:45.1+02:00",
		"2026-03-14T10:23+02":               "2026-03-14T10:23:00+02:00",
		"20260314T102345+0530":              "2026-03-14T10:23:45+05:30",
	} {
		_, text, err := Parse(sent)
		require.NoError(t, err, sent)
		require.Equal(t, want, text)
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for _, sent := range []string{"2026-03-14T10:23:45", "2026-03-14 10:23:45.123", "2026-03-14"} {
		_, _, err := Parse(sent)
		require.ErrorIs(t, err, ErrNoZone, sent)
	}
	for _, sent := range []string{
		"", "yesterday", "1773483825", "14/03/2026", "2026-02-30T10:00:00Z", "2026-03-14T24:00:00Z", "2026-03-14T1:23:45.1Z",
		"2026-03-14T10:23:45+24:00", "2026-03-14T10:23:45+02:60", "2026-03-14T10:23:45.Z", "2026-03-14T10:23:45Z\n",
	} {
		_, _, err := Parse(sent)
		require.ErrorIs(t, err, ErrMalformed, sent)
	}
}

func TestEverySpellingIsTheSameInstant(t *testing.T) {
	layouts := []string{time.RFC3339Nano, "2006-01-02 15:04:05,000000000-0700", "20060102T150405.999999999Z0700"}
	rapid.Check(t, func(t *rapid.T) {
		zone := time.FixedZone("", 60*rapid.IntRange(-23*60, 23*60).Draw(t, "offset"))
		want := time.Unix(0, rapid.Int64().Draw(t, "nanoseconds")).In(zone)
		sent := want.Format(rapid.SampledFrom(layouts).Draw(t, "layout"))
		if rapid.Bool().Draw(t, "through a query") {
			sent = strings.ReplaceAll(sent, "+", " ")
		}
		got, _, err := Parse(sent)
		require.NoError(t, err, sent)
		require.True(t, want.Equal(got), "%s gave %v", sent, got)
	})
}

func TestMillisAlwaysHaveAForm(t *testing.T) {
	require.Equal(t, "2026-03-14T10:23:45.400Z", string(AppendMillis(nil, 1773483825400)))
	require.Equal(t, "9999-12-31T23:59:59.999Z", string(AppendMillis(nil, math.MaxUint64)))
	require.Equal(t, "1970-01-01T00:00:00.000Z", Format(time.Time{}))
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"2026-03-14T10:23:45.123Z", "20260314 1023 02", "0000-01-01T00:00:00,1-23:59", "2026-03-14"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		instant, text, err := Parse(sent)
		if err != nil {
			return
		}
		require.Regexp(t, `^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)$`, text)
		again, same, err := Parse(text)
		require.NoError(t, err)
		require.Equal(t, text, same)
		require.True(t, instant.Equal(again))
	})
}
