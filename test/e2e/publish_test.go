package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestPublish(t *testing.T) {
	twoClients{
		"fields":      testEventFields,
		"partitions":  testPartitioning,
		"limits":      testEventLimits,
		"refusals":    testPublishRefusals,
		"forms":       testAcceptedForms,
		"idempotency": testIdempotency,
		"fifty":       testFiftyWithOneKey,
		"one-log":     testOneLog,
	}.run(t)
}

func testEventFields(t *testing.T, a, b testenv.Client) {
	const data = `{"z": 123456789012345678901234567890.10, "a":[1e999999999,"\u00e9<"]}`
	s := newEventStream(t, a)
	resp := s.post(t, b, eventBatch(
		`{"key":"user-42981","type":"user.page_view","data":`+data+`,"headers":{"X-Source":"w\"eb",":type":"é"},"timestamp":"2026-03-14T10:23:45.123+02:00"}`,
		`{"key":"user-42981","type":"user.click","data":{},"headers":null,"timestamp":null}`), "X-Request-Priority", "high")
	accepted := bodyAs[shownPage](t, resp, http.StatusAccepted).Events
	first := fmt.Sprintf(`"event_id":%q,"sequence_number":0,"partition_id":2,"key":"user-42981","type":"user.page_view",
		"timestamp_client":"2026-03-14T10:23:45.123+02:00","timestamp_server":%q`, accepted[0].ID, accepted[0].ServerTime)
	second := fmt.Sprintf(`"event_id":%q,"sequence_number":1,"partition_id":2,"key":"user-42981","type":"user.click",
		"timestamp_client":null,"timestamp_server":%q`, accepted[1].ID, accepted[1].ServerTime)
	require.JSONEq(t, fmt.Sprintf(`{"status":"accepted","stream_id":"fields","events_accepted":2,"events":[{%s},{%s}],
		"rate_limit":{"remaining":%s,"limit":%s,"reset_at":%q}}`, first, second,
		resp.Header.Get("X-RateLimit-Remaining"), resp.Header.Get("X-RateLimit-Limit"), resp.Header.Get("X-RateLimit-Reset")), resp.Body)
	require.NotEqual(t, accepted[0].ID, accepted[1].ID)
	stamped, err := time.Parse("2006-01-02T15:04:05.000Z", accepted[0].ServerTime)
	require.NoError(t, err)
	require.WithinDuration(t, time.Now(), stamped, testenv.Patience)

	resp = s.get(t, a, "")
	require.JSONEq(t, fmt.Sprintf(`{"stream_id":"fields","events":[{%s,"data":"as sent","headers":{"X-Source":"w\"eb",":type":"é"}},{%s,"data":{},"headers":{}}],
		"pagination":{"next_cursor":%q,"has_more":false,"count":2}}`, first, second, bodyAs[shownPage](t, resp, http.StatusOK).Pagination.Next),
		strings.Replace(resp.Body, data, `"as sent"`, 1))
}

func testPartitioning(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, `"partitions":4`)
	var dealt []int
	for _, n := range []int{1, 1, 3, 3} {
		for _, e := range s.publish(t, a, slices.Repeat([]string{plainEvent}, n)...) {
			require.Nil(t, e.Key)
			dealt = append(dealt, e.Partition)
		}
	}
	for i := range dealt {
		require.Equal(t, (dealt[0]+i)%4, dealt[i])
	}

	var keyed []string
	for i := range 500 {
		keyed = append(keyed, fmt.Sprintf(`{"key":"k%d","type":"a.b","data":{}}`, i))
	}
	before, again := s.publish(t, a, keyed...), s.publish(t, b, keyed...)
	a.Do(t, http.MethodPatch, s.path(), `{"partitions":5}`).Require(t, http.StatusOK)
	moved := 0
	for i, after := range s.publish(t, b, keyed...) {
		require.Equal(t, before[i].Partition, again[i].Partition)
		if after.Partition != before[i].Partition {
			require.Equal(t, 4, after.Partition)
			moved++
		}
	}
	require.InDelta(t, 100, moved, 30)
}

