package actyx

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/query"
)

var payloads = rapid.SampledFrom([]string{`null`, `18446744073709551617`, `"\u00e9"`, `{"b": 1,"a":[ ]}`})

func TestPublishKeepsWhatWasSent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var want []query.Draft
		var events []string
		for range rapid.IntRange(0, 4).Draw(t, "events") {
			tags, payload := append([]string{}, rapid.SliceOf(rapid.String()).Draw(t, "tags")...), payloads.Draw(t, "payload")
			members := []string{`"tags":` + string(marshal(tags)), `"payload": ` + payload, `"other":{"tags":1}`}
			events = append(events, "{"+strings.Join(rapid.Permutation(members).Draw(t, "members"), ",\n")+"}")
			want = append(want, query.Draft{Tags: tags, Payload: []byte(payload)})
		}
		got, err := parsePublish([]byte(`{"data":[` + strings.Join(events, ",") + `]}`))
		require.NoError(t, err)
		require.Equal(t, want, got)
	})
}

func TestEventReadsBackAndFitsItsRoom(t *testing.T) {
	type key struct {
		Lamport, Offset uint64
		Stream          string
	}
	type shown struct {
		key
		Type, AppID                 string
		Timestamp, FromTime, ToTime uint64
		FromKey, ToKey              key
		Tags                        []string
		Payload                     json.RawMessage
		CaughtUp                    bool
	}
	numbers := rapid.OneOf(rapid.Just(uint64(math.MaxUint64)), rapid.Uint64())
	rapid.Check(t, func(t *rapid.T) {
		draw := func() (key, query.Key) {
			k := key{numbers.Draw(t, "lamport"), numbers.Draw(t, "offset"), rapid.String().Draw(t, "stream")}
			return k, query.Key{Lamport: k.Lamport, Stream: k.Stream, Offset: k.Offset}
		}
		want := shown{
			Type: "event", AppID: rapid.String().Draw(t, "app"), Timestamp: numbers.Draw(t, "time"), CaughtUp: rapid.Bool().Draw(t, "caught up"),
			Tags: append([]string{}, rapid.SliceOf(rapid.String()).Draw(t, "tags")...), Payload: []byte(payloads.Draw(t, "payload")),
		}
		e := &query.Event{Time: want.Timestamp, App: []byte(want.AppID), Payload: want.Payload, CaughtUp: want.CaughtUp}
		want.key, e.Key = draw()
		for _, tag := range want.Tags {
			e.Tags = append(e.Tags, []byte(tag))
		}
		if rapid.Bool().Draw(t, "aggregate") {
			want.Type, want.FromTime, want.ToTime = "antiEvent", numbers.Draw(t, "from"), numbers.Draw(t, "to")
			e.Retracts, e.Span = true, &query.Span{FromTime: want.FromTime, ToTime: want.ToTime}
			want.FromKey, e.Span.From = draw()
			want.ToKey, e.Span.To = draw()
		}
		line := appendEvent(nil, e, true)
		var got shown
		require.NoError(t, json.Unmarshal(line, &got))
		require.Equal(t, want, got)
		require.NotContains(t, string(line), "\n")
		require.LessOrEqual(t, len(line), eventSize(e))
	})
}

func TestStartOfAMessageNeverGivesAWrongID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id, payload := rapid.Uint64().Draw(t, "id"), payloads.Draw(t, "payload")
		members := []string{`"type":"request"`, fmt.Sprint(`"requestId":`, id), `"serviceId":"query"`, `"payload":` + payload}
		message := []byte("{" + strings.Join(rapid.Permutation(members).Draw(t, "members"), ",") + "}")
		e, err := parseEnvelope(message)
		require.NoError(t, err)
		require.Equal(t, envelope{id: id, hasID: true, service: "query", payload: []byte(payload)}, e)
		if e := parseEnvelopeHead(message[:rapid.IntRange(0, len(message)).Draw(t, "cut")]); e.hasID {
			require.Equal(t, id, e.id)
		}
	})
}

func TestUnreadablePayloadLeavesTheID(t *testing.T) {
	for _, payload := range []string{strings.Repeat("[", 600) + strings.Repeat("]", 600), "[\"\xff\",1]", "{"} {
		e, err := parseEnvelope([]byte(`{"type":"request","requestId":12,"payload":` + payload + "}"))
		require.Error(t, err)
		require.Equal(t, uint64(12), e.id)
	}
}

func TestAccept(t *testing.T) {
	for accept, ok := range map[string]bool{
		"": true, "*/*": true, "Application/X-NDJSON": true, "text/html, application/*;q=0.2": true,
		"application/json": false, "text/*": false, "application/x-ndjson;q=0": false, ";": false,
	} {
		require.Equal(t, ok, checkAccept(&http.Request{Header: http.Header{"Accept": {accept}}}, ndjson) == nil, accept)
	}
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"data":[{"tags":["a"],"payload":{"b":1}}]}`))
	f.Add([]byte(`{"query":"FROM 'a'","order":"asc","session":"","lowerBound":{"a-1":-1}}`))
	f.Add([]byte(`{"type":"request","requestId":1,"serviceId":"offsets","payload":null}`))
	f.Add([]byte(`{"appId":"com.example.app","displayName":"","version":"1"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		drafts, badPublish := parsePublish(body)
		_, badRead := parseRead(once, body)
		_, badEnvelope := parseEnvelope(body)
		_, badManifest := parseManifest(body)
		for _, err := range []error{badPublish, badRead, badEnvelope, badManifest} {
			require.False(t, fault.Is(err, fault.Internal), "%v", err)
		}
		for _, d := range drafts {
			require.True(t, badPublish != nil || json.Valid(d.Payload))
		}
	})
}
