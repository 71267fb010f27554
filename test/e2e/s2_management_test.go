package e2e

import (
	"context"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2Management(t *testing.T) {
	twoClients{
		"basin life": testBasinLife, "basins of other APIs": testImplicitBasins, "stream settings": testBasinStreamSettings,
		"repeats": testProvisionRepeats, "own settings": testEnsuringOwnSettings, "on demand": testCreateOnDemand, "bad input": testManagementRefusals,
		"token scopes": testTokenScopes, "token prefix": testTokenPrefix, "token issuers": testTokenIssuers, "token groups": testTokenGroups,
		"nulls": testS2Nulls,
	}.run(t)
}

// inBasin is a client whose requests all name one basin.
type inBasin struct {
	testenv.Client
	name string
}

func (b inBasin) do(t *testing.T, method, path, body string, headers ...string) testenv.Response {
	t.Helper()
	return b.Do(t, method, path, body, append(headers, "S2-Basin", b.name, "Content-Type", "application/json")...)
}

func makeBasin(t *testing.T, a, b testenv.Client, name, config string) (inBasin, inBasin) {
	a.Do(t, http.MethodPost, "/v1/basins", fmt.Sprintf(`{"basin":%q,"config":%s}`, name, config)).Require(t, http.StatusCreated)
	return inBasin{a, name}, inBasin{b, name}
}

// refusalOf is an answer's status and S2 error code.
func refusalOf(t *testing.T, resp testenv.Response) string {
	t.Helper()
	return fmt.Sprint(resp.Status, " ", bodyAs[map[string]any](t, resp, resp.Status)["code"])
}

// listedNames ends with "…" if there are more.
func listedNames(t *testing.T, resp testenv.Response) (names []string) {
	t.Helper()
	type named []struct{ Name, ID string }
	page := bodyAs[struct {
		Basins, Streams named
		Tokens          named `json:"access_tokens"`
		More            bool  `json:"has_more"`
	}](t, resp, http.StatusOK)
	for _, list := range []named{page.Basins, page.Streams, page.Tokens} {
		for _, item := range list {
			names = append(names, item.Name+item.ID)
		}
	}
	if page.More {
		names = append(names, "…")
	}
	return names
}

const oneRawRecord = `{"records":[{"body":"1"}]}`

func testBasinLife(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "life-one", `{"create_stream_on_read":true}`)
	makeBasin(t, first, second, "life-two", "null")
	require.Equal(t, []string{"life-one", "…"}, listedNames(t, b.do(t, http.MethodGet, "/v1/basins?prefix=life-&limit=1", "")))
	require.Equal(t, []string{"life-two"}, listedNames(t, b.do(t, http.MethodGet, "/basins?prefix=life-&start_after=life-one&limit=1", "")))
	b.do(t, http.MethodPost, "/v1/streams", `{"stream":"a/é"}`).Require(t, http.StatusCreated)
	b.do(t, http.MethodPost, "/v1/streams/a%2F%C3%A9/records", oneRawRecord).Require(t, http.StatusOK)

	a.do(t, http.MethodDelete, "/v1/basins/life-one", "").Require(t, http.StatusAccepted)
	for _, request := range [][3]string{
		{http.MethodPost, "/v1/streams/a%2F%C3%A9/records", oneRawRecord}, {http.MethodGet, "/v1/streams/a%2F%C3%A9/records?seq_num=0"},
		{http.MethodPost, "/v1/streams", `{"stream":"b"}`}, {http.MethodGet, "/v1/streams"}, {http.MethodPut, "/v1/streams/b"},
		{http.MethodGet, "/v1/streams/b"}, {http.MethodPatch, "/v1/streams/b"}, {http.MethodDelete, "/v1/streams/b"},
		{http.MethodGet, "/v1/basins/life-one"}, {http.MethodPatch, "/v1/basins/life-one"}, {http.MethodDelete, "/v1/basins/life-one"},
	} {
		require.Equal(t, "404 basin_not_found", refusalOf(t, b.do(t, request[0], request[1], request[2])), request)
	}
	require.Equal(t, []string{"life-two"}, listedNames(t, b.do(t, http.MethodGet, "/v1/basins?prefix=life-", "")))

	makeBasin(t, second, first, "life-one", "{}")
	require.Empty(t, listedNames(t, a.do(t, http.MethodGet, "/v1/streams", "")))
	require.Equal(t, "404 stream_not_found", refusalOf(t, a.do(t, http.MethodGet, "/v1/streams/a%2F%C3%A9/records/tail", "")))
}

