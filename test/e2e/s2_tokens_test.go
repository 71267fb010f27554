package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// withToken has issuer make a token, and returns a client that sends it.
func (b inBasin) withToken(t *testing.T, issuer inBasin, request string) inBasin {
	t.Helper()
	b.Key = bodyAs[map[string]string](t, issuer.do(t, http.MethodPost, "/v1/access-tokens", request), http.StatusCreated)["access_token"]
	return b
}

// Each operation allows its own request, and no other's.
func testTokenScopes(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "scoped-a", "{}")
	_, elsewhere := makeBasin(t, first, second, "unscoped", "{}")
	requests := [][4]string{
		{"create-stream", http.MethodPost, "/v1/streams", `{"stream":"s"}`},
		{"append", http.MethodPost, "/v1/streams/s/records", oneRawRecord},
		{"read", http.MethodGet, "/v1/streams/s/records?seq_num=0"},
		{"check-tail", http.MethodGet, "/v1/streams/s/records/tail"},
		{"list-streams", http.MethodGet, "/v1/streams"},
		{"get-stream-config", http.MethodGet, "/v1/streams/s"},
		{"reconfigure-stream", http.MethodPatch, "/v1/streams/s"},
		{"delete-stream", http.MethodDelete, "/v1/streams/s"},
		{"list-basins", http.MethodGet, "/v1/basins"},
		{"create-basin", http.MethodPost, "/v1/basins", `{"basin":"scoped-b"}`},
		{"get-basin-config", http.MethodGet, "/v1/basins/scoped-b"},
		{"reconfigure-basin", http.MethodPatch, "/v1/basins/scoped-b"},
		{"delete-basin", http.MethodDelete, "/v1/basins/scoped-b"},
		{"list-access-tokens", http.MethodGet, "/v1/access-tokens"},
		{"revoke-access-token", http.MethodDelete, "/v1/access-tokens/op-fence"},
	}
	holder := func(op string) inBasin {
		return b.withToken(t, a, fmt.Sprintf(`{"id":"op-%s","scope":{"ops":[%[1]q],"basins":{"prefix":"scoped-"},"streams":{"prefix":""},"access_tokens":{"exact":"op-fence"}}}`, op))
	}
	holder("fence")
	holders := map[string]inBasin{}
	for _, own := range requests {
		holders[own[0]] = holder(own[0])
		require.Less(t, holders[own[0]].do(t, own[1], own[2], own[3]).Status, 300, own)
		for _, foreign := range requests {
			if foreign != own {
				require.Equal(t, "403 permission_denied", refusalOf(t, holders[own[0]].do(t, foreign[1], foreign[2], foreign[3])), "%v with %s", foreign, own[0])
			}
		}
	}
	require.Equal(t, []string{"scoped-a"}, listedNames(t, holders["list-basins"].do(t, http.MethodGet, "/v1/basins", "")))
	require.Empty(t, listedNames(t, holders["list-access-tokens"].do(t, http.MethodGet, "/v1/access-tokens", "")))
	holders["delete-basin"].do(t, http.MethodDelete, "/v1/basins/unscoped", "").Require(t, http.StatusForbidden)
	holders["create-basin"].do(t, http.MethodPost, "/v1/basins", `{"basin":"unscoped-b"}`).Require(t, http.StatusForbidden)
	elsewhere.Key = holders["create-stream"].Key
	elsewhere.do(t, http.MethodPut, "/v1/streams/s", "").Require(t, http.StatusForbidden)

	// Ensuring is no way round the right to reconfigure, nor is Intake round the right to create.
	holders["create-stream"].do(t, http.MethodPut, "/v1/streams/s", "").Require(t, http.StatusCreated)
	holders["create-stream"].do(t, http.MethodPut, "/v1/streams/s", `{"retention_policy":{"age":1}}`).Require(t, http.StatusForbidden)
	holders["create-basin"].do(t, http.MethodPut, "/v1/basins/scoped-a", `{"config":{"create_stream_on_read":true}}`).Require(t, http.StatusForbidden)
	holders["append"].do(t, http.MethodPost, "/v1/events", `{"event_type":"a.b","occurred_at":"2026-01-02T03:04:05Z","idempotency_key":"k","data":{}}`).Require(t, http.StatusNotFound)
}

func testTokenGroups(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "grouped-a", "{}")
	a.do(t, http.MethodPut, "/v1/streams/s", "").Require(t, http.StatusCreated)
	for group, want := range map[string][2]int{"account": {200, 403}, "basin": {403, 200}, "stream": {403, 403}} {
		holder := b.withToken(t, a, fmt.Sprintf(`{"id":"group-%s","scope":{"op_groups":{%[1]q:{"write":true}},"basins":{"exact":"grouped-a"},"streams":{"prefix":""}}}`, group))
		got := [2]int{holder.do(t, http.MethodPatch, "/v1/basins/grouped-a", "{}").Status, holder.do(t, http.MethodPatch, "/v1/streams/s", "{}").Status}
		require.Equal(t, want, got, group)
	}
}

