package s2

import (
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

func TestAnEventIDResumesWhereItWasMade(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		number := func(name string) uint64 { return rapid.Uint64().Draw(t, name) }
		id := eventID{number("next"), amount{number("count"), number("bytes")}, rapid.Int64Min(0).Draw(t, "idle since")}
		text := string(id.appendTo(nil, rapid.SampledFrom([]dialect{contractDialect, sdkDialect}).Draw(t, "dialect")))
		parsed, err := parseEventID(text)
		require.NoError(t, err)
		require.Equal(t, id, parsed)

		count := number("limit")
		q := readRequest{from: fromTailOffset, clamp: true, left: bounds{count: new(count)}}
		require.NoError(t, q.resume(text))
		left := bounds{count: new(count - min(count, id.delivered.count))}
		require.Equal(t, readRequest{from: fromSeqNum, at: id.next, left: left, resumed: true, delivered: id.delivered}, q)
	})
}

func FuzzReadRequest(f *testing.F) {
	f.Add("seq_num=0&count=0&wait=4294967295", "1:2:3")
	f.Add("wait=9", "1:2:3@9223372036854775807")
	f.Add("timestamp=5&until=5&clamp=x", "-1,0,0")
	f.Add("tail_offset=18446744073709551616", "18446744073709551615:18446744073709551615:")
	f.Fuzz(func(t *testing.T, rawQuery, id string) {
		query, _ := url.ParseQuery(rawQuery)
		q, err := parseReadRequest(query)
		if err == nil {
			err = q.resume(id)
		}
		if err != nil {
			require.True(t, fault.Is(err, fault.Invalid), "%v", err)
			return
		}
		require.Equal(t, query.Has("count"), q.left.count != nil)
		require.True(t, q.wait == nil || *q.wait >= 0)
		require.False(t, q.idleSince.After(time.Now()))
	})
}
