package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestConsume(t *testing.T) {
	twoClients{
		"paging":     testPaging,
		"page-bytes": testPageBytes,
		"filters":    testFilters,
		"sparse":     testSparseFilter,
		"times":      testStartTimestamp,
		"waiting":    testWaiting,
		"refusals":   testConsumeRefusals,
		"repeated":   testRepeatedHeaders,
	}.run(t)
}

func testPaging(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	start := s.consume(t, a, "").Pagination
	require.False(t, start.HasMore)
	s.publish(t, a, slices.Repeat([]string{plainEvent}, 1000)...)
	s.publish(t, b, slices.Repeat([]string{plainEvent}, 200)...)
	require.Len(t, s.consume(t, b, "").Events, 100)
	require.Len(t, s.consume(t, b, "limit=1000").Events, 1000)
	require.Equal(t, []int{999}, s.consume(t, b, "start_sequence=999&limit=1").seqs())
	require.Empty(t, s.consume(t, b, "start_sequence=5000").Events)

	cursor := start.Next
	for i, c := range []testenv.Client{b, a, b} {
		page := s.consume(t, c, "limit=400&cursor="+cursor)
		require.Equal(t, []int{400 * i, 400*i + 399}, []int{page.Events[0].Seq, page.Events[399].Seq})
		require.Equal(t, i < 2, page.Pagination.HasMore, "the last page is full, and there is no more")
		cursor = page.Pagination.Next
	}
	s.publish(t, a, plainEvent)
	require.Equal(t, []int{1200}, s.consume(t, a, "cursor="+cursor).seqs())
}

func testPageBytes(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	s.publish(t, a, slices.Repeat([]string{`{"type":"a.b","data":{"a":` + jsonString(mib-10) + `}}`}, 5)...)
	page := s.consume(t, b, "")
	require.Equal(t, []int{0, 1, 2, 3}, page.seqs())
	require.True(t, page.Pagination.HasMore)
	require.Equal(t, []int{4}, s.consume(t, a, "cursor="+page.Pagination.Next).seqs())
}

func testFilters(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, `"partitions":3`)
	var events []string
	for i := range 60 {
		events = append(events, fmt.Sprintf(`{"key":"k%d","type":"t.%d","data":{}}`, i%23, i%4))
	}
	all := s.publish(t, a, events...)
	for query, matches := range map[string]func(shownEvent) bool{
		"partition_id=1":                func(e shownEvent) bool { return e.Partition == 1 },
		"event_type=t.0":                func(e shownEvent) bool { return e.Type == "t.0" },
		"event_type=t.1,+t.2,t.9":       func(e shownEvent) bool { return e.Type == "t.1" || e.Type == "t.2" },
		"event_type=t.3&partition_id=0": func(e shownEvent) bool { return e.Type == "t.3" && e.Partition == 0 },
	} {
		var want, got []int
		for _, e := range all {
			if matches(e) {
				want = append(want, e.Seq)
			}
		}
		for cursor, more := "", true; more; {
			page := s.consume(t, b, query+"&limit=4&cursor="+cursor)
			got, cursor, more = append(got, page.seqs()...), page.Pagination.Next, page.Pagination.HasMore
		}
		require.NotEmpty(t, want, query)
		require.Equal(t, want, got, query)
	}
}

func testSparseFilter(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	for range 3 {
		stream(s).append(t, a, "["+strings.Repeat("0,", 99_999)+"0]")
	}
	s.publish(t, a, plainEvent)
	page := s.consume(t, b, "event_type=a.b")
	require.Empty(t, page.Events)
	require.True(t, page.Pagination.HasMore)
	page = s.consume(t, a, "event_type=a.b&cursor="+page.Pagination.Next)
	require.Equal(t, []int{300_000}, page.seqs())
	require.False(t, page.Pagination.HasMore)
}

func testStartTimestamp(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	var at time.Time
	for range 3 { // the client's time plays no part
		testenv.WaitFor(t, "the next millisecond", func() bool { return time.Since(at) > time.Millisecond })
		stamped, err := time.Parse(time.RFC3339, s.publish(t, a, `{"type":"a.b","data":{},"timestamp":"2001-01-01T00:00:00Z"}`)[0].ServerTime)
		require.NoError(t, err)
		at = stamped
	}
	from := func(at time.Time) []int {
		return s.consume(t, b, "start_timestamp="+at.Format(time.RFC3339Nano)).seqs()
	}
	require.Equal(t, []int{2}, from(at))
	require.Equal(t, []int{2}, from(at.In(time.FixedZone("", 2*60*60))), "an unescaped + arrives as a space")
	require.Empty(t, from(at.Add(time.Microsecond)))
	require.Equal(t, []int{0, 1, 2}, from(time.Time{}))
}

// publishUntil publishes over and over, so that some events come while the consume waits.
func publishUntil(t *testing.T, c testenv.Client, s eventStream, event string, answer <-chan testenv.Response) shownPage {
	testenv.WaitFor(t, "the consume to end", func() bool {
		s.publish(t, c, event)
		return len(answer) > 0
	})
	return bodyAs[shownPage](t, <-answer, http.StatusOK)
}

