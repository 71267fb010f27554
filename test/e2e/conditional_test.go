package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestConditionalAndRepeatedAppends(t *testing.T) {
	twoClients{
		"if-match-race":   testIfMatchRace,
		"if-match-forms":  testIfMatchForms,
		"idempotency-key": testDurableIdempotencyKey,
		"repeat-first":    testRepeatComesBeforeOtherRules,
		"condition-first": testConditionComesBeforeSchemas,
		"repeated-fork":   testRepeatedFork,
	}.run(t)
}

func jsonWith(headers ...string) []string { return slices.Concat(asJSON, headers) }

func testIfMatchRace(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "race")
	tail := s.offsetAfter(t, a, "0")
	for range 10 {
		var answers []<-chan testenv.Response
		for _, c := range []testenv.Client{a, b, a, b} {
			answers = append(answers, inBackground(t, c, http.MethodPost, s.path(), "1", jsonWith("If-Match", `"`+tail+`"`)...))
		}
		statuses, tails := map[int]int{}, map[string]bool{}
		for _, answer := range answers {
			resp := testenv.Receive(t, "an answer", answer)
			tail = resp.Header.Get("Stream-Next-Offset")
			statuses[resp.Status]++
			tails[tail] = true
		}
		require.Equal(t, map[int]int{http.StatusNoContent: 1, http.StatusPreconditionFailed: 3}, statuses)
		require.Len(t, tails, 1)
	}
	require.Len(t, s.readAll(t, b), 11)
}

func testIfMatchForms(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "forms")
	send := func(status int, match string, more ...string) testenv.Response {
		t.Helper()
		return b.Do(t, http.MethodPost, s.path(), "1", jsonWith(append(more, "If-Match", match)...)...).Require(t, status)
	}
	send(http.StatusNoContent, `"-1"`)
	send(http.StatusNoContent, `"`+offset(1)+`"`)
	send(http.StatusNoContent, offset(2))
	send(http.StatusNoContent, `"`+offset(0)+`", "`+offset(3)+`"`)
	send(http.StatusNoContent, "*")
	etag := a.Do(t, http.MethodGet, s.path(), "").Header.Get("ETag")
	send(http.StatusNoContent, etag)
	for _, match := range []string{etag, `"nonsense"`, `""`, offset(7), offsetPrefix + "9999999999999999", offset(0) + "," + offset(1)} {
		requireNextOffset(t, 6, send(http.StatusPreconditionFailed, match))
	}
	// A repeat is not held to a tail that it has moved itself.
	send(http.StatusOK, offset(6), asProducer("p", 0)...)
	send(http.StatusNoContent, offset(6), asProducer("p", 0)...)
	send(http.StatusPreconditionFailed, offset(6), asProducer("p", 1)...)
	send(http.StatusOK, offset(7), asProducer("p", 1)...)

	a.Do(t, http.MethodPut, s.path(), "", jsonWith("If-None-Match", "*")...).Require(t, http.StatusPreconditionFailed)
	refused := a.Do(t, http.MethodPost, s.path(), "", "Stream-Closed", "true", "If-Match", offset(7)).Require(t, http.StatusPreconditionFailed)
	require.Empty(t, refused.Header.Get("Stream-Closed"))
	requireNextOffset(t, 8, a.Do(t, http.MethodDelete, s.path(), "", "If-Match", offset(7)).Require(t, http.StatusPreconditionFailed))
	a.Do(t, http.MethodDelete, s.path(), "", "If-Match", offset(8)).Require(t, http.StatusNoContent)
	a.Do(t, http.MethodPut, s.path(), "", jsonWith("If-None-Match", "*")...).Require(t, http.StatusCreated)
}

func testDurableIdempotencyKey(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "keyed")
	first := a.Do(t, http.MethodPost, s.path(), `[{"a":1,"b":2},3]`, jsonWith("Idempotency-Key", "k")...).Require(t, http.StatusNoContent)
	require.Empty(t, first.Header.Get("Idempotent-Replayed"))
	s.append(t, a, "4")
	b.Do(t, http.MethodPost, s.path(), "5", jsonWith("Idempotency-Key", "k")...).Require(t, http.StatusConflict)
	b.Do(t, http.MethodPost, s.path(), "5", jsonWith("Idempotency-Key", `""`)...).Require(t, http.StatusBadRequest)
	for seq := range 2 { // the producer headers decide
		b.Do(t, http.MethodPost, s.path(), "5", append(asProducer("p", seq), "Idempotency-Key", "k")...).Require(t, http.StatusOK)
	}
	for range 2 {
		closing := a.Do(t, http.MethodPost, s.path(), "6", jsonWith("Idempotency-Key", "last", "Stream-Closed", "true")...).Require(t, http.StatusNoContent)
		require.Equal(t, "true", closing.Header.Get("Stream-Closed"))
	}
	for _, key := range [][]string{{"Idempotency-Key", `"k"`}, {"X-Idempotency-Key", "k"}} {
		again := b.Do(t, http.MethodPost, s.path(), `[{"b": 2, "a": 1}, 3]`, jsonWith(key...)...).Require(t, http.StatusNoContent)
		require.Equal(t, first.Header.Get("Stream-Next-Offset"), again.Header.Get("Stream-Next-Offset"))
		require.Equal(t, "true", again.Header.Get("Idempotent-Replayed"))
	}
	require.Equal(t, []string{`{"a":1,"b":2}`, "3", "4", "5", "5", "6"}, s.readAll(t, b))

	events := newEventStream(t, a)
	for _, c := range []testenv.Client{a, b} {
		events.post(t, c, eventBatch(withTotal("1")), "Idempotency-Key", "k").Require(t, http.StatusAccepted)
	}
	require.Len(t, events.consume(t, b, "").Events, 1)
}