func testImplicitBasins(t *testing.T, a, b testenv.Client) {
	require.Equal(t, []string{"millrace"}, listedNames(t, a.Do(t, http.MethodGet, "/v1/basins?prefix=mill", "")))
	require.Equal(t, "422 invalid", refusalOf(t, a.Do(t, http.MethodDelete, "/v1/basins/millrace", "")))
	inBasin{a, "imp-a"}.do(t, http.MethodPut, "/v1/stream/x", "").Require(t, http.StatusCreated)
	key := bodyAs[struct{ Key string }](t, a.Do(t, http.MethodPost, "/v2/keys", `{"permissions":["stream:manage"],"namespace":"imp-b"}`), http.StatusCreated)
	require.Empty(t, listedNames(t, b.WithKey(key.Key).Do(t, http.MethodGet, "/streams", "")))
	b.WithKey(key.Key).Do(t, http.MethodPut, "/streams/x", "").Require(t, http.StatusCreated)
	require.Equal(t, []string{"imp-a", "imp-b"}, listedNames(t, b.Do(t, http.MethodGet, "/v1/basins?prefix=imp-", "")))

	b.Do(t, http.MethodDelete, "/v1/basins/imp-a", "").Require(t, http.StatusAccepted)
	inBasin{a, "imp-a"}.do(t, http.MethodPut, "/v1/stream/x", "").Require(t, http.StatusCreated)
	b.Do(t, http.MethodGet, "/v1/basins/imp-a", "").Require(t, http.StatusOK)
}

func testBasinStreamSettings(t *testing.T, first, second testenv.Client) {
	const shape = `{"storage_class":%q,"retention_policy":%s,"timestamping":{"mode":%q,"uncapped":%t},"delete_on_empty":{"min_age_secs":%d}}`
	a, b := makeBasin(t, first, second, "settings", "{}")
	a.do(t, http.MethodPut, "/v1/streams/plain", "").Require(t, http.StatusCreated)
	plain := fmt.Sprintf(shape, "standard", `{"infinite":{}}`, "client-prefer", false, 0)
	require.JSONEq(t, plain, b.do(t, http.MethodGet, "/v1/streams/plain", "").Body)

	b.do(t, http.MethodPatch, "/v1/basins/settings", `{"default_stream_config":{"retention_policy":{"age":60}},"create_stream_on_read":true}`)
	require.JSONEq(t, `{"create_stream_on_append":false,"create_stream_on_read":true,"stream_cipher":null,"default_stream_config":
		{"storage_class":"express","retention_policy":{"age":60},"timestamping":{"mode":null,"uncapped":true},"delete_on_empty":null}}`,
		a.do(t, http.MethodPatch, "/v1/basins/settings", `{"default_stream_config":{"storage_class":"express","timestamping":{"uncapped":true}}}`).Body)
	require.JSONEq(t, plain, b.do(t, http.MethodPatch, "/v1/streams/plain", "{}").Body, "defaults do not reach a stream that exists")

	b.do(t, http.MethodPost, "/v1/streams", `{"stream":"s","config":{"retention_policy":{"infinite":{}},"timestamping":{"uncapped":false}}}`)
	for _, step := range [][2]string{
		{`{}`, fmt.Sprintf(shape, "express", `{"infinite":{}}`, "client-prefer", false, 0)},
		{`{"timestamping":{"mode":"arrival"},"delete_on_empty":{"min_age_secs":5}}`, fmt.Sprintf(shape, "express", `{"infinite":{}}`, "arrival", false, 5)},
		{`{"timestamping":{"uncapped":null},"storage_class":"standard"}`, fmt.Sprintf(shape, "standard", `{"infinite":{}}`, "arrival", true, 5)},
		{`{"timestamping":null,"retention_policy":null,"delete_on_empty":null}`, fmt.Sprintf(shape, "standard", `{"age":60}`, "client-prefer", true, 0)},
	} {
		require.JSONEq(t, step[1], a.do(t, http.MethodPatch, "/v1/streams/s", step[0]).Body, step[0])
		require.JSONEq(t, step[1], b.do(t, http.MethodGet, "/streams/s", "").Body, step[0])
	}
	require.Contains(t, b.do(t, http.MethodGet, "/v2/streams/s", "").Body, `"retention_seconds":60`)
}

