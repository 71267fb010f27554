package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2Reads(t *testing.T) {
	twoClients{
		"starts and bounds": testReadStartsAndBounds,
		"refusals":          testReadRefusals,
		"formats":           testReadFormats,
		"batch limits":      testReadBatchLimits,
		"long-poll":         testReadLongPoll,
		"trimmed":           testReadTrimmed,
		"large record":      testReadLargeRecord,
		"other APIs":        testReadOtherAPIs,
		"hidden commands":   testCommandsAreHidden,
	}.run(t)
}

func testReadStartsAndBounds(t *testing.T, a, b testenv.Client) {
	s, h2 := newTimedReadable(t, a), b.WithHTTP2(t)
	for query, letters := range map[string]string{
		"seq_num=0&wait=0":                         "abcde",
		"seq_num=3&count=9":                        "de",
		"seq_num=1&count=2":                        "bc",
		"seq_num=1&count=2&wait=3600":              "bc",
		"seq_num=0&count=0":                        "",
		"seq_num=0&count=18446744073709551615":     "abcde",
		"seq_num=0&bytes=0":                        "",
		"seq_num=0&bytes=8":                        "",
		"seq_num=0&bytes=26":                       "ab",
		"seq_num=0&bytes=27&wait=3600":             "abc",
		"seq_num=0&until=0":                        "",
		"seq_num=0&until=20":                       "a",
		"seq_num=0&until=21&wait=3600":             "abc",
		"timestamp=0&until=99":                     "abcde",
		"timestamp=20&until=40":                    "bcd",
		"timestamp=21&count=1":                     "d",
		"timestamp=40&count=5":                     "e",
		"tail_offset=2&count=5":                    "de",
		"tail_offset=18446744073709551615&count=2": "ab",
		"seq_num=4&clamp=true&count=5":             "e",
	} {
		want := strings.Split(letters, "")
		require.Equal(t, want, s.get(t, b, query).bodies(), query)
		require.Equal(t, want, bodiesUntilSDKDone(t, b.OpenSSE(t, "/v1"+s.records(query), acceptSSE...)), query)
		if strings.HasSuffix(letters, "e") && !strings.Contains(query, "wait") {
			query += "&wait=0" // the tail comes before the bound, and this dialect would wait there
		}
		require.Equal(t, want, bodiesUntilDone(t, b.OpenSSE(t, s.records(query), acceptSSE...)), query)
		require.Equal(t, want, openFrames(t, b, s.records(query)).bodiesUntilDone(), query)
		require.Equal(t, want, openFrames(t, h2, s.records(query)).bodiesUntilDone(), query)
	}
	for _, dialect := range []string{"", "/v1"} {
		tail := b.Do(t, http.MethodGet, dialect+"/streams/"+string(s)+"/records/tail", "").Require(t, http.StatusOK)
		require.JSONEq(t, `{"tail":{"seq_num":5,"timestamp":40}}`, tail.Body)
	}
}

