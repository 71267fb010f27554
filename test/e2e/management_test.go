package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestStreamManagement(t *testing.T) {
	twoClients{"life": testStreamLife, "settings": testStreamSettings, "listing": testStreamListing}.run(t)
}

func testStreamLife(t *testing.T, a, b testenv.Client) {
	created := a.Do(t, http.MethodPost, "/v2/streams", `{"name":"shop/é"}`, asJSON...)
	want := bodyAs[map[string]any](t, created, http.StatusCreated)
	require.Regexp(t, `^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`, want["id"])
	require.JSONEq(t, fmt.Sprintf(`{"id":%q,"name":"shop/é","content_type":"application/json","partitions":8,"retention_seconds":null,"retention_bytes":null,
		"schema_enforcement":false,"queryable":true,"storage_class":"standard","closed":false,"created_at":%q,"first_sequence":0,"next_sequence":0,"bytes_appended":0}`, want["id"], want["created_at"]), created.Body)
	require.Equal(t, created.Body, b.Do(t, http.MethodGet, created.Header.Get("Location"), "").Body)
	requireStructured(t, b.Do(t, http.MethodPost, "/v2/streams", `{"name":"shop/é"}`), http.StatusConflict, "STREAM_ALREADY_EXISTS")

	byID, byName := eventStream(want["id"].(string)), eventStream("shop%2F%C3%A9")
	byID.publish(t, b, plainEvent)
	require.Equal(t, byName.consume(t, a, "").Events, byID.consume(t, b, "").Events)
	patch := func(body string) map[string]any {
		return bodyAs[map[string]any](t, b.Do(t, http.MethodPatch, byID.path(), body), http.StatusOK)
	}
	require.Subset(t, patch(`{"retention_seconds":60,"partitions":9}`), map[string]any{"retention_seconds": 60.0, "partitions": 9.0, "next_sequence": 1.0})
	require.Subset(t, patch(`{"schema_enforcement":true}`), map[string]any{"retention_seconds": 60.0, "partitions": 9.0, "schema_enforcement": true})
	require.Subset(t, patch(`{"retention_bytes":4096}`), map[string]any{"retention_seconds": 60.0, "retention_bytes": 4096.0})
	require.Subset(t, patch(`{"retention_seconds":null}`), map[string]any{"retention_seconds": nil, "retention_bytes": 4096.0, "schema_enforcement": true})
	require.Subset(t, patch(`{"retention_bytes":null}`), map[string]any{"retention_bytes": nil})

	a.Do(t, http.MethodDelete, byID.path(), "").Require(t, http.StatusNoContent)
	requireStructured(t, byName.post(t, b, eventBatch(plainEvent)), http.StatusNotFound, "STREAM_NOT_FOUND")
	a.Do(t, http.MethodPost, "/v2/streams", `{"name":"shop/é"}`).Require(t, http.StatusCreated)
	for _, method := range []string{http.MethodGet, http.MethodPatch, http.MethodDelete} {
		requireStructured(t, b.Do(t, method, byID.path(), ""), http.StatusNotFound, "STREAM_NOT_FOUND")
	}
	require.Empty(t, byName.consume(t, b, "").Events)
}

func testStreamSettings(t *testing.T, a, b testenv.Client) {
	for body, fields := range map[string][]string{
		``: {"name"}, `[]`: {"body"}, `{`: {"request"}, `{"name":7}`: {"name"}, `{"name":"x","name":"y"}`: {"request"},
		`{"name":"x","partitons":2}`: {"partitons"}, `{"name":"x","partitions":"2"}`: {"partitions"}, `{"name":"x","partitions":257}`: {"partitions"},
		`{"name":"x","schema_enforcement":"yes"}`: {"schema_enforcement"}, `{"name":"x","retention_seconds":1.5}`: {"retention_seconds"},
		`{"name":"x","retention_bytes":0}`: {"retention_bytes"}, `{"name":"x","retention_bytes":9007199254740992}`: {"retention_bytes"},
		`{"name":"a\n","partitions":0,"retention_seconds":-1}`: {"name", "partitions", "retention_seconds"},
	} {
		requireBadFields(t, a.Do(t, http.MethodPost, "/v2/streams", body), fields...)
	}
	s := newEventStream(t, a, `"partitions":4`, `"retention_seconds":5`, `"schema_enforcement":true`)
	requireBadFields(t, b.Do(t, http.MethodPatch, s.path(), `{"partitions":3,"retention_seconds":6}`), "partitions")
	requireBadFields(t, b.Do(t, http.MethodPatch, s.path(), `{"name":"other"}`), "name")
	require.Subset(t, bodyAs[map[string]any](t, b.Do(t, http.MethodGet, s.path(), ""), http.StatusOK),
		map[string]any{"partitions": 4.0, "retention_seconds": 5.0, "schema_enforcement": true})
	requireStructured(t, b.Do(t, http.MethodDelete, "/v2/streams/"+strings.Repeat("x", 30_000), ""), http.StatusNotFound, "STREAM_NOT_FOUND")
}

func testStreamListing(t *testing.T, a, b testenv.Client) {
	createStream(t, a, "list-b").append(t, a, "[1,2]")
	for _, name := range []string{"list-d", "list-a", "list-c", "lisu"} {
		a.Do(t, http.MethodPost, "/v2/streams", `{"name":"`+name+`"}`).Require(t, http.StatusCreated)
	}
	var pages []string
	for cursor, more := "", true; more; {
		page := bodyAs[struct {
			shownPage
			Streams []struct {
				Name string
				Next int `json:"next_sequence"`
			}
		}](t, b.Do(t, http.MethodGet, "/v2/streams?prefix=list-&limit=2&cursor="+cursor, ""), http.StatusOK)
		pages, cursor, more = append(pages, fmt.Sprint(page.Streams)), page.Pagination.Next, page.Pagination.HasMore
	}
	require.Equal(t, []string{"[{list-a 0} {list-b 2}]", "[{list-c 0} {list-d 0}]"}, pages)
	require.JSONEq(t, `{"streams":[],"pagination":{"next_cursor":null,"has_more":false,"count":0}}`, b.Do(t, http.MethodGet, "/v2/streams?prefix=none", "").Body)
	requireBadFields(t, b.Do(t, http.MethodGet, "/v2/streams?cursor=*&limit=0", ""), "cursor", "limit")
}
