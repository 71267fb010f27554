package e2e

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	mayPublish = `"permissions":["stream:publish"]`
	mayConsume = `"permissions":["stream:consume"]`
	mayUse     = `"permissions":["stream:publish","stream:consume"]`

	smallBatch      = `{"events":[{"type":"a.b","data":{}}]}`
	smallSubmission = `{"event_type":"a.b","occurred_at":"2026-01-02T03:04:05Z","idempotency_key":"k","data":{}}`
)

type issuedKey struct{ ID, Key string }

func issueKey(t *testing.T, admin testenv.Client, fields string) (key issuedKey) {
	t.Helper()
	resp := admin.Do(t, http.MethodPost, "/v2/keys", "{"+fields+"}").Require(t, http.StatusCreated)
	require.NoError(t, json.Unmarshal([]byte(resp.Body), &key))
	return key
}

func (k issuedKey) on(s *testenv.Server) testenv.Client { return s.WithKey(k.Key) }

func (k issuedKey) revoke(t *testing.T, admin testenv.Client) {
	t.Helper()
	admin.Do(t, http.MethodDelete, "/v2/keys/"+k.ID, "").Require(t, http.StatusNoContent)
}

// requireRefusal checks what the error shapes of /v2 and of intake have in common.
func requireRefusal(t *testing.T, resp testenv.Response, status int, code string) {
	t.Helper()
	var body struct{ Error map[string]any }
	require.NoError(t, json.Unmarshal([]byte(resp.Require(t, status).Body), &body))
	require.Equal(t, code, body.Error["code"])
	require.NotEmpty(t, body.Error["message"])
	require.Equal(t, resp.Header.Get("X-Request-Id"), body.Error["request_id"])
	require.Equal(t, status == http.StatusTooManyRequests, resp.Header.Get("Retry-After") != "")
}

func TestKeys(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		for name, test := range map[string]func(*testing.T, testenv.Deployment){
			"are listed and revoked":          testKeyLifecycle,
			"get the contracts' refusals":     testContractRefusals,
			"keep namespaces apart":           testNamespacesAreApart,
			"may name a stream by its id":     testKeyForStreamID,
			"need more to fork or fill":       testForkAndFillRights,
			"end live reads when they lapse":  testLapseEndsLiveReads,
			"in a query read and stay secret": testKeyInQuery,
		} {
			t.Run(name, func(t *testing.T) { test(t, d) })
		}
	}, append([]string{"--log-level", "debug"}, neverTimeOut...)...)
}

func testKeyLifecycle(t *testing.T, d testenv.Deployment) {
	admin := d.Server(1).Client
	key := issueKey(t, d.Server(0).Client, mayConsume+`,"streams":["orders","logs-*"],"plan":"pro","expires_at":"2999-01-01T02:00:00+02:00","ip_allowlist":["127.0.0.1"]`)
	issueKey(t, admin, mayPublish)
	key.on(d.Server(1)).Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusOK)

	listed := map[any]map[string]any{}
	for cursor, more := "", true; more; {
		var page struct {
			Keys       []map[string]any
			Pagination struct {
				Next string `json:"next_cursor"`
				More bool   `json:"has_more"`
			}
		}
		require.NoError(t, json.Unmarshal([]byte(admin.Do(t, http.MethodGet, "/v2/keys?limit=1&cursor="+cursor, "").Body), &page))
		require.Len(t, page.Keys, 1)
		listed[page.Keys[0]["id"]], cursor, more = page.Keys[0], page.Pagination.Next, page.Pagination.More
	}
	require.Greater(t, len(listed), 1)
	require.Equal(t, map[string]any{
		"id": key.ID, "permissions": []any{"stream:consume"}, "streams": []any{"orders", "logs-*"}, "namespace": "millrace", "plan": "pro",
		"ip_allowlist": []any{"127.0.0.1/32"}, "created_at": listed[key.ID]["created_at"], "expires_at": "2999-01-01T00:00:00.000Z",
	}, listed[key.ID])

	key.revoke(t, d.Server(0).Client)
	key.on(d.Server(0)).Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusUnauthorized)
	waitForStatus(t, key.on(d.Server(1)), "/v2/streams", http.StatusUnauthorized)
	for _, method := range []string{http.MethodGet, http.MethodDelete} {
		requireRefusal(t, admin.Do(t, method, "/v2/keys/"+key.ID, ""), http.StatusNotFound, "KEY_NOT_FOUND")
	}
	for _, body := range []string{"", "[]", `{"permissions":"stream:publish"}`, "{" + mayUse + `,"stream":["a"]}`} {
		requireRefusal(t, admin.Do(t, http.MethodPost, "/v2/keys", body), http.StatusBadRequest, "VALIDATION_FAILED")
	}
}

