package e2e

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2ReadSessions(t *testing.T) {
	twoClients{
		"contract's events": testContractEvents,
		"SDKs' events":      testSDKEvents,
		"resuming":          testLastEventID,
		"bounds wait":       testBoundedSessionsWait,
		"made again":        testReaderOfAStreamMadeAgain,
		"frames":            testReadFrames,
		"compression":       testReadCompression,
		"own bounds":        testFollowersKeepTheirOwnBounds,
		"errors":            testErrorsEndSessions,
		"stalled reader":    testStalledSessionHoldsBackNobody,
	}.run(t)
}

func testContractEvents(t *testing.T, a, b testenv.Client) {
	s := newReadable(t, a, "a", "b")
	events := b.OpenSSE(t, s.records("seq_num=1&count=3&wait=3600"), acceptSSE...)
	require.Equal(t, "no-cache", events.Header.Get("Cache-Control"))
	require.Equal(t, "1:1:9", events.Next(t).ID)
	require.Equal(t, testenv.SSEEvent{Name: "ping", ID: "1:1:9"}, events.Next(t))

	s.add(t, a, "\n\nevent: done\r\r", "d", "e")
	live := nextButPings(t, events)
	require.Equal(t, "3:3:41", live.ID)
	require.Equal(t, []string{"\n\nevent: done\r\r", "d"}, batchOfEvent(t, live).bodies())
	require.Equal(t, testenv.SSEEvent{Name: "done"}, events.Next(t))
	requireEnd(t, events)

	require.Empty(t, bodiesUntilDone(t, b.OpenSSE(t, s.records("timestamp=18446744073709551615&clamp=true&wait=1"), acceptSSE...)), "an expired wait is a normal end")
}

func testSDKEvents(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	events := b.OpenSSE(t, "/v1"+s.records("tail_offset=2&wait=1"), acceptSSE...)
	require.Equal(t, "4,2,18", events.Next(t).ID)
	ping := events.Next(t)
	require.Equal(t, "ping", ping.Name)
	require.Regexp(t, `^\{"timestamp":\d{13},"tail":\{"seq_num":5,"timestamp":40\}\}$`, ping.Data)
	require.Equal(t, testenv.SSEEvent{Data: "[DONE]"}, events.Next(t))
	requireEnd(t, events)
}

func testLastEventID(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	resume := func(query, id string) *testenv.SSE {
		return b.OpenSSE(t, s.records(query), append(acceptSSE, "Last-Event-ID", id)...)
	}
	for _, c := range [][3]string{
		{"seq_num=0&count=4", "1:2:18", "cd"},
		{"seq_num=0&count=4", "1,2,18", "cd"},
		{"tail_offset=1&bytes=27", "1:2:18", "c"},
		{"timestamp=0&until=40", "0:1:9", "bcd"},
		{"seq_num=0&count=2", "1:2:18", ""},
		{"seq_num=0&count=2", "1:18446744073709551615:0", ""},
		{"seq_num=0&count=9&wait=0", "4:5:45", ""},
		{"wait=3600", "4:5:45@1", ""},
		{"wait=3600&count=2", "3:1:9@1", "e"},
		{"count=1", "-1:0:0", "a"},
	} {
		require.Equal(t, strings.Split(c[2], ""), bodiesUntilDone(t, resume(c[0], c[1])), "%v", c)
	}
	require.Equal(t, "4:13:8219", resume("", "1:10:8192").Next(t).ID, "the totals go on")
}