func testReadRefusals(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	for _, accept := range []string{"application/json", "application/protobuf", "text/event-stream", "s2s/proto"} {
		refused := func(c testenv.Client, path string, status int, code string, headers ...string) {
			t.Helper()
			resp := c.Do(t, http.MethodGet, path, "", append(headers, "Accept", accept)...)
			require.Equal(t, code, bodyAs[struct{ Code string }](t, resp, status).Code, "%s as %s", path, accept)
		}
		pastTail := func(path string) {
			t.Helper()
			resp := b.Do(t, http.MethodGet, path, "", "Accept", accept).Require(t, http.StatusRequestedRangeNotSatisfiable)
			require.JSONEq(t, `{"tail":{"seq_num":5,"timestamp":40}}`, resp.Body, path)
		}
		for _, query := range []string{"seq_num=6", "seq_num=18446744073709551615", "timestamp=41", "seq_num=5&count=1&wait=0", "seq_num=9&clamp=false&wait=1"} {
			pastTail(s.records(query))
		}
		for _, query := range []string{"seq_num=5&count=1", "count=1", "seq_num=9&clamp=true&count=1"} {
			if pastTail("/v1" + s.records(query)); strings.HasPrefix(accept, "application/") {
				pastTail(s.records(query))
			}
		}
		for _, query := range []string{"seq_num=-1", "seq_num=", "count=18446744073709551616", "wait=4294967296", "bytes=1e3", "clamp=1", "count=1&count=2", "until=%zz"} {
			refused(b, s.records(query), http.StatusBadRequest, "bad_query")
		}
		refused(b, s.records("seq_num=0&tail_offset=0"), http.StatusUnprocessableEntity, "invalid")
		refused(b, s.records("timestamp=20&until=20"), http.StatusUnprocessableEntity, "invalid")
		refused(b, s.records("seq_num=0"), http.StatusBadRequest, "bad_header", "S2-Format", "hex")
		refused(b, readable("absent").records("seq_num=0"), http.StatusNotFound, "stream_not_found")
		refused(b, "/streams/absent/records/tail", http.StatusNotFound, "stream_not_found")
		refused(b.WithKey(""), s.records("seq_num=0"), http.StatusUnauthorized, "authn")
	}
	for _, id := range []string{"1", "1:2", "1:2:3:4", "1:2,3", "a:b:c", "-2:0:0", "1:2:3@", "1:2:3@-4", "18446744073709551616:0:0"} {
		resp := b.Do(t, http.MethodGet, s.records(""), "", "Accept", "text/event-stream", "Last-Event-ID", id)
		require.Contains(t, resp.Require(t, http.StatusBadRequest).Body, "Last-Event-ID")
	}

	const basin = "elsewhere-basin"
	a.Do(t, http.MethodPut, stream(s).path(), "other", "S2-Basin", basin).Require(t, http.StatusCreated)
	require.Equal(t, []string{"other"}, openFrames(t, b, s.records("seq_num=0&wait=0"), "S2-Basin", basin).bodiesUntilDone())
}

func testReadFormats(t *testing.T, a, b testenv.Client) {
	s := newReadable(t, a)
	const binary = `{"records":[{"timestamp":7,"headers":[["aw==","dg=="],["aw==",""]],"body":"/wo="},{"timestamp":8}]}`
	a.Do(t, http.MethodPost, s.records(""), binary, asJSON...).Require(t, http.StatusOK)
	const frame = `{"records":[{"seq_num":0,"timestamp":7,%s},{"seq_num":1,"timestamp":8}],"tail":{"seq_num":2,"timestamp":8}}`
	base64, raw := `"headers":[["aw==","dg=="],["aw==",""]],"body":"/wo="`, `"headers":[["k","v"],["k",""]],"body":"\ufffd\n"`
	for _, c := range []struct{ dialect, format, want string }{
		{"", "", base64}, {"", "base64", base64}, {"", "utf8", raw}, {"", "raw", raw},
		{"/v1", "", raw}, {"/v1", "base64", base64}, {"/v1", "utf8", raw},
	} {
		var headers []string
		if c.format != "" {
			headers = []string{"S2-Format", c.format}
		}
		path, want := c.dialect+s.records("seq_num=0"), fmt.Sprintf(frame, c.want)
		require.JSONEq(t, want, b.Do(t, http.MethodGet, path, "", headers...).Body, "%v", c)
		require.JSONEq(t, want, b.OpenSSE(t, path, append(headers, "Accept", "text/event-stream")...).Next(t).Data, "%v", c)
	}

	want := readBatch{Tail: &readPosition{2, 8}, Records: []readRecord{
		{readPosition{0, 7}, [][2]string{{"k", "v"}, {"k", ""}}, "\xff\n"}, {readPosition: readPosition{1, 8}},
	}}
	resp := b.Do(t, http.MethodGet, s.records("seq_num=0"), "", "Accept", "application/protobuf").Require(t, http.StatusOK)
	require.Equal(t, "application/protobuf", resp.Header.Get("Content-Type"))
	require.Equal(t, want, batchOfProto(t, []byte(resp.Body)))
	require.Equal(t, want, openFrames(t, b, s.records("seq_num=0")).next().readBatch)
	// The first record is metered as 8, 2 for each header, and 5 bytes.
	require.Empty(t, s.get(t, b, "seq_num=0&bytes=16").Records)
	require.Len(t, s.get(t, b, "seq_num=0&bytes=17").Records, 1)
}