func testTokenPrefix(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "prefixed", "{}")
	a.do(t, http.MethodPut, "/v1/streams/x", "").Require(t, http.StatusCreated)
	tenant := b.withToken(t, a, `{"id":"tenant","auto_prefix_streams":true,"expires_at":"2999-01-01T01:00:00+01:00","scope":{"basins":{"exact":"prefixed"},
		"streams":{"prefix":"t/"},"op_groups":{"basin":{"read":true,"write":true},"stream":{"write":true}},"ops":["read","stream-metrics","read"]}}`)
	require.JSONEq(t, `{"has_more":false,"access_tokens":[{"id":"tenant","auto_prefix_streams":true,"expires_at":"2999-01-01T00:00:00.000Z","scope":{
		"basins":{"exact":"prefixed"},"streams":{"prefix":"t/"},"access_tokens":null,"ops":["read","stream-metrics"],"op_groups":
		{"account":{"read":false,"write":false},"basin":{"read":true,"write":true},"stream":{"read":false,"write":true}}}}]}`,
		b.do(t, http.MethodGet, "/v1/access-tokens?prefix=tenant", "").Body)

	require.Contains(t, tenant.do(t, http.MethodPost, "/v1/streams", `{"stream":"x"}`).Body, `"name":"x"`)
	tenant.Do(t, http.MethodPut, "/v1/streams/y", "").Require(t, http.StatusCreated)
	tenant.do(t, http.MethodPost, "/v1/streams/x/records", oneRawRecord).Require(t, http.StatusOK)
	require.Equal(t, []string{"x", "y"}, listedNames(t, tenant.do(t, http.MethodGet, "/v1/streams", "")))
	require.Equal(t, []string{"y"}, listedNames(t, tenant.do(t, http.MethodGet, "/v1/streams?start_after=x", "")))
	require.Equal(t, []string{"t/x", "t/y", "x"}, listedNames(t, a.do(t, http.MethodGet, "/v1/streams", "")))

	require.Equal(t, "1", tenant.do(t, http.MethodGet, "/v1/stream/t/x", "").Body, "the other APIs take whole names")
	tenant.do(t, http.MethodGet, "/v1/stream/x", "").Require(t, http.StatusForbidden)

	b.do(t, http.MethodDelete, "/v2/keys/tenant", "").Require(t, http.StatusNoContent)
	require.Equal(t, "401 authn", refusalOf(t, tenant.do(t, http.MethodGet, "/v1/streams", "")))
}

func testTokenIssuers(t *testing.T, first, second testenv.Client) {
	a, b := makeBasin(t, first, second, "issuers-a", "{}")
	issuer := b.withToken(t, a, `{"id":"issuer","expires_at":"2999-01-01T00:00:00Z",
		"scope":{"ops":["issue-access-token","read"],"basins":{"exact":"issuers-a"},"streams":{"prefix":"a/"},"access_tokens":{"prefix":"sub-"}}}`)
	for _, request := range []string{
		`{"id":"top","scope":{"ops":["read"]}}`,
		`{"id":"sub-1","scope":{"op_groups":{"stream":{"write":true}}}}`,
		`{"id":"sub-1","scope":{"ops":["read"],"basins":{"prefix":"issuers-a"}}}`,
		`{"id":"sub-1","auto_prefix_streams":true,"scope":{"ops":["read"],"streams":{"prefix":"b/"}}}`,
		`{"id":"sub-1","scope":{"ops":["read"],"access_tokens":{"prefix":""}}}`,
		`{"id":"sub-1","expires_at":"2999-01-01T00:00:01Z","scope":{"ops":["read"]}}`,
	} {
		require.Equal(t, "403 permission_denied", refusalOf(t, issuer.do(t, http.MethodPost, "/v1/access-tokens", request)), request)
	}
	const narrower = `{"id":"sub-1","scope":{"ops":["read"],"streams":{"exact":"a/b"}}}`
	a.withToken(t, issuer, narrower)
	require.Equal(t, "409 resource_already_exists", refusalOf(t, issuer.do(t, http.MethodPost, "/v1/access-tokens", narrower)))
	require.Contains(t, a.do(t, http.MethodGet, "/v1/access-tokens?prefix=sub-", "").Body, `"expires_at":"2999-01-01`)

	key := bodyAs[struct{ ID string }](t, a.do(t, http.MethodPost, "/v2/keys", `{"permissions":["stream:consume"],"streams":["log-é","log-è*"]}`), http.StatusCreated)
	listed := b.do(t, http.MethodGet, "/v1/access-tokens?prefix="+key.ID, "").Body
	require.Contains(t, listed, `"basins":{"exact":"issuers-a"},"streams":{"prefix":"log-"}`)
	require.Contains(t, listed, `"ops":["check-tail","get-stream-config","list-streams","read"]`)
}
