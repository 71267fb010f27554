package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const unlimitedRate = 2147483647

func requireRate(t *testing.T, resp testenv.Response, limit, remaining int) {
	t.Helper()
	require.Equal(t, fmt.Sprint(limit, "/", remaining), resp.Header.Get("X-RateLimit-Limit")+"/"+resp.Header.Get("X-RateLimit-Remaining"), resp)
	_, err := time.Parse(time.RFC3339, resp.Header.Get("X-RateLimit-Reset"))
	require.NoError(t, err)
}

func batchOfSize(n int) string {
	return `{"events":[` + strings.Repeat(`{"type":"a.b","data":{}},`, n-1) + `{"type":"a.b","data":{}}]}`
}

func TestRateLimits(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		for name, test := range map[string]func(*testing.T, testenv.Deployment){
			"give a free key 60 publishes": testFreeKeyGets60Publishes,
			"are those of the plans":       testPlanLimits,
			"count events":                 testEventsAreLimited,
			"cover the other APIs":         testOtherAPIsAreLimited,
			"can be set":                   testCustomLimits,
		} {
			t.Run(name, func(t *testing.T) { test(t, d) })
		}
	}, append([]string{"--rate-limit-window", "1h"}, neverTimeOut...)...) // however slow the machine, no window ends
}

func testFreeKeyGets60Publishes(t *testing.T, d testenv.Deployment) {
	admin, path := d.Server(0).Client, "/v2/streams/sixty/events"
	s, key := createStream(t, admin, "sixty"), issueKey(t, admin, mayUse+`,"plan":"free"`)
	var answers []<-chan testenv.Response
	for i := range 90 {
		answers = append(answers, inBackground(t, key.on(d.Server(i)), http.MethodPost, path, smallBatch, asJSON...))
	}
	remaining, resets := map[int]bool{}, map[string]bool{}
	for _, answer := range answers {
		resp := testenv.Receive(t, "an answer", answer)
		if resets[resp.Header.Get("X-RateLimit-Reset")] = true; resp.Status != http.StatusAccepted {
			requireRefusal(t, resp, http.StatusTooManyRequests, "RATE_LIMIT_EXCEEDED")
			requireRate(t, resp, 60, 0)
			seconds, err := strconv.Atoi(resp.Header.Get("Retry-After"))
			require.NoError(t, err)
			require.InDelta(t, 3300, seconds, 300)
			continue
		}
		var body struct {
			Rate struct{ Limit, Remaining int } `json:"rate_limit"`
		}
		require.NoError(t, json.Unmarshal([]byte(resp.Body), &body))
		requireRate(t, resp, body.Rate.Limit, body.Rate.Remaining)
		remaining[body.Rate.Remaining] = true
	}
	require.Len(t, remaining, 60)
	require.Len(t, resets, 1)
	require.Len(t, s.readAll(t, admin), 60)

	// Another stream, another key and reading each have their own count.
	requireRate(t, key.on(d.Server(1)).Do(t, http.MethodPost, "/v2/streams/absent/events", smallBatch, asJSON...).Require(t, http.StatusNotFound), 60, 59)
	requireRate(t, issueKey(t, admin, mayUse+`,"plan":"free"`).on(d.Server(1)).Do(t, http.MethodPost, path, "{", asJSON...).Require(t, http.StatusBadRequest), 60, 59)
	requireRate(t, key.on(d.Server(1)).Do(t, http.MethodGet, path, "").Require(t, http.StatusOK), 120, 119)
}