func testProvisionRepeats(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "repeated", "{}")
	result := func(resp testenv.Response) string {
		return fmt.Sprint(resp.Status, " ", resp.Header.Get("S2-Provision-Result"))
	}
	for _, kind := range []struct{ path, plain, changed, ensured string }{
		{"/v1/streams", `{"stream":"repeat-me"}`, `{"stream":"repeat-me","config":{"storage_class":"express"}}`, `{"storage_class":"express"}`},
		{"/v1/basins", `{"basin":"repeat-me"}`, `{"basin":"repeat-me","config":{"create_stream_on_read":true}}`, `{"config":{"create_stream_on_read":true}}`},
	} {
		made, repeat := a.do(t, http.MethodPost, kind.path, kind.plain, "s2-request-token", "t"), b.do(t, http.MethodPost, kind.path, kind.plain, "s2-request-token", "t")
		require.Equal(t, []string{"201 created", "201 noop", made.Body}, []string{result(made), result(repeat), repeat.Body})
		for _, clash := range []testenv.Response{
			b.do(t, http.MethodPost, kind.path, kind.plain),
			b.do(t, http.MethodPost, kind.path, kind.plain, "s2-request-token", "u"),
			b.do(t, http.MethodPost, kind.path, kind.changed, "s2-request-token", "t"),
		} {
			require.Equal(t, "409 resource_already_exists", refusalOf(t, clash))
		}
		require.Equal(t, "200 noop", result(b.do(t, http.MethodPut, kind.path+"/repeat-me", "")))
		require.Equal(t, "200 updated", result(a.do(t, http.MethodPut, kind.path+"/repeat-me", kind.ensured)))
		require.Equal(t, "200 noop", result(b.do(t, http.MethodPut, kind.path+"/repeat-me", kind.ensured)))
		require.Equal(t, "201 created", result(b.do(t, http.MethodPut, kind.path+"/repeat-new", kind.ensured)))
	}
}

func testEnsuringOwnSettings(t *testing.T, first, second testenv.Client) {
	const spelledOut = `{"storage_class":"standard","retention_policy":{"infinite":{}},"timestamping":{"mode":"client-prefer","uncapped":false},"delete_on_empty":{"min_age_secs":0}}`
	a, b := makeBasin(t, first, second, "own-settings", "{}")
	ensure := func(path, body string) string {
		return b.do(t, http.MethodPut, path, body).Require(t, http.StatusOK).Header.Get("S2-Provision-Result")
	}
	for i, config := range []string{"{}", spelledOut, `{"storage_class":"express","timestamping":{"mode":"arrival"}}`} {
		path := fmt.Sprint("/v1/streams/s", i)
		a.do(t, http.MethodPut, path, config).Require(t, http.StatusCreated)
		require.Equal(t, "noop", ensure(path, a.do(t, http.MethodGet, path, "").Body), config)
	}
	require.Equal(t, "noop", ensure("/streams/s1", "{}"))
	require.Equal(t, "updated", ensure("/streams/s2", "{}"))
	a.do(t, http.MethodPost, "/v2/streams", `{"name":"events","partitions":3,"retention_seconds":3600}`).Require(t, http.StatusCreated)
	require.Equal(t, "noop", ensure("/streams/events", a.do(t, http.MethodGet, "/streams/events", "").Body))

	for _, defaults := range []string{"null", `{"timestamping":{"uncapped":true}}`, spelledOut} {
		own := a.do(t, http.MethodPatch, "/v1/basins/own-settings", `{"default_stream_config":`+defaults+"}").Body
		require.Equal(t, "noop", ensure("/v1/basins/own-settings", `{"config":`+own+"}"), defaults)
	}
}