func testEventLimits(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	with := func(member string) string { return eventBatch(`{"type":"a.b","data":{},` + member + `}`) }
	wide := func(n int) string { return strings.Repeat("𝄞", n) } // four bytes each
	stored := 0
	for _, limit := range []struct {
		field string
		most  int
		body  func(n int) string
	}{
		{"events", 1000, func(n int) string { return eventBatch(slices.Repeat([]string{plainEvent}, n)...) }},
		{"events[0].key", 256, func(n int) string { return with(`"key":"` + wide(n) + `"`) }},
		{"events[0].key", 256, func(n int) string { return with(`"key":"` + strings.Repeat(`\ud834\udd1e`, n) + `"`) }},
		{"events[0].type", 128, func(n int) string { return eventBatch(`{"data":{},"type":"` + strings.Repeat("a", n) + `"}`) }},
		{"events[0].data", mib, func(n int) string {
			return eventBatch(`{"type":"a.b","data":{"a":` + jsonString(n-len(`{"a":}`)) + `}}`)
		}},
		{"events[0].headers", 64, func(n int) string { return with(`"headers":{"` + wide(n) + `":""}`) }},
		{"events[0].headers.h", 256, func(n int) string { return with(`"headers":{"h":"` + wide(n) + `"}`) }},
		{"events[0].headers", 20, func(n int) string {
			var pairs []string
			for i := range n {
				pairs = append(pairs, fmt.Sprintf(`"h%d":""`, i))
			}
			return with(`"headers":{` + strings.Join(pairs, ",") + `}`)
		}},
	} {
		accepted := bodyAs[shownPage](t, s.post(t, a, limit.body(limit.most)), http.StatusAccepted).Events
		require.Equal(t, stored, accepted[0].Seq)
		stored += len(accepted)
		requireBadFields(t, s.post(t, b, limit.body(limit.most+1)), limit.field)
	}
	s.post(t, a, eventBatch(plainEvent), "X-Idempotency-Key", wide(128)).Require(t, http.StatusAccepted)
	requireBadFields(t, s.post(t, a, eventBatch(plainEvent), "X-Idempotency-Key", wide(129)), "X-Idempotency-Key")
}

func gzipOf(t *testing.T, text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := w.Write([]byte(text))
	require.NoError(t, err)
	require.NoError(t, w.Close())
	return packed.String()
}

func zstdOf(text string) string { return string(zstd.EncodeTo(nil, []byte(text))) }

func testPublishRefusals(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	resp := s.post(t, a, eventBatch(plainEvent, `{"type":"User.PageView","data":[]}`, `{}`, `7`,
		`{"type":1,"data":null,"key":1,"timestamp":"2026-03-14T10:23:45","headers":{"a":1,"b":"","b":""}}`, `{"type":"a.b","data":{},"headers":[]}`))
	requireBadFields(t, resp, "events[1].type", "events[1].data", "events[2].type", "events[2].data", "events[3]",
		"events[4].headers.a", "events[4].headers.b", "events[4].key", "events[4].type", "events[4].timestamp", "events[4].data", "events[5].headers")
	require.Contains(t, resp.Body, "Use 'user.page_view' instead of 'User.PageView'.")
	require.Contains(t, resp.Body, "has no time zone")

	for body, cause := range map[string]string{
		``: "no value", `{"events":[` + plainEvent: "invalid JSON", eventBatch(plainEvent) + "x": "more follows",
		`[]`: "must be a JSON object", `{}`: "at least one event", eventBatch(): "at least one event", `{"events":{}}`: "must be an array",
		eventBatch(`{"type":"a.b","data":{"a":"` + "\xe9" + `"}}`):                                            "invalid UTF-8",
		eventBatch(`{"type":"a.b","data":{"a":` + strings.Repeat("[", 600) + strings.Repeat("]", 600) + `}}`): "512 levels",
	} {
		resp := s.post(t, b, body)
		require.Len(t, requireStructured(t, resp, http.StatusBadRequest, "VALIDATION_FAILED"), 1)
		require.Contains(t, resp.Body, cause)
	}
	good := eventBatch(plainEvent)
	for _, contentType := range []string{"", "text/plain", "application/json; charset=latin1"} {
		requireBadFields(t, s.post(t, a, good, "Content-Type", contentType), "Content-Type")
	}
	requireBadFields(t, s.post(t, a, good, "X-Request-Priority", "urgent"), "X-Request-Priority")
	requireBadFields(t, s.post(t, a, good, "Content-Encoding", "gzip"), "request")
	padded := good + strings.Repeat(" ", 16*mib)
	requireStructured(t, s.post(t, a, gzipOf(t, padded), "Content-Encoding", "gzip"), http.StatusRequestEntityTooLarge, "PAYLOAD_TOO_LARGE")
	requireStructured(t, s.post(t, a, zstdOf(padded), "Content-Encoding", "zstd"), http.StatusRequestEntityTooLarge, "PAYLOAD_TOO_LARGE")
	requireStructured(t, a.Do(t, http.MethodPut, s.events(), ""), http.StatusMethodNotAllowed, "METHOD_NOT_ALLOWED")
	for _, missing := range []eventStream{"typo", "a3f1b2c4-d5e6-7890-abcd-ef1234567890"} {
		requireStructured(t, missing.post(t, a, good), http.StatusNotFound, "STREAM_NOT_FOUND")
		requireStructured(t, missing.get(t, b, ""), http.StatusNotFound, "STREAM_NOT_FOUND")
	}
	require.Empty(t, s.consume(t, b, "").Events)

	reference := a.WithKey("").Do(t, http.MethodGet, "/docs/errors", "").Require(t, http.StatusOK)
	require.Contains(t, reference.Body, `id="VALIDATION_FAILED"`)
}

// sentForms are the ways in which clients really send one body. Each is the body, then headers.
func sentForms(t *testing.T, body string) [][]string {
	return [][]string{
		{"\ufeff" + body + "\r\n"},
		{body, "Content-Type", "Application/JSON; charset=UTF-8"},
		{gzipOf(t, body), "Content-Encoding", "gzip"},
		{zstdOf(body), "Content-Encoding", "zstd"},
		{body, "Authorization", "bEARER " + testenv.AdminKey},
	}
}