func testBoundedSessionsWait(t *testing.T, a, b testenv.Client) {
	s := newReadable(t, a)
	s.post(t, a, `{"body":"a","timestamp":10}`)
	wants := map[string]string{"seq_num=0&count=2": "ab", "seq_num=0&bytes=20": "ab", "seq_num=0&until=30": "ab", "seq_num=1&count=1": "b", "count=2": "bc"}
	events, frames := map[string]*testenv.SSE{}, map[string]frameReader{}
	for query := range wants {
		events[query], frames[query] = b.OpenSSE(t, s.records(query), acceptSSE...), openFrames(t, b, s.records(query))
	}
	require.Empty(t, bodiesUntilDone(t, b.OpenSSE(t, s.records("until=10"), acceptSSE...)), "no record can come before until")
	require.Equal(t, []string{"a"}, bodiesUntilDone(t, b.OpenSSE(t, s.records("seq_num=0&bytes=16"), acceptSSE...)), "no record can fit")
	s.post(t, a, `{"body":"b","timestamp":20}`)
	s.post(t, a, `{"body":"c","timestamp":30}`)
	for query, want := range wants {
		require.Equal(t, strings.Split(want, ""), bodiesUntilDone(t, events[query]), query)
		require.Equal(t, strings.Split(want, ""), frames[query].bodiesUntilDone(), query)
	}
	for _, dialect := range []string{"", "/v1"} {
		require.Contains(t, b.Do(t, http.MethodGet, dialect+s.records("seq_num=0&count=1"), "", acceptSSE...).Body, "\nretry: 2147483647\n", "or a browser asks again")
	}
}

func testReaderOfAStreamMadeAgain(t *testing.T, a, b testenv.Client) {
	s := newReadable(t, a, "x", "y", "z")
	path := s.records("seq_num=0&clamp=true&count=7")
	events := b.OpenSSE(t, path, acceptSSE...)
	before := events.Next(t).ID
	a.Do(t, http.MethodDelete, stream(s).path(), "").Require(t, http.StatusNoContent)
	newReadable(t, a, "a", "b")
	b.Do(t, http.MethodGet, path, "", append(acceptSSE, "Last-Event-ID", before)...).Require(t, http.StatusRequestedRangeNotSatisfiable)

	s.add(t, a, "c", "d")
	end := nextButPings(t, events)
	require.Contains(t, end.Data, "stream_not_found")
	require.Equal(t, []string{"a", "b", "c", "d"}, bodiesUntilDone(t, b.OpenSSE(t, path, append(acceptSSE, "Last-Event-ID", end.ID)...)))
}

func testReadFrames(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	for i, c := range []testenv.Client{b, b.WithHTTP2(t)} {
		tail := uint64(5 + i)
		frames := openFrames(t, c, s.records("tail_offset=1&count=2&wait=3600"))
		require.Equal(t, i+1, frames.ProtoMajor)
		require.Len(t, frames.next().Records, 1)
		require.Equal(t, readFrame{readBatch: readBatch{Tail: &readPosition{tail, 40}}}, frames.next())
		s.post(t, a, `{"body":"live","timestamp":40}`)
		live := frames.nextButHeartbeats()
		require.Equal(t, []string{"live"}, live.bodies())
		require.Equal(t, tail+1, live.Tail.Seq)
		require.Equal(t, readFrame{flags: 0x80, status: http.StatusOK, body: "{}"}, frames.next())
	}

	sdk := openFrames(t, b, "/v1"+s.records("seq_num=0&count=1"))
	require.Equal(t, []string{"a"}, sdk.next().bodies())
	sdk.requireEnd()
	byContentType := b.Do(t, http.MethodGet, s.records("seq_num=0&count=1"), "", "Content-Type", "s2s/proto", "Accept", "application/protobuf")
	require.Equal(t, "s2s/proto", byContentType.Header.Get("Content-Type"))
}

func testReadCompression(t *testing.T, a, b testenv.Client) {
	bodies := []string{strings.Repeat("s", 900), strings.Repeat("l", 1100)}
	s := newReadable(t, a, bodies...)
	for offer, flags := range map[string]byte{"": 0, "br": 0, "zstd": 0x20, "gzip": 0x40, "gzip, zstd": 0x20} {
		for seq, want := range []byte{0, flags} {
			f := openFrames(t, b, s.records(fmt.Sprint("count=1&seq_num=", seq)), "Accept-Encoding", offer).next()
			require.Equal(t, want, f.flags, offer)
			require.Equal(t, bodies[seq:seq+1], f.bodies())
		}
	}
}