func testPlanLimits(t *testing.T, d testenv.Deployment) {
	admin, path := d.Server(0).Client, "/v2/streams/plans/events"
	s := createStream(t, admin, "plans")
	for plan, want := range map[string]struct{ publishes, reads int }{
		"free": {60, 120}, "pro": {1_000, 2_000}, "enterprise": {5_000, 10_000},
	} {
		c := issueKey(t, admin, mayUse+`,"streams":["plans"],"plan":"`+plan+`"`).on(d.Server(1))
		requireRate(t, c.Do(t, http.MethodPost, path, smallBatch, asJSON...), want.publishes, want.publishes-1)
		requireRate(t, c.Do(t, http.MethodGet, path, ""), want.reads, want.reads-1)
		requireRate(t, c.Do(t, http.MethodGet, "/v2/streams/other/events", "").Require(t, http.StatusForbidden), want.reads, want.reads)
	}
	c := issueKey(t, admin, mayUse).on(d.Server(1))
	requireRate(t, c.Do(t, http.MethodPost, path, smallBatch, asJSON...), unlimitedRate, unlimitedRate)
	require.Empty(t, c.Do(t, http.MethodGet, s.path(), "").Header.Get("X-RateLimit-Limit"))
}

func testEventsAreLimited(t *testing.T, d testenv.Deployment) {
	admin, path := d.Server(0).Client, "/v2/streams/bulk/events"
	s, key := createStream(t, admin, "bulk"), issueKey(t, admin, mayUse+`,"plan":"free"`)
	for i, size := range []int{1000, 1000, 1000, 1000, 1000, 999, -2, 1, -1} { // negative if it is refused
		resp := key.on(d.Server(i)).Do(t, http.MethodPost, path, batchOfSize(max(size, -size)), asJSON...)
		if size < 0 {
			requireRefusal(t, resp, http.StatusTooManyRequests, "RATE_LIMIT_EXCEEDED")
		} else {
			resp.Require(t, http.StatusAccepted)
		}
	}
	require.Len(t, s.readAll(t, admin), 6000)

	for i := range 14 {
		resp := key.on(d.Server(i)).Do(t, http.MethodGet, path+"?limit=900", "").Require(t, http.StatusOK)
		require.Equal(t, min(900, 12_000-900*i), strings.Count(resp.Body, `"event_id"`))
	}
	requireRefusal(t, key.on(d.Server(0)).Do(t, http.MethodGet, path, ""), http.StatusTooManyRequests, "RATE_LIMIT_EXCEEDED")
}

// limitedKey returns a key whose own limits every frontend knows.
func limitedKey(t *testing.T, d testenv.Deployment, limits string) issuedKey {
	key := issueKey(t, d.Server(0).Client, mayUse)
	d.Server(0).Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, limits).Require(t, http.StatusOK)
	d.Server(1).Do(t, http.MethodGet, "/v2/limits/keys/"+key.ID, "").Require(t, http.StatusOK)
	return key
}

func testOtherAPIsAreLimited(t *testing.T, d testenv.Deployment) {
	const limits = `{"publish":{"requests_per_minute":4,"events_per_minute":5},"consume":{"events_per_minute":3}}`
	key := limitedKey(t, d, limits)
	a, b := key.on(d.Server(0)), key.on(d.Server(1))
	s := createStream(t, a, "metered")
	requireRate(t, b.Do(t, http.MethodPost, s.path(), "[1,2,3,4]", asJSON...).Require(t, http.StatusNoContent), 4, 2)
	a.Do(t, http.MethodPost, s.path(), "[5,6]", asJSON...).Require(t, http.StatusTooManyRequests)

	page := a.Do(t, http.MethodGet, s.path(), "")
	requireNextOffset(t, 3, page)
	require.Equal(t, []string{"[1,2,3]", ""}, []string{page.Body, page.Header.Get("Stream-Up-To-Date")})
	require.NotEmpty(t, b.Do(t, http.MethodGet, s.from(3), "").Require(t, http.StatusTooManyRequests).Header.Get("Retry-After"))

	events := limitedKey(t, d, limits).on(d.Server(1)).OpenSSE(t, s.from(0)+"&live=sse")
	require.Equal(t, []string{"1", "2", "3"}, nextRecords(t, events))
	require.Contains(t, events.Next(t).Data, offsetEnd(3))
	_, err := events.Read()
	require.ErrorIs(t, err, io.EOF)

	for i := range 4 {
		requireRate(t, key.on(d.Server(i)).Do(t, http.MethodPost, "/v1/events", smallSubmission, asJSON...).Require(t, http.StatusAccepted), 4, 3-i)
	}
	requireRefusal(t, a.Do(t, http.MethodPost, "/v1/events", smallSubmission, asJSON...), http.StatusTooManyRequests, "rate_limited")
}

