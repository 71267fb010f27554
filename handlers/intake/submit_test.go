package intake

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

func noHeaderKey() (string, error) { return "", nil }

func TestTheDigestFollowsTheEventAndNotItsSpelling(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringN(1, maxTextLength, -1)
		eventType, key := text.Draw(t, "type"), text.Draw(t, "key")
		at, n := time.Unix(0, rapid.Int64().Draw(t, "time")).UTC(), rapid.Uint64().Draw(t, "n")
		digest := func(eventType string, at time.Time, n uint64, indent string) [32]byte {
			body, err := json.MarshalIndent(map[string]any{"event_type": eventType, "occurred_at": at, "idempotency_key": key, "data": map[string]any{"n": n}}, "", indent)
			require.NoError(t, err)
			s, err := parseSubmission(body, noHeaderKey)
			require.NoError(t, err)
			require.Equal(t, []string{eventType, key}, []string{s.eventType, s.key})
			return s.digest()
		}
		first := digest(eventType, at, n, "")
		require.Equal(t, first, digest(eventType, at.In(time.FixedZone("", -9000)), n, "\t"))
		require.NotEqual(t, first, digest(eventType, at, n+1, ""))
		require.NotEqual(t, first, digest(eventType, at.Add(1), n, ""))
		other := text.Draw(t, "other type")
		require.Equal(t, other == eventType, first == digest(other, at, n, ""))
	})
}

func FuzzParseSubmission(f *testing.F) {
	for _, seed := range []string{``, `[`, `{"data":`, `{"event_type":"\ud800"}`, `{"event_type":"a","occurred_at":"20260314T1023Z","idempotency_key":"k","data":{"a":1,"a":2}}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		s, err := parseSubmission(body, noHeaderKey)
		if err != nil {
			require.True(t, fault.Is(err, fault.Invalid), "%v", err)
			return
		}
		require.True(t, json.Valid(s.data) && s.data[0] == '{' && s.eventType != "" && s.key != "")
	})
}