func expiringSoon() string {
	return `,"expires_at":"` + time.Now().Add(3*time.Second).Format(time.RFC3339Nano) + `"`
}

func testContractRefusals(t *testing.T, d testenv.Deployment) {
	admin, server, path := d.Server(0).Client, d.Server(1), "/v2/streams/guarded/events"
	createStream(t, admin, "guarded")
	expired := issueKey(t, admin, mayUse+expiringSoon())
	waitForStatus(t, expired.on(server), path, http.StatusUnauthorized)
	elsewhere, otherStream := issueKey(t, admin, mayUse+`,"ip_allowlist":["192.0.2.0/24"]`), issueKey(t, admin, mayUse+`,"streams":["other"]`)
	publisher, consumer := issueKey(t, admin, mayPublish), issueKey(t, admin, mayConsume)

	for _, r := range []struct {
		method, path, body, unauthenticated, forbidden string
		lacksPermission                                issuedKey
	}{
		{http.MethodPost, path, smallBatch, "AUTHENTICATION_REQUIRED", "INSUFFICIENT_PERMISSIONS", consumer},
		{http.MethodGet, path, "", "AUTHENTICATION_REQUIRED", "INSUFFICIENT_PERMISSIONS", publisher},
		{http.MethodPost, "/v1/events", smallSubmission, "unauthorized", "forbidden", consumer},
	} {
		send := func(authorization string) testenv.Response {
			// Nobody is a trusted proxy here.
			resp := server.WithKey("").Do(t, r.method, r.path, r.body, append(asJSON, "Authorization", authorization, "X-Forwarded-For", "192.0.2.1")...)
			requireRate(t, resp, unlimitedRate, unlimitedRate)
			return resp
		}
		for _, authorization := range []string{"", "Bearer", "Basic " + publisher.Key, publisher.Key, "Bearer " + publisher.Key + "x", "Bearer " + expired.Key} {
			requireRefusal(t, send(authorization), http.StatusUnauthorized, r.unauthenticated)
		}
		for _, key := range []issuedKey{r.lacksPermission, otherStream, elsewhere} {
			requireRefusal(t, send("bEARER "+key.Key), http.StatusForbidden, r.forbidden)
		}
	}
	require.Empty(t, stream("guarded").readAll(t, admin))
}

func testNamespacesAreApart(t *testing.T, d testenv.Deployment) {
	admin := d.Server(0).Client
	tenant := issueKey(t, admin, mayUse+`,"namespace":"tenant"`).on(d.Server(1))
	s := createStream(t, admin, "twin")
	createStream(t, tenant, s).append(t, tenant, "1")
	require.Empty(t, s.readAll(t, admin))
	require.Equal(t, "[1]", admin.Do(t, http.MethodGet, s.path(), "", "S2-Basin", "tenant").Body)
	tenant.Do(t, http.MethodGet, s.path(), "", "S2-Basin", "millrace").Require(t, http.StatusForbidden)
	admin.Do(t, http.MethodPut, s.path(), "", "S2-Basin", "_system").Require(t, http.StatusBadRequest)
}

func testKeyForStreamID(t *testing.T, d testenv.Deployment) {
	admin := d.Server(0).Client
	var created struct{ ID string }
	require.NoError(t, json.Unmarshal([]byte(admin.Do(t, http.MethodPost, "/v2/streams", `{"name":"by-id"}`).Body), &created))
	for streams, status := range map[string]int{created.ID: http.StatusOK, "by-id": http.StatusOK, "by": http.StatusForbidden} {
		c := issueKey(t, admin, mayConsume+`,"streams":["`+streams+`"]`).on(d.Server(1))
		c.Do(t, http.MethodGet, "/v2/streams/by-id/events", "").Require(t, status)
		c.Do(t, http.MethodGet, "/v2/streams/"+created.ID+"/events", "").Require(t, status)
	}
}

func testForkAndFillRights(t *testing.T, d testenv.Deployment) {
	admin, server := d.Server(0).Client, d.Server(1)
	source := createStream(t, admin, "source")
	fork := func(fields string) int {
		return issueKey(t, admin, fields).on(server).Do(t, http.MethodPut, stream("fork").path(), "", "Stream-Forked-From", source.path()).Status
	}
	require.Equal(t, http.StatusForbidden, fork(mayPublish))
	require.Equal(t, http.StatusForbidden, fork(mayUse+`,"streams":["fork"]`))
	require.Equal(t, http.StatusCreated, fork(mayUse+`,"streams":["fork","source"]`))

	manager := issueKey(t, admin, `"permissions":["stream:manage"]`).on(server)
	manager.Do(t, http.MethodPut, stream("filled").path(), "1", asJSON...).Require(t, http.StatusForbidden)
	createStream(t, manager, "filled")
}