func testCustomLimits(t *testing.T, d testenv.Deployment) {
	admin := d.Server(0).Client
	key := issueKey(t, admin, mayUse+`,"namespace":"custom"`)
	waitForLimit := func(limit int) {
		testenv.WaitFor(t, "the limit to reach the other frontend", func() bool {
			return key.on(d.Server(1)).Do(t, http.MethodGet, "/v2/streams/orders/events", "").Header.Get("X-RateLimit-Limit") == strconv.Itoa(limit)
		})
	}
	waitForLimit(unlimitedRate)
	paths := []string{"/v2/limits/namespaces/custom", "/v2/limits/streams/orders", "/v2/limits/keys/" + key.ID}
	for i, path := range paths {
		admin.Do(t, http.MethodPut, path, fmt.Sprintf(`{"consume":{"requests_per_minute":%d}}`, 1000+i), "S2-Basin", "custom").Require(t, http.StatusOK)
		waitForLimit(1000 + i)
	}
	require.Contains(t, d.Server(1).Do(t, http.MethodGet, "/v2/limits", "").Body,
		`{"namespace":"custom","stream":"orders","publish":{"requests_per_minute":null,"events_per_minute":null},"consume":{"requests_per_minute":1001,"events_per_minute":null}}`)
	for _, path := range paths {
		admin.Do(t, http.MethodDelete, path, "", "S2-Basin", "custom").Require(t, http.StatusNoContent)
		requireRefusal(t, admin.Do(t, http.MethodGet, path, "", "S2-Basin", "custom"), http.StatusNotFound, "LIMIT_NOT_FOUND")
	}
	waitForLimit(unlimitedRate)

	for _, body := range []string{"{}", `{"publish":{"requests_per_minute":0}}`, `{"publish":{"events_per_minute":2147483648}}`, `{"publish":{"requests":1}}`} {
		requireRefusal(t, admin.Do(t, http.MethodPut, paths[0], body), http.StatusBadRequest, "VALIDATION_FAILED")
	}
	requireRefusal(t, admin.Do(t, http.MethodPut, "/v2/limits/keys/absent", `{"publish":{"events_per_minute":1}}`), http.StatusNotFound, "KEY_NOT_FOUND")
}

func TestSaturatedFrontendShedsLowPriorityFirstAndHighLast(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, append([]string{"--max-requests", "20"}, neverTimeOut...)...)
	s := createStream(t, server.Client, "orders")
	publish := func(priority string) testenv.Response {
		return server.Do(t, http.MethodPost, "/v2/streams/orders/events", smallBatch, append(asJSON, "X-Request-Priority", priority)...)
	}
	requireRefusal(t, publish("urgent"), http.StatusBadRequest, "VALIDATION_FAILED")
	followers := 0
	for _, step := range []struct {
		priority string
		room     int
	}{{"low", 10}, {"normal", 18}, {"HIGH", 20}} {
		// A request's place is freed just after its answer, so each of these may need a second try.
		testenv.WaitFor(t, "room for "+step.priority, func() bool { return publish(step.priority).Status == http.StatusAccepted })
		testenv.WaitFor(t, "the followers", func() bool {
			resp, err := server.Open(t.Context(), http.MethodGet, s.path()+"?offset=now&live=sse", nil, "X-Request-Priority", "high")
			require.NoError(t, err)
			t.Cleanup(func() { resp.Body.Close() })
			if resp.StatusCode == http.StatusOK {
				followers++
			}
			return followers == step.room
		})
		requireRetryLater(t, publish(step.priority))
	}
}
