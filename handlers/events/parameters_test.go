package events

import (
	"fmt"
	"net/url"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/state"
)

func TestACursorIsValidForSevenDays(t *testing.T) {
	ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
	require.NoError(t, err)
	defer ix.Close()
	s := &server{Services: Services{Sealer: seal.New(state.New(ix, 1<<20, time.Minute))}}
	rapid.Check(t, func(t *rapid.T) {
		want := cursor{rapid.Uint64().Draw(t, "stream"), rapid.Uint64().Draw(t, "next"), rapid.Int64Range(0, 1<<33).Draw(t, "issued")}
		issued := time.Unix(want.Issued, rapid.Int64Range(0, 999_999_999).Draw(t, "nanoseconds"))
		token, err := s.sealCursor(want.Stream, want.Next, issued)
		require.NoError(t, err)
		got, err := s.openCursor(token, issued.Add(7*24*time.Hour))
		require.NoError(t, err)
		require.Equal(t, want, got)
		millis := rapid.Uint64().Draw(t, "not before")
		sealed, notBefore, err := cutNotBefore(withNotBefore(token, millis))
		require.Equal(t, []any{token, millis, nil}, []any{sealed, notBefore, err})
		_, err = s.openCursor(token, issued.Add(7*24*time.Hour+time.Second))
		require.ErrorContains(t, err, "has expired")
	})
}

func TestNumbersAreTakenExactlyWithinTheirRanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit, wait := rapid.IntRange(-2, 1002).Draw(t, "limit"), rapid.IntRange(-2, 30_002).Draw(t, "wait")
		p := parameters{Values: url.Values{"limit": {fmt.Sprint(limit)}, "wait_timeout_ms": {fmt.Sprint(wait)}}}
		q := p.consumption()
		require.Equal(t, 1 <= limit && limit <= 1000 && 0 <= wait && wait <= 30_000, p.problems == nil)
		if p.problems == nil {
			require.Equal(t, consumption{limit: limit, wait: time.Duration(wait) * time.Millisecond}, q)
		}
	})
}

func FuzzConsumption(f *testing.F) {
	for _, seed := range []string{"", "limit=1000&partition_id=255&event_type=a,+b&event_type=c", "start_timestamp=0000-01-01T00:00:00+01:00", "cursor=a&start_sequence=1", "cursor=.1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, query string) {
		values, _ := url.ParseQuery(query)
		p := parameters{Values: values}
		if q := p.consumption(); p.problems == nil {
			require.True(t, 1 <= q.limit && q.limit <= maxLimit && 0 <= q.wait && q.wait <= 30*time.Second && len(q.types) <= maxFilterTypes)
			require.True(t, q.partition == nil || *q.partition < event.MaxPartitions)
			hasPlace := q.cursor != "" && (q.cursor != noBatch || !p.Has("consumer_group"))
			require.False(t, q.startSeq != nil && q.startTime != nil || hasPlace && (q.startSeq != nil || q.startTime != nil))
			if token, _, err := cutNotBefore(q.cursor); err == nil {
				require.Equal(t, q.cursor == "", token == "")
			}
		}
	})
}