func testReadBatchLimits(t *testing.T, a, b testenv.Client) {
	s, quarter := newReadable(t, a), strings.Repeat("x", mib/4-8)
	for range 2 {
		s.add(t, a, slices.Repeat([]string{"x"}, 1000)...)
	}
	for range 3 {
		s.add(t, a, quarter, quarter, quarter)
	}
	events, frames := b.OpenSSE(t, s.records("seq_num=0"), acceptSSE...), openFrames(t, b, s.records("seq_num=0"))
	seq := uint64(0)
	for _, size := range []int{1000, 1000, 4, 4, 1} {
		for _, batch := range []readBatch{batchOfEvent(t, events.Next(t)), frames.next().readBatch, s.get(t, b, fmt.Sprint("count=5000&seq_num=", seq))} {
			require.Len(t, batch.Records, size, "and no heartbeat before the tail")
			require.Equal(t, seq, batch.Records[0].Seq)
			require.Equal(t, size == 1, batch.Tail != nil)
		}
		seq += uint64(size)
	}
	require.Equal(t, "ping", events.Next(t).Name)
	require.Equal(t, seq, frames.next().Tail.Seq)
}

func testReadLongPoll(t *testing.T, a, b testenv.Client) {
	s := newReadable(t, a, "a")
	poll := inBackground(t, b, http.MethodGet, "/v1"+s.records("seq_num=1&wait=3600"), "")
	require.Empty(t, s.get(t, b, "seq_num=7&clamp=true&wait=1").Records)
	s.add(t, a, "b", "c")
	require.Equal(t, []string{"b", "c"}, bodyAs[readBatch](t, testenv.Receive(t, "the long-poll", poll), http.StatusOK).bodies())
	require.Equal(t, []string{"c"}, s.get(t, b, "seq_num=2&wait=3600").bodies())
}

const (
	trimToThree = `{"headers":[["","trim"]],"body":"\u0000\u0000\u0000\u0000\u0000\u0000\u0000\u0003"}`
	emptyFence  = `{"headers":[["","fence"]]}`
)

func testReadTrimmed(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	s.post(t, a, trimToThree)
	t.Run("a follower gets what is trimmed as it is written", func(t *testing.T) {
		followed := newReadable(t, a)
		follower := openFrames(t, b, followed.records("seq_num=0&count=4&wait=60"))
		followed.post(t, a, `{"body":"a"}`, `{"body":"b"}`, `{"body":"c"}`, trimToThree)
		require.Equal(t, []string{"a", "b", "c", "\x00\x00\x00\x00\x00\x00\x00\x03"}, follower.bodiesUntilDone())
		require.Len(t, followed.get(t, b, "seq_num=0").Records, 1)
	})
	want := []string{"d", "e", "\x00\x00\x00\x00\x00\x00\x00\x03"}
	for _, start := range []string{"seq_num=0", "timestamp=0", "tail_offset=99"} {
		require.Equal(t, want, s.get(t, b, start).bodies())
		require.Equal(t, want, openFrames(t, b, s.records(start+"&wait=0")).bodiesUntilDone())
	}
	require.Equal(t, [][2]string{{"", "trim"}}, s.get(t, b, "seq_num=5").Records[0].Headers)
}

func testReadLargeRecord(t *testing.T, a, b testenv.Client) {
	s, large, huge := newReadable(t, a, "a"), strings.Repeat("x", 3*mib/2), strings.Repeat("y", 3*mib)
	for _, body := range []string{large, huge, "z"} {
		a.Do(t, http.MethodPost, stream(s).path(), body, "Content-Type", "application/octet-stream").Require(t, http.StatusNoContent)
	}
	require.Equal(t, []string{"a"}, s.get(t, b, "seq_num=0").bodies())
	require.True(t, slices.Equal([]string{huge}, s.get(t, b, "seq_num=2").bodies()))

	frames := openFrames(t, b, s.records("seq_num=1"))
	require.True(t, slices.Equal([]string{large}, frames.next().bodies()))
	end := frames.next()
	require.Equal(t, http.StatusRequestEntityTooLarge, end.status)
	require.Contains(t, end.body, "seq_num=3")
}