func testRepeatComesBeforeOtherRules(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "changing")
	protections := [][]string{append(asProducer("p", 0), "Stream-Seq", "a"), jsonWith("Idempotency-Key", "k", "Stream-Seq", "b")}
	for _, headers := range protections {
		require.Less(t, a.Do(t, http.MethodPost, s.path(), "[1,2]", headers...).Status, http.StatusMultipleChoices)
	}
	repeat := func(c testenv.Client) {
		t.Helper()
		for _, headers := range protections {
			c.Do(t, http.MethodPost, s.path(), "[1,2]", headers...).Require(t, http.StatusNoContent)
		}
	}
	key := issueKey(t, a, `"permissions":["stream:publish"]`)
	b.Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, `{"publish":{"events_per_minute":1}}`).Require(t, http.StatusOK)
	repeat(b.WithKey(key.Key))

	a.Do(t, http.MethodPut, eventStream(s).schema("record"), `{"type":"object"}`)
	a.Do(t, http.MethodPatch, eventStream(s).path(), `{"schema_enforcement":true}`).Require(t, http.StatusOK)
	b.Do(t, http.MethodPost, s.path(), "[1,2]", asProducer("p", 1)...).Require(t, http.StatusBadRequest)
	repeat(b)

	a.Do(t, http.MethodPost, "/v1/streams/changing/records", `{"records":[{"headers":[["","fence"]],"body":"mine"}]}`, asJSON...).Require(t, http.StatusOK)
	repeat(b)
	a.Do(t, http.MethodPost, "/v1/streams/changing/records", `{"records":[{"headers":[["","fence"]],"body":""}]}`, asJSON...).Require(t, http.StatusOK)
	a.Do(t, http.MethodPost, s.path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	repeat(b)
	require.Equal(t, "[1,2,1,2]", b.Do(t, http.MethodGet, s.path(), "").Body)
}

// A writer that repeats a conditional append learns from the refusal that it may be in, which a 400 would deny.
func testConditionComesBeforeSchemas(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "conditions")
	send := func(c testenv.Client, at int, seq string) (statuses []int) {
		return []int{
			c.Do(t, http.MethodPost, s.path(), "1", jsonWith("If-Match", offset(at))...).Status,
			c.Do(t, http.MethodPost, s.path(), "1", jsonWith("Stream-Seq", seq)...).Status,
			c.Do(t, http.MethodPost, "/v1/streams/conditions/records", fmt.Sprintf(`{"records":[{"body":"1"}],"match_seq_num":%d}`, at), asJSON...).Status,
		}
	}
	require.Equal(t, []int{http.StatusNoContent, http.StatusNoContent, http.StatusPreconditionFailed}, send(a, 0, "a"))
	a.Do(t, http.MethodPut, eventStream(s).schema("record"), `{"type":"object"}`)
	a.Do(t, http.MethodPatch, eventStream(s).path(), `{"schema_enforcement":true}`).Require(t, http.StatusOK)
	require.Equal(t, []int{http.StatusPreconditionFailed, http.StatusConflict, http.StatusPreconditionFailed}, send(b, 0, "a"))
	for _, status := range send(b, 2, "b") {
		require.Contains(t, []int{http.StatusBadRequest, http.StatusUnprocessableEntity}, status)
	}
	b.Do(t, http.MethodPost, s.path(), "{}", jsonWith("Stream-Seq", "b")...).Require(t, http.StatusNoContent)
}

func testRepeatedFork(t *testing.T, a, b testenv.Client) {
	source := createStream(t, a, "forked")
	headers := jsonWith("Stream-Forked-From", source.path(), "Stream-Fork-Offset", source.offsetAfter(t, a, "1"))
	a.Do(t, http.MethodPut, "/v1/stream/its-fork", "", headers...).Require(t, http.StatusCreated)
	a.Do(t, http.MethodDelete, source.path(), "").Require(t, http.StatusNoContent)
	b.Do(t, http.MethodPut, "/v1/stream/its-fork", "", headers...).Require(t, http.StatusOK)
	b.Do(t, http.MethodPut, "/v1/stream/another-fork", "", headers...).Require(t, http.StatusConflict)
}
