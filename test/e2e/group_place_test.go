package e2e

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func testGroupRestartingWorker(t *testing.T, s groupStream) {
	s.publish(8, 8)
	const start = "&limit=2&cursor=none&start_sequence=2"
	a := s.member("a", 0)
	require.Equal(t, []int{2, 3}, a.poll(start).seqs())
	again := a.poll(start)
	require.Equal(t, []int{2, 3}, again.seqs())
	require.Equal(t, []int{4, 5}, a.poll("&limit=2"+again.ack()).seqs())
	require.Equal(t, []int{4, 5}, a.poll(start).seqs())
	require.Equal(t, []int{4, 5}, a.poll("&limit=2&cursor=none&start_timestamp=2999-01-01T00:00:00Z").seqs())
	for _, query := range []string{start + "&start_timestamp=2999-01-01T00:00:00Z", again.ack() + "&start_sequence=2"} {
		requireGroupRefusal(t, a.send(query), http.StatusBadRequest, "cannot be sent with")
	}
}

// A new group, a group that was reset, and a reader with only a cursor all get exactly the events from their start on.
func testFutureStarts(t *testing.T, s groupStream) {
	a, b, plain := s.d.Server(0).Client, s.d.Server(1).Client, eventStream(strings.TrimPrefix(s.path, "/v2/streams/"))
	plain.consume(t, a, "consumer_group=reset&consumer_id=a")
	start := time.Now().Add(400 * time.Millisecond).UTC().Format("2006-01-02T15:04:05.000Z")
	s.do(http.MethodPost, "/groups/reset/reset", `{"to":null,"start_sequence":null,"start_timestamp":"`+start+`"}`).Require(t, http.StatusOK)
	cursors := map[string]string{"consumer_group=reset&consumer_id=a&": "cursor=none", "consumer_group=new&consumer_id=a&": "start_timestamp=" + start, "": "start_timestamp=" + start}
	var want []int
	got := map[string][]int{}
	read := func() {
		for reader, place := range cursors {
			page := plain.consume(t, b, reader+place)
			got[reader], cursors[reader] = append(got[reader], page.seqs()...), "cursor="+page.Pagination.Next
		}
	}
	read()
	testenv.WaitFor(t, "two events after the start", func() bool {
		if e := plain.publish(t, a, plainEvent)[0]; e.ServerTime >= start {
			want = append(want, e.Seq)
		}
		read()
		return len(want) == 2
	})
	for reader := range cursors {
		require.Equal(t, want, got[reader], reader)
	}

	// However slow the machine, these are ahead.
	const never = "2999-01-01T00:00:00Z"
	s.do(http.MethodPost, "/groups/reset/reset", `{"start_timestamp":"`+never+`"}`).Require(t, http.StatusOK)
	cursors, got = map[string]string{"consumer_group=reset&consumer_id=a&": "cursor=none", "": "start_timestamp=" + never}, map[string][]int{}
	for range 3 {
		read()
		plain.publish(t, a, plainEvent)
	}
	require.Equal(t, map[string][]int{"consumer_group=reset&consumer_id=a&": nil, "": nil}, got)
}

func testGroupSkipping(t *testing.T, s groupStream) {
	name := strings.TrimPrefix(s.path, "/v2/streams/")
	skip := func(body string) testenv.Response { return s.do(http.MethodPost, "/groups/g/skip", body) }
	a, b := s.member("a", 0), s.member("b", 1)
	s.publish(12, 12)
	requireGroupRefusal(t, skip(`{"sequence":0}`), http.StatusNotFound, "GROUP_NOT_FOUND")
	a.poll("&start_sequence=12")
	b.poll("")
	s.publish(12, 12)
	s.d.Server(0).Do(t, http.MethodPost, appendTarget(name).path(), `{"records":[{"body":"e30=","headers":[["/w==","/w=="]]}]}`,
		append(asJSON, "S2-Format", "base64")...).Require(t, http.StatusOK)
	s.publish(12, 12)

	before, others := a.poll(""), b.poll("")
	stopped := a.send(before.ack())
	requireGroupRefusal(t, stopped, http.StatusConflict, "RECORD_NOT_REPRESENTABLE")
	require.Contains(t, stopped.Body, s.path+`/groups/g/skip and the body {\"sequence\": 24}`)
	for _, body := range []string{``, `{"sequence":null}`, `{"sequence":-1}`, `{"sequence":"24"}`, `{"sequence":37}`} {
		requireGroupRefusal(t, skip(body), http.StatusBadRequest, `"field":"sequence"`)
	}
	for _, body := range []string{`{"sequence":24}`, `{"sequence":24}`, `{"sequence":0}`} {
		skip(body).Require(t, http.StatusNoContent)
	}
	after := a.poll(before.ack())
	require.Empty(t, b.poll(others.ack()).Events)
	require.ElementsMatch(t, append(seqsBetween(12, 24), seqsBetween(25, 37)...), append(append(before.seqs(), others.seqs()...), after.seqs()...))

	s.do(http.MethodPost, "/groups/g/reset", `{"start_sequence":24}`).Require(t, http.StatusOK)
	requireGroupRefusal(t, a.send("&cursor=none"), http.StatusConflict, "RECORD_NOT_REPRESENTABLE")
	require.Equal(t, "skipped record \"24\"\n", cliOf(t, s.d...).run(0, "groups", "skip", name, "g", "24").out)
	require.Equal(t, seqsBetween(25, 37), a.poll("&cursor=none").seqs())
}