// The followers wait at one tail, where all who can share the frame that the first of them encodes.
func testFollowersKeepTheirOwnBounds(t *testing.T, a, b testenv.Client) {
	s := newTimedReadable(t, a)
	wants := map[string]string{"count=1": "f", "count=3": "fgh", "bytes=18": "fg", "bytes=27": "fgh", "until=60": "f", "until=50": ""}
	events, frames := map[string]*testenv.SSE{}, map[string]frameReader{}
	for bound := range wants {
		events[bound], frames[bound] = b.OpenSSE(t, s.records("wait=3600&"+bound), acceptSSE...), openFrames(t, b, s.records("wait=3600&"+bound))
	}
	early, late := b.OpenSSE(t, s.records("seq_num=0"), acceptSSE...), b.OpenSSE(t, "/v1"+s.records(""), acceptSSE...)
	early.Next(t)

	s.post(t, a, `{"body":"f","timestamp":50}`, `{"body":"g","timestamp":60}`, `{"body":"h","timestamp":70}`)
	require.Equal(t, "7:8:72", nextButPings(t, early).ID)
	require.Equal(t, "7,3,27", nextButPings(t, late).ID)
	for bound, want := range wants {
		require.Equal(t, strings.Split(want, ""), bodiesUntilDone(t, events[bound]), bound)
		require.Equal(t, strings.Split(want, ""), frames[bound].bodiesUntilDone(), bound)
	}
}

func testErrorsEndSessions(t *testing.T, a, b testenv.Client) {
	s, key := newReadable(t, a, "a", "b", "c"), issueKey(t, a, mayConsume)
	endedBy := func(c testenv.Client, cause func(), status int, code string) {
		t.Helper()
		id := []string{"X-Request-Id", "both"}
		events, frames := c.OpenSSE(t, s.records(""), append(id, acceptSSE...)...), openFrames(t, c, s.records(""), id...)
		cause()
		event, frame := nextButPings(t, events), frames.nextButHeartbeats()
		require.Equal(t, "error", event.Name)
		require.Equal(t, status, frame.status)
		require.Contains(t, frame.body, `"code":"`+code+`"`)
		require.Contains(t, frame.body, `"request_id":"both"`)
		require.JSONEq(t, frame.body, event.Data)
		requireEnd(t, events)
	}
	endedBy(b.WithKey(key.Key), func() { key.revoke(t, a) }, http.StatusUnauthorized, "authn")

	limited := issueKey(t, b, mayConsume)
	b.Do(t, http.MethodPut, "/v2/limits/keys/"+limited.ID, `{"consume":{"events_per_minute":2}}`).Require(t, http.StatusOK)
	frames := openFrames(t, b.WithKey(limited.Key), s.records("seq_num=0"))
	require.Equal(t, []string{"a", "b"}, frames.next().bodies())
	require.Equal(t, http.StatusTooManyRequests, frames.next().status)

	endedBy(b, func() { a.Do(t, http.MethodDelete, stream(s).path(), "").Require(t, http.StatusNoContent) }, http.StatusNotFound, "stream_not_found")
}

func testStalledSessionHoldsBackNobody(t *testing.T, a, b testenv.Client) {
	const records = 24 // more than the buffers of a socket and of HTTP/2 hold
	s, shared := newReadable(t, a), b.WithHTTP2(t)
	stalled := []frameReader{openFrames(t, b, s.records("")), openFrames(t, shared, s.records(""))}
	prompt := openFrames(t, shared, s.records(""))
	for seq := range uint64(records) {
		a.Do(t, http.MethodPost, stream(s).path(), strings.Repeat("x", mib-8), "Content-Type", "application/octet-stream").Require(t, http.StatusNoContent)
		require.Equal(t, seq, prompt.nextButHeartbeats().Records[0].Seq)
	}
	for _, frames := range stalled {
		for seq := range uint64(records) {
			require.Equal(t, seq, frames.nextButHeartbeats().Records[0].Seq)
		}
	}
}

