package e2e

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const month = 30 * 24 * time.Hour

// weekLong makes a stream of each kind that has a week to live, with a record in it. It returns their check.
func weekLong(t *testing.T, c testenv.Client, prefix string) (requireAlive func(testenv.Client)) {
	const week = "604800"
	ttl, expires, retains := stream(prefix+"ttl"), stream(prefix+"expires"), stream(prefix+"retains")
	c.Do(t, http.MethodPut, ttl.path(), "1", append(asJSON, "Stream-TTL", week)...).Require(t, http.StatusCreated)
	c.Do(t, http.MethodPut, expires.path(), "1", append(asJSON, "Stream-Expires-At", time.Now().AddDate(0, 0, 7).Format(time.RFC3339))...).Require(t, http.StatusCreated)
	c.Do(t, http.MethodPost, "/v2/streams", `{"name":"`+string(retains)+`","retention_seconds":`+week+`}`).Require(t, http.StatusCreated)
	retains.append(t, c, "1")
	return func(c testenv.Client) {
		t.Helper()
		for _, s := range []stream{ttl, expires, retains} {
			require.Equal(t, []string{"1"}, s.readAll(t, c))
		}
	}
}

func TestAFrontendWithAWrongClockDeletesNothingAndSaysSo(t *testing.T) {
	t.Parallel()
	for direction, offset := range map[string]time.Duration{"ahead": month, "behind": -month} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 1, noUpkeep...)
			right, clock := c.Frontends[0].Client, testenv.NewWrongClock(t, offset)
			requireAlive := weekLong(t, right, "")
			events, key := newEventStream(t, right), []string{"X-Idempotency-Key", "once"}
			events.post(t, right, eventBatch(plainEvent), key...).Require(t, http.StatusAccepted)
			cursor := events.consume(t, right, "").Pagination.Next

			c.Program = clock.Program
			wrong := c.AddFrontend(fastUpkeep...)
			awaitTrouble(t, wrong, "frontend_clock", http.StatusOK, "this frontend's clock is wrong: it is 7(19|20)h.* "+direction)
			awaitUpkeep(t, wrong.Client, c.Bucket)
			requireAlive(wrong.Client)
			events.post(t, wrong.Client, eventBatch(plainEvent), key...).Require(t, http.StatusAccepted)
			require.Empty(t, events.consume(t, wrong.Client, "cursor="+cursor).Events, "the receipt and the cursor hold")

			// What it writes must not be deleted early either, once its clock is put right.
			requireOwnAlive := weekLong(t, wrong.Client, "own-")
			clock.Set(0)
			testenv.WaitFor(t, "the trouble to end", func() bool { return troubles(t, wrong, "frontend_clock") == 0 })
			awaitUpkeep(t, wrong.Client, c.Bucket)
			requireAlive(right)
			requireOwnAlive(right)
		})
	}
}

// To a frontend, a store that is behind is the same as a Redis that is ahead together with the frontend's own machine.
func TestNothingExpiresWhileRedisAndTheStoreDisagree(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, fastUpkeep...)
	var offset atomic.Int64
	target, err := url.Parse(c.Bucket.Endpoint)
	require.NoError(t, err)
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.ModifyResponse = func(resp *http.Response) error {
		resp.Header.Set("Date", time.Now().Add(time.Duration(offset.Load())).UTC().Format(http.TimeFormat))
		return nil
	}
	store := httptest.NewServer(relay)
	t.Cleanup(store.Close)
	offset.Store(int64(-10 * time.Minute)) // MinIO refuses a signature that is 15 minutes off
	f := c.AddFrontend("--s3-endpoint", store.URL)
	awaitTrouble(t, f, "storage_clock", http.StatusOK, "Redis's is (9|10)m.* ahead of the object store's")

	ends := time.Now().Add(time.Second)
	f.Do(t, http.MethodPut, "/v1/stream/brief", "1", append(asJSON, "Stream-Expires-At", ends.Format(time.RFC3339Nano))...).Require(t, http.StatusCreated)
	testenv.WaitFor(t, "Redis's clock to pass its end", func() bool { return c.Redis.Client().Time(t.Context()).Val().After(ends) })
	require.Equal(t, []string{"1"}, stream("brief").readAll(t, f.Client))

	offset.Store(0)
	waitForStatus(t, f.Client, "/v1/stream/brief", http.StatusNotFound)
}

func TestTheEmbeddedServerDoubtsAClockThatJumps(t *testing.T) {
	t.Parallel()
	clock := testenv.NewWrongClock(t, 0)
	s := clock.StartEmbedded(t, fastUpkeep...)
	checks := []func(testenv.Client){weekLong(t, s.Client, "")}
	for i, step := range []struct {
		offset  time.Duration
		restart bool
	}{{month, false}, {month, true}, {-month, true}, {-month, false}} {
		if step.restart {
			s.Kill()
			clock.Set(step.offset)
			s.Restart()
		}
		clock.Set(step.offset)
		awaitTrouble(t, s, "storage_clock", http.StatusOK, "a clock is wrong")
		if step.offset < 0 {
			checks = append(checks, weekLong(t, s.Client, string(rune('a'+i))))
		}
		for _, check := range checks {
			check(s.Client)
		}
		clock.Set(0)
		testenv.WaitFor(t, "the trouble to end", func() bool { return troubles(t, s, "storage_clock") == 0 })
	}
	awaitUpkeep(t, s.Client, directory(s.DataDir))
	for _, check := range checks {
		check(s.Client)
	}
}