func testGroupCursorOfADeletedStream(t *testing.T, s groupStream) {
	s.publish(3, 3)
	a := s.member("a", 0)
	old := a.poll("")
	s.do(http.MethodDelete, "", "").Require(t, http.StatusNoContent)
	newGroupStream(t, s.d, 4).publish(4, 4)
	requireGroupRefusal(t, a.send(old.ack()), http.StatusBadRequest, `"field":"cursor"`)
	require.Equal(t, []int{0, 1, 2, 3}, a.poll("&cursor=none").seqs())
}

// retryAfter is when a client that obeys the response comes back.
func retryAfter(t *testing.T, resp testenv.Response) time.Time {
	seconds, err := strconv.Atoi(resp.Header.Get("Retry-After"))
	require.NoError(t, err)
	return time.Now().Add(time.Duration(seconds) * time.Second)
}

func TestAMemberThatObeysRetryAfterMovesOn(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, "--group-lease", "1s", "--rate-limit-window", "3s")
	// The limits are set before the second frontend starts, so that it cannot lag behind them.
	keys := map[bool]issuedKey{}
	for _, withCursor := range []bool{true, false} {
		admin := cluster.Frontends[0].Client
		keys[withCursor] = issueKey(t, admin, mayUse)
		admin.Do(t, http.MethodPut, "/v2/limits/keys/"+keys[withCursor].ID, `{"consume":{"requests_per_minute":1}}`).Require(t, http.StatusOK)
	}
	cluster.AddFrontend()
	d := testenv.Deployment(cluster.Frontends)

	for name, withCursor := range map[string]bool{"429": true, "429-without-cursors": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newGroupStream(t, d, 1)
			s.publish(2, 1)
			poll := func(frontend int, query string) testenv.Response {
				return keys[withCursor].on(d.Server(frontend)).Do(t, http.MethodGet, s.path+"/events?consumer_group=g&consumer_id=a&limit=1"+query, "")
			}
			a, rival, ack := s.member("a", 0), s.member("rival", 0), ""
			first := a.batchOf(poll(0, ""))
			if withCursor {
				ack = first.ack()
			}
			back := retryAfter(t, poll(1, ack).Require(t, http.StatusTooManyRequests))
			testenv.WaitFor(t, "the wait to end", func() bool {
				over := time.Now().After(back)
				if !over {
					require.Empty(t, rival.poll("&cursor=none").Events, "the partition is still a's")
				}
				return over
			})
			require.Equal(t, []int{0, 1}, append(first.seqs(), a.batchOf(poll(0, ack)).seqs()...))
		})
	}
	t.Run("503", func(t *testing.T) {
		t.Parallel()
		s, proxied := newGroupStream(t, d, 1), cluster.AddProxiedFrontend("--backend-timeout", "1s")
		s.publish(2, 1)
		a := s.member("a", 0)
		first := a.poll("&limit=1&cursor=none")
		proxied.ToRedis.Refuse()
		proxied.Do(t, http.MethodGet, s.path+"/events?consumer_group=g&consumer_id=a"+first.ack(), "").Require(t, http.StatusServiceUnavailable)
		s.awaitMembers(0)
		require.Equal(t, []int{1}, a.poll(first.ack()).seqs())
		s.awaitMembers(0)
		require.Equal(t, []int{1}, a.poll("").seqs(), "without a cursor it may be a new process")
	})
}

func TestNullIsAbsentInEventStreams(t *testing.T) {
	t.Parallel()
	c := testenv.StartEmbedded(t).Client
	const nulls = `"partitions":null,"retention_seconds":null,"retention_bytes":null,"schema_enforcement":null,"queryable":null,"storage_class":null`
	s := newEventStream(t, c, nulls)
	created := c.Do(t, http.MethodGet, s.path(), "").Body
	require.Contains(t, created, `"partitions":8,"retention_seconds":null,"retention_bytes":null,"schema_enforcement":false,"queryable":true`)
	require.Equal(t, created, c.Do(t, http.MethodPatch, s.path(), "{"+nulls+"}").Require(t, http.StatusOK).Body)

	var unset strings.Builder
	for i := range 21 {
		fmt.Fprintf(&unset, `"h%d":null,`, i)
	}
	s.publish(t, c, `{"type":"a.b","data":{},"key":null,"timestamp":null,"headers":{`+unset.String()+`"via":"web"}}`)
	require.Equal(t, map[string]string{"via": "web"}, s.consume(t, c, "consumer_group=g&consumer_id=a").Events[0].Headers)
	c.Do(t, http.MethodPost, s.path()+"/groups/g/commit", `{"consumer_id":"a","cursor":null}`).Require(t, http.StatusNoContent)
	require.Empty(t, s.consume(t, c, "consumer_group=g&consumer_id=a&cursor=none").Events)
	c.Do(t, http.MethodPost, s.path()+"/groups/g/reset", `{"to":"earliest","start_sequence":null,"start_timestamp":null}`).Require(t, http.StatusOK)
	require.Len(t, s.consume(t, c, "consumer_group=g&consumer_id=a").Events, 1)
}