func testWaiting(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	wait := func(query string) <-chan testenv.Response {
		return inBackground(t, b, http.MethodGet, s.events()+"?"+query, "")
	}
	wanted := wait("event_type=c.d&wait_timeout_ms=30000")
	began := time.Now()
	require.Empty(t, publishUntil(t, a, s, plainEvent, wait("event_type=c.d&wait_timeout_ms=200")).Events)
	require.GreaterOrEqual(t, time.Since(began), 200*time.Millisecond)
	require.Empty(t, publishUntil(t, a, s, plainEvent, wait("start_timestamp=2999-01-01T00:00:00Z&wait_timeout_ms=200")).Events)

	require.Empty(t, wanted)
	sent := s.publish(t, a, `{"type":"c.d","data":{}}`)
	require.Equal(t, []int{sent[0].Seq}, bodyAs[shownPage](t, testenv.Receive(t, "the event", wanted), http.StatusOK).seqs())

	doomed := wait("event_type=none&wait_timeout_ms=30000")
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	requireStructured(t, testenv.Receive(t, "the end", doomed), http.StatusNotFound, "STREAM_NOT_FOUND")
}

func testRepeatedHeaders(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	appendTarget(s).post(t, a, `{"body":"{}","headers":[["via","a"],[":x","1"],["via","b"],["::x","2"],["via",""]]}`).Require(t, http.StatusOK)
	for _, query := range []string{"", "consumer_group=g&consumer_id=a"} {
		require.Contains(t, s.get(t, b, query).Body, `"headers":{"via":"a, b, ",":x":"1, 2"}`)
	}
	// These names differ only in halves of surrogate pairs, which would be stored alike.
	for _, headers := range []string{`{"via":"a","via":"b"}`, `{"\ud800":"a","\ud801":"b"}`} {
		require.Contains(t, s.post(t, a, eventBatch(`{"type":"a.b","data":{},"headers":`+headers+`}`)).Require(t, http.StatusBadRequest).Body, "more than once")
	}
}

func testConsumeRefusals(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, `"partitions":2`)
	cursor := s.consume(t, a, "").Pagination.Next
	for query, field := range map[string]string{
		"limit=0": "limit", "limit=1001": "limit", "limit=ten": "limit", "limit=1&limit=2": "limit",
		"start_sequence=-1": "start_sequence", "start_sequence=99999999999999999999": "start_sequence",
		"start_timestamp=2026-03-14T10:23:45": "start_timestamp", "start_timestamp=today": "start_timestamp",
		"partition_id=2": "partition_id", "partition_id=-1": "partition_id", "event_type=,": "event_type",
		"wait_timeout_ms=30001": "wait_timeout_ms", "consumer_group=g": "consumer_id", "a=%zz": "request",
		"cursor=.5": "cursor", "cursor=" + cursor + ".x": "cursor", "cursor=none&start_sequence=0": "cursor",
		"cursor=nonsense": "cursor", "cursor=" + cursor[:20] + "B" + cursor[21:]: "cursor",
		"cursor=" + cursor + "&start_sequence=0":                     "cursor",
		"cursor=" + cursor + "&start_timestamp=2026-03-14T10:23:45Z": "cursor",
		"start_sequence=0&start_timestamp=2026-03-14T10:23:45Z":      "start_sequence",
	} {
		requireBadFields(t, s.get(t, b, query), field)
	}
	requireBadFields(t, eventStream(createStream(t, a, "another")).get(t, b, "cursor="+cursor), "cursor")
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	requireBadFields(t, newEventStream(t, a).get(t, b, "cursor="+cursor), "cursor")
}

func TestDamageIsAnInternalErrorInBothEventAPIs(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, d testenv.Deployment, store objects) {
		s, reader := newEventStream(t, d.Server(0).Client), d.Server(1)
		id := s.publish(t, d.Server(0).Client, plainEvent)[0].ID
		object := segments(t, store)[0]
		damages["flipped-bit"](t, store, object)
		reader.Restart() // empties the cache
		resp := s.get(t, reader.Client, "")
		requireStructured(t, resp, http.StatusInternalServerError, "INTERNAL_ERROR")
		require.Contains(t, resp.Body, object[strings.LastIndex(object, "/"):])
		testenv.WaitFor(t, "the request's id in the log", func() bool { return strings.Contains(reader.Output(), resp.Header.Get("X-Request-Id")) })
		requireIntakeError(t, reader.Do(t, http.MethodGet, "/v1/events/"+id, ""), http.StatusInternalServerError, "internal_error")
	}
	t.Run("embedded", func(t *testing.T) {
		server := testenv.StartEmbedded(t, noUpkeep...)
		test(t, testenv.Deployment{server}, directory(server.DataDir))
	})
	t.Run("cluster", func(t *testing.T) {
		cluster := testenv.StartCluster(t, 2, uploading(noUpkeep...)...)
		test(t, cluster.Frontends, cluster.Bucket)
	})
}