func testAcceptedForms(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	for i, form := range sentForms(t, eventBatch(`{"type":"a.b","data":{"é":1},"timestamp":"2026-03-14 10:23:45,5+0530"}`)) {
		s.post(t, a, form[0], form[1:]...).Require(t, http.StatusAccepted)
		e := s.consume(t, b, fmt.Sprint("start_sequence=", i)).Events[0]
		require.Equal(t, `{"é":1}`, string(e.Data))
		require.Equal(t, "2026-03-14T10:23:45.5+05:30", *e.ClientTime)
	}
}

func testIdempotency(t *testing.T, a, b testenv.Client) {
	s, key := newEventStream(t, a), []string{"X-Idempotency-Key", "once"}
	requireBadFields(t, s.post(t, a, eventBatch(), key...), "events") // a refusal does not use the key up
	body := eventBatch(plainEvent, `{"key":"a","type":"a.b","data":{"n":9007199254740992}}`)
	first := s.post(t, a, body, key...).Require(t, http.StatusAccepted)
	require.Empty(t, first.Header.Get("Idempotent-Replayed"))
	s.publish(t, b, plainEvent)
	a.Do(t, http.MethodPatch, s.path(), `{"partitions":256,"schema_enforcement":true}`).Require(t, http.StatusOK)

	for _, same := range []string{body, eventBatch(plainEvent, ` { "data": {"n": 9007199254740992}, "type": "a.b", "key": "a" }`)} {
		repeat := s.post(t, b, same, key...).Require(t, http.StatusAccepted)
		require.Equal(t, first.Body, repeat.Body)
		require.Equal(t, "true", repeat.Header.Get("Idempotent-Replayed"))
	}
	requireStructured(t, s.post(t, b, strings.Replace(body, "992", "993", 1), key...), http.StatusConflict, "IDEMPOTENCY_CONFLICT")
	require.Len(t, s.consume(t, a, "").Events, 3)

	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	newEventStream(t, a).post(t, b, eventBatch(plainEvent), key...).Require(t, http.StatusAccepted)
}

func testFiftyWithOneKey(t *testing.T, a, b testenv.Client) {
	s, body := newEventStream(t, a), eventBatch(plainEvent, plainEvent, `{"key":"k","type":"c.d","data":{}}`)
	var answers []<-chan testenv.Response
	for _, c := range slices.Repeat([]testenv.Client{a, b}, 25) {
		answers = append(answers, inBackground(t, c, http.MethodPost, s.events(), body, append(asJSON, "X-Idempotency-Key", "k")...))
	}
	originals, bodies := 0, map[string]bool{}
	var accepted []shownEvent
	for _, answer := range answers {
		resp := testenv.Receive(t, "an answer", answer)
		accepted, bodies[resp.Body] = bodyAs[shownPage](t, resp, http.StatusAccepted).Events, true
		if resp.Header.Get("Idempotent-Replayed") == "" {
			originals++
		}
	}
	require.Len(t, bodies, 1)
	require.Equal(t, 1, originals)
	stored := s.consume(t, b, "").Events
	for i := range stored {
		stored[i].Data, stored[i].Headers = nil, nil
	}
	require.Equal(t, accepted, stored)
}

func testOneLog(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	s.publish(t, a, `{"key":"k","type":"a.b","data":{"n": 12345678901234567890}}`)
	stream(s).append(t, b, `[{"b":2},"text"]`)
	require.Equal(t, []string{`{"n": 12345678901234567890}`, `{"b":2}`, `"text"`}, stream(s).readAll(t, b))
	records := s.consume(t, a, "event_type=record&partition_id=0")
	require.Equal(t, []int{1, 2}, records.seqs())
	e := records.Events[1]
	require.Equal(t, shownEvent{ID: e.ID, Seq: 2, Type: "record", Data: []byte(`"text"`), Headers: map[string]string{}, ServerTime: e.ServerTime}, e)

	a.Do(t, http.MethodPost, stream(s).path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	requireStructured(t, s.post(t, b, eventBatch(plainEvent)), http.StatusConflict, "STREAM_CLOSED")
	require.Empty(t, s.consume(t, b, "start_sequence=3&wait_timeout_ms=30000").Events)

	text := eventStream("one-log-text")
	a.Do(t, http.MethodPut, stream(text).path(), "1", "Content-Type", "text/plain").Require(t, http.StatusCreated)
	a.Do(t, http.MethodPost, stream(text).path(), "not JSON", "Content-Type", "text/plain").Require(t, http.StatusNoContent)
	page := text.consume(t, b, "")
	require.Equal(t, []int{0}, page.seqs())
	require.True(t, page.Pagination.HasMore)
	requireStructured(t, text.get(t, b, "cursor="+page.Pagination.Next), http.StatusConflict, "RECORD_NOT_REPRESENTABLE")
}