func testReadOtherAPIs(t *testing.T, a, b testenv.Client) {
	events := newEventStream(t, a)
	published := events.publish(t, a, `{"type":"a.b","key":"k","headers":{"h":"v"},"data":{"n":12345678901234567890}}`)
	stream(events).append(t, a, `["plain"]`)
	records := readable(events).get(t, b, "seq_num=0").Records
	require.Equal(t, []string{`{"n":12345678901234567890}`, `"plain"`}, readBatch{Records: records}.bodies())
	require.Subset(t, records[0].Headers, [][2]string{{":type", "a.b"}, {":key", "k"}, {":partition", fmt.Sprint(published[0].Partition)}, {"h", "v"}})
	require.Empty(t, records[1].Headers)

	follower := b.OpenSSE(t, readable(events).records(""), acceptSSE...)
	a.Do(t, http.MethodPost, stream(events).path(), "3", append(asJSON, "Stream-Closed", "true")...).Require(t, http.StatusNoContent)
	require.Equal(t, []string{"3"}, bodiesUntilDone(t, follower), "a closed stream ends its sessions")
}

func testCommandsAreHidden(t *testing.T, a, b testenv.Client) {
	events := newEventStream(t, a, `"partitions":1`)
	s, durable := readable(events), stream(events)
	follower := durable.follow(t, b)
	const group = "consumer_group=g&consumer_id=c"
	require.Empty(t, events.consume(t, b, group).Events)
	durablePoll := inBackground(t, b, http.MethodGet, durable.from(0)+"&live=long-poll", "")
	eventsPoll := inBackground(t, b, http.MethodGet, events.events()+"?wait_timeout_ms=30000", "")

	s.post(t, a, emptyFence)
	control := follower.Next(t)
	require.Equal(t, "control", control.Name)
	require.Contains(t, control.Data, offsetEnd(1)+`"`)
	require.Empty(t, durable.readAllRecords(t, b, 1))
	s.post(t, a, `{"body":"1"}`, emptyFence, `{"body":"2"}`, emptyFence)

	require.Equal(t, []string{"1", "2"}, nextRecords(t, follower))
	require.Equal(t, "[1,2]", testenv.Receive(t, "the long-poll", durablePoll).Require(t, http.StatusOK).Body)
	require.Equal(t, []string{"1", "2"}, durable.readAllRecords(t, b, 5))
	require.Equal(t, []int{1, 3}, bodyAs[shownPage](t, testenv.Receive(t, "the consume", eventsPoll), http.StatusOK).seqs())

	batch := events.consume(t, b, group)
	require.Equal(t, []int{1, 3}, batch.seqs())
	require.Empty(t, events.consume(t, b, group+"&cursor="+batch.Pagination.Next).Events)
	s.post(t, a, emptyFence)
	require.Empty(t, events.consume(t, b, group).Events)
	require.Zero(t, bodyAs[groupStatus](t, b.Do(t, http.MethodGet, events.path()+"/groups/g", ""), http.StatusOK).Lag)

	fork := durable + "-fork"
	a.Do(t, http.MethodPut, fork.path(), "", "Stream-Forked-From", durable.path(), "Stream-Fork-Offset", offset(0), "Stream-Fork-Sub-Offset", "2").Require(t, http.StatusCreated)
	require.Equal(t, []string{"1", "2"}, fork.readAllRecords(t, b, 4))
}

// readAllRecords reads a stream that fits one page, and whose length counts command records too.
func (s stream) readAllRecords(t *testing.T, c testenv.Client, length int) []string {
	t.Helper()
	resp := c.Do(t, http.MethodGet, s.from(0), "").Require(t, http.StatusOK)
	requireNextOffset(t, length, resp)
	require.Equal(t, "true", resp.Header.Get("Stream-Up-To-Date"))
	return splitRecords(t, resp.Body)
}