func testLapseEndsLiveReads(t *testing.T, d testenv.Deployment) {
	admin, server := d.Server(0).Client, d.Server(1)
	s := createStream(t, admin, "watched")
	bystander := s.follow(t, issueKey(t, admin, mayConsume).on(server))
	revoked, expiring := issueKey(t, admin, mayConsume), issueKey(t, admin, mayConsume+expiringSoon())
	var followers []*testenv.SSE
	var polls []<-chan testenv.Response
	for _, key := range []issuedKey{expiring, revoked} {
		polls = append(polls,
			inBackground(t, key.on(server), http.MethodGet, s.from(0)+"&live=long-poll", ""),
			inBackground(t, key.on(server), http.MethodGet, "/v2/streams/watched/events?wait_timeout_ms=30000", ""),
			inBackground(t, key.on(server), http.MethodGet, "/v2/streams/watched/events?wait_timeout_ms=30000&consumer_group=g&consumer_id="+key.ID, ""))
		followers = append(followers, s.follow(t, key.on(server)))
	}
	revoked.revoke(t, admin)
	for _, follower := range followers {
		_, err := follower.Read()
		require.ErrorIs(t, err, io.EOF)
	}
	for _, poll := range polls {
		testenv.Receive(t, "a long-poll to end", poll).Require(t, http.StatusUnauthorized)
	}
	s.append(t, admin, "1")
	require.Equal(t, []string{"1"}, nextRecords(t, bystander))
}

func testKeyInQuery(t *testing.T, d testenv.Deployment) {
	admin, server := d.Server(0).Client, d.Server(1)
	s, key, browser := createStream(t, admin, "browsed"), issueKey(t, admin, mayUse), server.WithKey("")
	s.append(t, admin, "1")
	token := "access_token=" + key.Key
	require.Equal(t, []string{"1"}, nextRecords(t, browser.OpenSSE(t, s.from(0)+"&live=sse&"+token)))
	browser.Do(t, http.MethodGet, "/v2/streams/browsed/events?wait_timeout_ms=1000&"+token, "").Require(t, http.StatusOK)
	browser.Do(t, http.MethodPost, s.path()+"?"+token, "2", asJSON...).Require(t, http.StatusUnauthorized)
	last := browser.Do(t, http.MethodGet, s.path()+"?offset=%zz;&"+token, "").Require(t, http.StatusBadRequest)
	testenv.WaitFor(t, "the log", func() bool { return strings.Contains(server.Output(), last.Header.Get("X-Request-Id")) })
	require.NotContains(t, server.Output()+last.Body, key.Key)
}

func TestOnlyHashesAreStoredAndKeysOutliveARestart(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, "--trusted-proxies", "10.0.0.0/8,127.0.0.1")
	key := issueKey(t, server.Client, mayConsume+`,"ip_allowlist":["192.0.2.0/24"]`)
	server.Restart()
	stored := string(directory(server.DataDir).Get(t, "index.db"))
	require.True(t, strings.Contains(stored, key.ID) && !strings.Contains(stored, key.Key[len("mr_"):]))

	for forwarded, status := range map[string]int{
		"192.0.2.1": http.StatusOK, "198.51.100.1, 192.0.2.1, 10.0.0.1": http.StatusOK,
		"": http.StatusForbidden, "192.0.2.1, 198.51.100.1": http.StatusForbidden,
	} {
		key.on(server).Do(t, http.MethodGet, "/v2/streams", "", "X-Forwarded-For", forwarded).Require(t, status)
	}
}

func TestFrontendThatLosesRedisStopsHonouringKeys(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1)
	admin, cutOff := cluster.Frontends[0].Client, cluster.AddProxiedFrontend(slices.Concat(quickTimeout, neverTimeOut)...)
	s, key := createStream(t, admin, "orders"), issueKey(t, admin, mayConsume)
	follower := s.follow(t, key.on(cutOff.Server))

	cutOff.ToRedis.Hang()
	key.revoke(t, admin)
	_, err := follower.Read()
	require.ErrorIs(t, err, io.EOF)
	requireRetryLater(t, key.on(cutOff.Server).Do(t, http.MethodGet, s.path(), ""))
	cutOff.ToRedis.Heal()
	waitForStatus(t, key.on(cutOff.Server), s.path(), http.StatusUnauthorized)
}