func testS2Nulls(t *testing.T, first, second testenv.Client) {
	const settings = `{"storage_class":null,"retention_policy":{"age":9,"infinite":null},"timestamping":{"mode":null,"uncapped":null},"delete_on_empty":{"min_age_secs":null}}`
	a := inBasin{first, "all-nulls"}
	for _, request := range [][3]string{
		{http.MethodPost, "/v1/basins", `{"basin":"all-nulls","location":null,"config":
			{"default_stream_config":null,"stream_cipher":null,"create_stream_on_append":null,"create_stream_on_read":true}}`},
		{http.MethodPatch, "/v1/basins/all-nulls", `{"create_stream_on_append":null,"create_stream_on_read":null}`},
		{http.MethodPost, "/v1/streams", `{"stream":"s","config":` + settings + "}"},
		{http.MethodPost, "/v1/streams", `{"stream":"t","config":null}`},
		{http.MethodPut, "/v1/streams/t", "null"},
		{http.MethodPost, "/v1/streams/s/records", `{"records":[{"body":null,"headers":null,"timestamp":null}],"match_seq_num":null,"fencing_token":null}`},
		{http.MethodPost, "/v1/access-tokens", `{"id":"nulls","expires_at":null,"auto_prefix_streams":null,"scope":{"basins":{"exact":null,"prefix":""},
			"streams":null,"access_tokens":null,"ops":null,"op_groups":{"account":null,"basin":{"read":true,"write":null}}}}`},
		{http.MethodPost, "/v1/access-tokens", `{"id":"more-nulls","scope":{"ops":["read"],"op_groups":null}}`},
	} {
		resp := a.do(t, request[0], request[1], request[2])
		require.Less(t, resp.Status, 300, "%v: %s", request, resp)
	}
	require.Contains(t, second.Do(t, http.MethodGet, "/v1/basins/all-nulls", "").Body, `"create_stream_on_read":true`)
}

func testCreateOnDemand(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "on-demand", `{"create_stream_on_append":true,"default_stream_config":{"retention_policy":{"age":7}}}`)
	require.Equal(t, "404 stream_not_found", refusalOf(t, b.do(t, http.MethodGet, "/v1/streams/s/records/tail", "")))
	var writers errgroup.Group
	for i := range 32 {
		writers.Go(func() error {
			resp, err := []inBasin{a, b}[i%2].Try(context.Background(), http.MethodPost, "/v1/streams/s/records", oneRawRecord, "S2-Basin", a.name, "Content-Type", "application/json")
			if err == nil && resp.Status != http.StatusOK {
				err = fmt.Errorf("a racing creator got %s", resp)
			}
			return err
		})
	}
	require.NoError(t, writers.Wait())
	require.Contains(t, b.do(t, http.MethodGet, "/v1/streams/s/records/tail", "").Body, `"seq_num":32`)
	require.Contains(t, b.do(t, http.MethodGet, "/v1/streams/s", "").Body, `{"age":7}`)

	require.Equal(t, "400 bad_header", refusalOf(t, a.do(t, http.MethodPost, "/v1/streams/t/records", oneRawRecord, "s2-stream-config", `{"retention_policy":{"age":0}}`)))
	for _, class := range []string{"express", "standard"} {
		a.do(t, http.MethodPost, "/v1/streams/t/records", oneRawRecord, "s2-stream-config", `{"storage_class":"`+class+`"}`).Require(t, http.StatusOK)
		require.Contains(t, b.do(t, http.MethodGet, "/v1/streams/t", "").Body, `"express","retention_policy":{"age":7}`, "only the creator's settings count")
	}

	a.do(t, http.MethodPatch, "/v1/basins/on-demand", `{"create_stream_on_append":false,"create_stream_on_read":true}`).Require(t, http.StatusOK)
	require.Equal(t, "404 stream_not_found", refusalOf(t, b.do(t, http.MethodPost, "/v1/streams/r/records", oneRawRecord)))
	b.do(t, http.MethodGet, "/v1/streams/r/records?seq_num=0", "").Require(t, http.StatusRequestedRangeNotSatisfiable)
	require.Equal(t, []string{"r", "…"}, listedNames(t, a.do(t, http.MethodGet, "/v1/streams?limit=1", "")))
}