func TestS2ReadCutByTheMaximumAgeResumesExactly(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		const count = 12
		s := newReadable(t, d.Server(0).Client)
		frames := openFrames(t, d.Server(0).Client, s.records(fmt.Sprint("wait=3600&count=", count)))
		var written, got []string
		write := func(n int) {
			for range n {
				written = append(written, strconv.Itoa(len(written)))
				s.add(t, d.Server(0).Client, written[len(written)-1])
			}
		}
		// The read starts at the tail, and records arrive both between its connections and during them.
		connections := 0
		for id, done := "", false; !done; connections++ {
			events := d.Server(connections).OpenSSE(t, s.records(fmt.Sprint("tail_offset=0&wait=3600&count=", count)), append(acceptSSE, "Last-Event-ID", id)...)
			write(min(connections, 2))
			event, err := events.Read()
			for ; err == nil; event, err = events.Read() {
				if done = event.Name == "done"; !done {
					id = event.ID
				}
				if !done && event.Name != "ping" {
					got = append(got, batchOfEvent(t, event).bodies()...)
				}
			}
			require.ErrorIs(t, err, io.EOF)
			write(3)
		}
		require.Greater(t, connections, 3)
		require.Equal(t, written[:count], got)
		require.Equal(t, got, frames.bodiesUntilDone(), "S2S has no maximum age")

		short, sdk := d.Server(0).OpenSSE(t, s.records("wait=1"), acceptSSE...), d.Server(1).OpenSSE(t, "/v1"+s.records("wait=1"), acceptSSE...)
		for path, end := range map[string]string{
			"/v1" + s.records("tail_offset=1"): `\n\n: reconnect\n$`,
			s.records(""):                      `id: \d+:0:0\ndata: \n\n: reconnect\n$`,
			s.records("wait=3600"):             `id: \d+:0:0@\d{13}\ndata: \n\n: reconnect\n$`,
		} {
			require.Regexp(t, end, d.Server(0).Do(t, http.MethodGet, path, "", acceptSSE...).Body, path)
		}
		require.Empty(t, bodiesUntilDone(t, short), "a wait that is longer than the maximum age ends")
		require.Empty(t, bodiesUntilSDKDone(t, sdk))
	}, "--sse-max-age", "300ms")
}

func TestS2IdleSessionsGetHeartbeats(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s := newTimedReadable(t, server.Client)
	events, frames := server.OpenSSE(t, s.records(""), acceptSSE...), openFrames(t, server.WithHTTP2(t), s.records(""))
	for range 2 {
		require.Equal(t, testenv.SSEEvent{Name: "ping", ID: "4:0:0"}, events.Next(t))
		require.Equal(t, readBatch{Tail: &readPosition{5, 40}}, frames.next().readBatch)
	}
}

func TestS2ReadsAreToldToReconnectByAStoppingFrontend(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s := newReadable(t, server.Client)
	events, frames := server.OpenSSE(t, s.records("seq_num=0"), acceptSSE...), openFrames(t, server.WithHTTP2(t), "/v1"+s.records(""))
	require.Equal(t, testenv.SSEEvent{Name: "ping"}, events.Next(t))

	server.Terminate()
	end := frames.nextButHeartbeats()
	require.Equal(t, http.StatusServiceUnavailable, end.status)
	require.Contains(t, end.body, "server_draining")
	requireEnd(t, events)
	require.Zero(t, server.Wait())
}

func TestS2ReadsMeetBackendTroubleAtItsPlace(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, uploading("--backend-timeout", "2s", "--upkeep-interval", "0")...)
	writer := cluster.Frontends[0].Client
	s := newReadable(t, writer, "a")
	before := segments(t, cluster.Bucket)
	s.add(t, writer, "lost")
	lost := slices.DeleteFunc(segments(t, cluster.Bucket), func(key string) bool { return slices.Contains(before, key) })[0]
	s.add(t, writer, "c")
	cluster.Bucket.Delete(t, lost)

	reader := cluster.AddFrontend().Client
	frames := openFrames(t, reader, s.records("seq_num=0"))
	require.Equal(t, readBatch{Records: s.get(t, reader, "seq_num=0&count=1").Records}, frames.next().readBatch)
	end := frames.next()
	require.Equal(t, http.StatusInternalServerError, end.status)
	require.Contains(t, end.body, lost)
	require.Contains(t, reader.Do(t, http.MethodGet, s.records("seq_num=1"), "", acceptSSE...).Require(t, http.StatusInternalServerError).Body, lost)

	cluster.Redis.Kill()
	requireRetryLater(t, reader.Do(t, http.MethodGet, s.records("seq_num=2"), "", acceptS2S...))
}
