package events

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

type wireEvent struct {
	Key     *string           `json:"key"`
	Type    string            `json:"type"`
	Data    map[string]string `json:"data"`
	Headers map[string]string `json:"headers"`
}

var wireEvents = rapid.Custom(func(t *rapid.T) wireEvent {
	return wireEvent{
		Key:     rapid.Ptr(rapid.StringN(0, maxKeyLength, -1), true).Draw(t, "key"),
		Type:    rapid.StringMatching(event.TypePattern).Draw(t, "type"),
		Data:    rapid.MapOfN(rapid.String(), rapid.String(), 0, 3).Draw(t, "data"),
		Headers: rapid.MapOfN(rapid.StringN(1, maxHeaderNameLength, -1), rapid.StringN(0, maxHeaderValueLength, -1), 0, maxHeaders).Draw(t, "headers"),
	}
})

// readBack stores events as a publish does, and writes them as a consume does.
func readBack(t require.TestingT, events []submitted) (docs [][]byte) {
	for _, r := range records(events, outcome{Partitions: event.MaxPartitions}.place(events)) {
		var w eventWriter
		a := event.Read(r.Headers)
		w.open(event.ID{}, &a)
		w.payload(r.Body, r.Headers)
		w.close(&a, 0)
		require.False(t, w.notText)
		require.LessOrEqual(t, len(w.out), fixedEventSize+len(r.Body)+maxEscapeSize*len(r.Headers), "the room that a page reserves")
		docs = append(docs, w.out)
	}
	return docs
}

func TestEventsComeBackAsTheyWereSent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := rapid.SliceOfN(wireEvents, 1, 5).Draw(t, "events")
		body, err := json.MarshalIndent(map[string]any{"events": sent}, "", rapid.SampledFrom([]string{"", "\t"}).Draw(t, "indent"))
		require.NoError(t, err)
		events, err := parseBatch(body)
		require.NoError(t, err)
		got := make([]wireEvent, len(events))
		for i, doc := range readBack(t, events) {
			require.NoError(t, json.Unmarshal(doc, &got[i]))
		}
		require.Equal(t, sent, got)
	})
}

func TestOneBadEventIsNamedAndRefusesTheBatch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := rapid.SliceOfN(wireEvents, 1, 5).Draw(t, "events")
		at := rapid.IntRange(0, len(sent)-1).Draw(t, "at")
		sent[at].Type += rapid.SampledFrom([]string{"A", " ", "é", "\n"}).Draw(t, "flaw")
		body, err := json.Marshal(map[string]any{"events": sent})
		require.NoError(t, err)
		_, err = parseBatch(body)
		problems, _ := errors.AsType[handlers.Problems](err)
		require.Len(t, problems, 1)
		require.Equal(t, "events["+string(rune('0'+at))+"].type", problems[0].Field)
	})
}

func TestRepeatedHeadersLoseNoValueAndRepeatNoName(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h segment.Headers
		values := map[string][]string{}
		for range rapid.IntRange(0, 2*maxHeaders).Draw(t, "headers") {
			stored, value := rapid.StringMatching(`:{0,3}[ab]`).Draw(t, "name"), rapid.String().Draw(t, "value")
			shown := stored
			if strings.HasPrefix(stored, "::") {
				shown = stored[1:]
			}
			h, values[shown] = segment.AddHeader(h, stored, value), append(values[shown], value)
		}
		want, before := map[string]string{}, string(h)
		for name, all := range values {
			want[name] = strings.Join(all, ", ")
		}
		w := eventWriter{out: []byte(`{"type":"a.b"`)}
		w.payload([]byte("{}"), h)
		w.raw("}")
		require.True(t, jsontext.Value(w.out).IsValid(), "a name is repeated in %s", w.out)
		var got wireEvent
		require.NoError(t, json.Unmarshal(w.out, &got))
		require.Equal(t, want, got.Headers)
		require.Equal(t, before, string(h), "the record's own bytes")
	})
}

func FuzzParseBatch(f *testing.F) {
	for _, seed := range []string{
		``, `{"events":[`, `{"events":[{"headers":{"a"`, `{"events":[{"type":"ab","data":{},"key":"\ud800","headers":{"\ud800":""}}]}`,
		"\ufeff" + `{"events":[{"type":"a\u0062","data":{"a":1e999},"key":"","timestamp":"20260314T1023Z","headers":{":key":"\u0000"}}]}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		events, err := parseBatch(body)
		if err != nil {
			require.True(t, fault.Is(err, fault.Invalid), "%v", err)
			return
		}
		require.NotEmpty(t, events)
		for _, doc := range readBack(t, events) {
			require.True(t, json.Valid(doc), "%s", doc)
		}
	})
}