func testManagementRefusals(t *testing.T, first, second testenv.Client) {
	a, _ := makeBasin(t, first, second, "refusals", "{}")
	const post, put, get = http.MethodPost, http.MethodPut, http.MethodGet
	for request, want := range map[[3]string]string{
		{post, "/v1/basins", `{"basin":"refuse"}`}:                                                 "400 bad_json",
		{post, "/v1/basins", `{"basin":"refuse-{a}"}`}:                                             "400 bad_json",
		{post, "/v1/basins", `{"basin":"refuse-me","location":"aws:us-east-1"}`}:                   "422 invalid",
		{put, "/v1/basins/refuse-me", `{"config":{"stream_cipher":"aegis-256"}}`}:                  "422 invalid",
		{http.MethodPatch, "/v1/basins/refusals", `{"stream_cipher":"aes-256-gcm"}`}:               "422 invalid",
		{get, "/v1/basins/_system"}:                                                                "400 bad_path",
		{get, "/v1/basins?limit=18446744073709551616"}:                                             "400 bad_query",
		{get, "/v1/streams?prefix=a&prefix=b"}:                                                     "400 bad_query",
		{post, "/v1/streams", `{"stream":""}`}:                                                     "400 bad_json",
		{post, "/v1/streams", `{"stream":"s"`}:                                                     "400 bad_json",
		{put, "/v1/streams/a%00"}:                                                                  "400 bad_path",
		{put, "/v1/streams/s", `{"storage_class":"cold"}`}:                                         "400 bad_json",
		{put, "/v1/streams/s", `{"timestamping":{"mode":""}}`}:                                     "400 bad_json",
		{put, "/v1/streams/s", `{"retention_policy":{"days":3}}`}:                                  "400 bad_json",
		{put, "/v1/streams/s", `{"retention_policy":{"age":-1}}`}:                                  "400 bad_json",
		{put, "/v1/streams/s", `{"retention_policy":{"age":0}}`}:                                   "422 invalid",
		{put, "/v1/streams/s", `{"delete_on_empty":{"min_age_secs":18446744073709551615}}`}:        "422 invalid",
		{post, "/v1/access-tokens", `{"id":"..","scope":{"ops":["read"]}}`}:                        "400 bad_json",
		{post, "/v1/access-tokens", `{"id":"x","scope":{"ops":["fly"]}}`}:                          "400 bad_json",
		{post, "/v1/access-tokens", `{"id":"x","scope":{"ops":["read"],"streams":{}}}`}:            "400 bad_json",
		{post, "/v1/access-tokens", `{"id":"x","scope":{}}`}:                                       "422 invalid",
		{post, "/access-tokens", `{"id":"x","auto_prefix_streams":true,"scope":{"ops":["read"]}}`}: "422 invalid",
		{http.MethodDelete, "/v1/access-tokens/x"}:                                                 "404 access_token_not_found",
		{get, "/v1/metrics/refusals"}:                                                              "404 not_implemented",
	} {
		require.Equal(t, want, refusalOf(t, a.do(t, request[0], request[1], request[2])), request)
	}
	require.Equal(t, "400 bad_header", refusalOf(t, a.do(t, post, "/v1/streams", `{"stream":"s"}`, "s2-request-token", fmt.Sprintf("%037d", 0))))
	require.Empty(t, listedNames(t, a.do(t, get, "/v1/streams", "")))
	require.Empty(t, listedNames(t, a.do(t, get, "/v1/basins?prefix=refuse", "")))

	a.do(t, put, "/v1/streams/s", "").Require(t, http.StatusCreated)
	require.Equal(t, "400 bad_header", refusalOf(t, a.do(t, post, "/v1/streams/s/records", oneRawRecord, "s2-encryption-key", "a2V5")))
	require.Equal(t, "400 bad_header", refusalOf(t, a.do(t, get, "/v1/streams/s/records?seq_num=0", "", "s2-encryption-key", "")))
	require.Contains(t, a.do(t, get, "/v1/streams/s/records/tail", "").Body, `"seq_num":0`)
}
