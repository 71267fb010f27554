package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func testActyxBoundPastThePresent(t *testing.T, a, b testenv.Client) {
	writer, reader, namespace := newApp(t, a, b)
	tagged := writer.publish(t, "t", "0", "1")[0].Stream
	newOrders(t, a, namespace)(2)
	before := reader.present(t)
	delete(before, tagged)
	a.Do(t, http.MethodDelete, "/v2/streams/orders", "", "S2-Basin", namespace).Require(t, http.StatusNoContent)
	bounds := []string{bound("upper", tagged, 2), bound("upper", foreignStream, 0)}
	for deleted, offset := range before {
		bounds = append(bounds, fmt.Sprintf(`"upperBound":{%q:1,%q:%d}`, tagged, deleted, offset))
	}
	require.Len(t, bounds, 3)
	socket := reader.dial(t)
	for _, upper := range bounds {
		lines := reader.query(t, "FROM allEvents", upper)
		require.Equal(t, "diagnostic", outline(lines), upper)
		require.Equal(t, "error", lines[0].Severity)
		require.Contains(t, lines[0].Message, "upper bound")
		require.Equal(t, "diagnostic", socket.call("query", readRequest("FROM allEvents", upper, `"order":"desc"`)), upper)
	}
}

func testActyxIdentifiers(t *testing.T, a, b testenv.Client) {
	writer, reader, _ := newApp(t, a, b)
	writer.publish(t, "t", `{"ª":1,"größe":2,"名前":3}`)
	require.Equal(t, `{"ⓐ":[1,2,3]} offsets`, outline(reader.query(t, "FROM 't' LET ⅷ := _.ª SELECT {ⓐ: [ⅷ, _.größe, _.名前]}")))
}

func testActyxNulls(t *testing.T, a, b testenv.Client) {
	b.Do(t, http.MethodPost, "/api/v2/auth", `{"appId":"com.example.app","displayName":"App","version":"1","signature":null}`).Require(t, http.StatusOK)
	writer, reader, _ := newApp(t, a, b)
	tagged := writer.publish(t, "t", "0", "1")[0].Stream
	socket := reader.dial(t)
	socket.send(`{"type":"cancel","requestId":1,"serviceId":null,"payload":null}`)
	require.Equal(t, "ok", socket.call("offsets", "null"))
	require.Equal(t, "offsets", socket.call("query", readRequest("FROM 't'", fmt.Sprintf(`"upperBound":{%q:null}`, tagged))))
	for _, lower := range []string{`"lowerBound":null`, fmt.Sprintf(`"lowerBound":{%q:null}`, tagged)} {
		require.Equal(t, "0 1 offsets", socket.call("query", readRequest("FROM 't'", lower, `"upperBound":null`, `"session":null`)), lower)
		live := reader.open(t, "subscribe", readRequest("FROM 't'", lower, `"upperBound":null`, `"order":null`, `"session":null`))
		require.Equal(t, "0 1 offsets", outline(live.until("offsets")), lower)
	}
}

func testActyxIdempotencyKey(t *testing.T, a, b testenv.Client) {
	first, second, namespace := newApp(t, a, b)
	publish := func(c testenv.Client, key, body string) testenv.Response {
		return c.Do(t, http.MethodPost, actyxEvents+"/publish", body, "Idempotency-Key", key, "S2-Basin", namespace)
	}
	first.publish(t, "t", "0")
	body := taggedBatch("t", "1", `{"a":1,"b":2}`)
	answer := publish(first.Client, "k", body).Require(t, http.StatusOK)
	require.Empty(t, answer.Header.Get("Idempotent-Replayed"))
	first.publish(t, "t", "3")
	requireRepeat(t, answer, publish(second.Client, `"k"`, taggedBatch("t", "1", `{ "b":2, "a":1 }`)))
	requireActyxError(t, publish(second.Client, "k", taggedBatch("t", "1")), http.StatusConflict, "ERR_CONFLICT")
	require.Contains(t, requireActyxError(t, publish(second.Client, `""`, body), http.StatusBadRequest, "ERR_BAD_REQUEST"), "Idempotency-Key")
	publish(b, "k", taggedBatch("t", "4")).Require(t, http.StatusOK) // another app
	require.Equal(t, `0 1 {"a":1,"b":2} 3 4 offsets`, outline(second.query(t, "FROM 't'")))

	a.Do(t, http.MethodPatch, "/v2/streams/tagged", `{"queryable":false}`, "S2-Basin", namespace).Require(t, http.StatusOK)
	requireRepeat(t, answer, publish(second.Client, "k", body))
	require.Contains(t, requireActyxError(t, publish(second.Client, "new", body), http.StatusConflict, "ERR_CONFLICT"), "queryable")
}

func testActyxBatchOverAWholeWindow(t *testing.T, a, b testenv.Client) {
	key := issueKey(t, a, fmt.Sprintf(mayUse+`,"namespace":%q`, newNamespace()))
	three, app := taggedBatch("t", "1", "2", "3"), appOf(t, b.WithKey(key.Key))
	publish := func(headers ...string) testenv.Response {
		return app.Do(t, http.MethodPost, actyxEvents+"/publish", three, headers...)
	}
	first := publish("Idempotency-Key", "k").Require(t, http.StatusOK)
	limitEvents(t, b, key.ID)
	requireRepeat(t, first, publish("Idempotency-Key", "k"))
	for _, refusal := range []testenv.Response{publish(), publish("Idempotency-Key", "new")} {
		require.Contains(t, requireActyxError(t, refusal, http.StatusRequestEntityTooLarge, "ERR_PAYLOAD_TOO_LARGE"), "whole window")
	}
	require.Equal(t, "serviceError:ERR_PAYLOAD_TOO_LARGE", app.dial(t).call("publish", three))
	require.Equal(t, "1 2 3 offsets", outline(app.query(t, "FROM 't'")))
}

func testActyxTrailingSlash(t *testing.T, a, b testenv.Client) {
	writer, reader, _ := newApp(t, a, b)
	writer.Do(t, http.MethodPost, actyxEvents+"/publish/", taggedBatch("t", "1")).Require(t, http.StatusOK)
	require.Equal(t, "1 offsets", reader.dialAt(t, actyxEvents+"/").call("query", readRequest("FROM 't'")))
}
