package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestSchemas(t *testing.T) {
	twoClients{
		"routes": testSchemaRoutes, "enforced": testEnforcement, "intake": testEnforcementInEveryAPI,
		"forked": testForkedSchemas, "bounded": testSchemaLimits, "generated": testGeneratedPatterns, "repeats": testRepeatsAfterEnforcement,
	}.run(t)
}

const (
	enforced    = `"schema_enforcement":true`
	totalSchema = `{"required":["total"],"properties":{"total":{"type":"number","maximum":9007199254740992}}}`
)

func (s eventStream) schema(eventType string) string { return s.path() + "/schemas/" + eventType }

func withTotal(total string) string { return `{"type":"a.b","data":{"total":` + total + `}}` }

func testSchemaRoutes(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	require.JSONEq(t, `{"schemas":[]}`, b.Do(t, http.MethodGet, s.path()+"/schemas", "").Body)
	a.Do(t, http.MethodPut, s.schema("c.d"), "\ufeff{ }\n", "Content-Type", "application/schema+json").Require(t, http.StatusCreated)
	b.Do(t, http.MethodPut, s.schema("a.b"), "true").Require(t, http.StatusCreated)
	a.Do(t, http.MethodPut, s.schema("a.b"), totalSchema).Require(t, http.StatusOK)
	require.Equal(t, totalSchema, b.Do(t, http.MethodGet, s.schema("a.b"), "").Require(t, http.StatusOK).Body)
	require.JSONEq(t, fmt.Sprintf(`{"schemas":[{"type":"a.b","size":%d},{"type":"c.d","size":2}]}`, len(totalSchema)), b.Do(t, http.MethodGet, s.path()+"/schemas", "").Body)
	s.publish(t, b, withTotal(`"not enforced"`))

	requireBadFields(t, a.Do(t, http.MethodPut, s.schema("A.b"), "{}"), "type")
	for body, cause := range map[string]string{
		``: "no value", `{"type":"text"}`: "schema.type", `{"a":1,"a":2}`: "more than once", `{"title":"\ud800"} x`: "more follows",
		`{"$ref":"` + a.URL + `/healthz"}`: "no other document is ever loaded",
	} {
		resp := a.Do(t, http.MethodPut, s.schema("a.b"), body)
		requireBadFields(t, resp, "request")
		require.Contains(t, resp.Body, cause)
	}
	a.Do(t, http.MethodPut, s.schema("a.b"), `{"title":"\ud800"}`).Require(t, http.StatusOK)
	b.Do(t, http.MethodDelete, s.schema("a.b"), "").Require(t, http.StatusNoContent)
	for _, method := range []string{http.MethodGet, http.MethodDelete} {
		requireStructured(t, a.Do(t, method, s.schema("a.b"), ""), http.StatusNotFound, "SCHEMA_NOT_FOUND")
	}
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	requireStructured(t, b.Do(t, http.MethodPut, s.schema("c.d"), "{}"), http.StatusNotFound, "STREAM_NOT_FOUND")
	requireStructured(t, b.Do(t, http.MethodGet, newEventStream(t, a).schema("c.d"), ""), http.StatusNotFound, "SCHEMA_NOT_FOUND")
}

// Each change goes through one frontend, and must hold for the very next publish through the other.
func testEnforcement(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, enforced)
	requireBadFields(t, s.post(t, b, eventBatch(plainEvent)), "events[0].type")
	a.Do(t, http.MethodPut, s.schema("a.b"), totalSchema).Require(t, http.StatusCreated)
	s.publish(t, b, withTotal("9007199254740992"))
	requireBadFields(t, s.post(t, b, eventBatch(withTotal("1"), `{"type":"c.d","data":{}}`, withTotal(`"1"`), plainEvent, withTotal("9007199254740993"), withTotal("1e999999999"))),
		"events[1].type", "events[2].data.total", "events[3].data.total", "events[4].data.total", "events[5].data.total")

	a.Do(t, http.MethodPut, s.schema("a.b"), `{"properties":{"total":{"type":"string"}}}`).Require(t, http.StatusOK)
	requireBadFields(t, s.post(t, b, eventBatch(withTotal("1"))), "events[0].data.total")
	s.publish(t, b, withTotal(`"1"`))
	a.Do(t, http.MethodDelete, s.schema("a.b"), "").Require(t, http.StatusNoContent)
	requireBadFields(t, s.post(t, b, eventBatch(withTotal(`"1"`))), "events[0].type")
	a.Do(t, http.MethodPatch, s.path(), `{"schema_enforcement":false}`).Require(t, http.StatusOK)
	s.publish(t, b, plainEvent)
	a.Do(t, http.MethodPatch, s.path(), "{"+enforced+"}").Require(t, http.StatusOK)
	requireBadFields(t, s.post(t, b, eventBatch(plainEvent)), "events[0].type")
	require.Len(t, s.consume(t, a, "").Events, 3)
}

func testEnforcementInEveryAPI(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, enforced)
	refusedAppend := func(body string) string {
		return b.Do(t, http.MethodPost, stream(s).path(), body, asJSON...).Require(t, http.StatusBadRequest).Body
	}
	require.Contains(t, refusedAppend(`{"total":1}`), "'record' has no registered schema")
	a.Do(t, http.MethodPut, s.schema("record"), totalSchema).Require(t, http.StatusCreated)
	require.Contains(t, refusedAppend(`[{"total":1},{}]`), "in record 1 of this append, data.total is required")
	require.Contains(t, refusedAppend(jsonString(mib+1)), "the limit under a schema")
	require.Equal(t, 1, stream(s).append(t, b, `{"total":1}`))

	event := strings.Replace(intakeEvent("k"), "User Created", "record", 1)
	require.Contains(t, requireIntakeError(t, submitEvent(t, b, event), http.StatusBadRequest, "invalid_request"), "data.total is required")
	submitEvent(t, b, strings.Replace(event, `"plan":"pro"`, `"total":1`, 1)).Require(t, http.StatusAccepted)
}

func testGeneratedPatterns(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a, enforced)
	for _, row := range [][3]string{ // as JSON: a pattern, a text that it matches, and one that it does not
		{`^(?!^[-+.]*$)[+-]?0*\\d*\\.?\\d*$`, `12.50`, `.`},
		{`^[\\u00C0-\\u017F]+\\s(\\w)\\1$`, `é\u00a0aa`, `é ab`},
		{`(?i)^\\pL+$`, `Éa`, `a1`},
		{`^(?=a)(a+)+$`, `aaa`, strings.Repeat("a", 60) + "b"},
	} {
		a.Do(t, http.MethodDelete, s.schema("a.b"), "")
		a.Do(t, http.MethodPut, s.schema("a.b"), `{"properties":{"total":{"description":null,"pattern":"`+row[0]+`"}}}`).Require(t, http.StatusCreated)
		s.publish(t, b, withTotal(`"`+row[1]+`"`))
		resp := s.post(t, b, eventBatch(withTotal(`"`+row[2]+`"`))).Require(t, http.StatusBadRequest)
		require.Regexp(t, "does not match the pattern|too much work", resp.Body)
	}
}

func testRepeatsAfterEnforcement(t *testing.T, a, b testenv.Client) {
	s, body := newEventStream(t, a), eventBatch(plainEvent, plainEvent)
	first := s.post(t, a, body, "Idempotency-Key", "k").Require(t, http.StatusAccepted)
	requireRepeat := func() {
		t.Helper()
		require.Equal(t, first.Body, s.post(t, b, body, "Idempotency-Key", "k").Require(t, http.StatusAccepted).Body)
		require.GreaterOrEqual(t, s.post(t, b, body, "Idempotency-Key", "new").Status, http.StatusBadRequest)
	}
	a.Do(t, http.MethodPatch, s.path(), `{"partitions":64,`+enforced+"}").Require(t, http.StatusOK)
	requireRepeat()
	a.Do(t, http.MethodPatch, s.path(), `{"schema_enforcement":false}`).Require(t, http.StatusOK)
	appendTarget(s).post(t, a, fenceCommand("mine")).Require(t, http.StatusOK)
	requireRepeat()
	require.Len(t, s.consume(t, a, "").Events, 2)
}

func testForkedSchemas(t *testing.T, a, b testenv.Client) {
	s, fork := newEventStream(t, a, enforced), eventStream("the-fork")
	for _, eventType := range []string{"a.b", "record"} {
		a.Do(t, http.MethodPut, s.schema(eventType), totalSchema).Require(t, http.StatusCreated)
	}
	create := func(first string) testenv.Response {
		return b.Do(t, http.MethodPut, stream(fork).path(), first, append(asJSON, "Stream-Forked-From", stream(s).path())...)
	}
	require.Contains(t, create(`{}`).Require(t, http.StatusBadRequest).Body, "data.total is required")
	create(`{"total":1}`).Require(t, http.StatusCreated)
	a.Do(t, http.MethodPut, s.schema("a.b"), "true").Require(t, http.StatusOK)
	s.publish(t, a, plainEvent)
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	requireBadFields(t, fork.post(t, a, eventBatch(plainEvent)), "events[0].data.total")
	fork.publish(t, a, withTotal("1"))
	a.Do(t, http.MethodDelete, fork.schema("record"), "").Require(t, http.StatusNoContent)
}

func testSchemaLimits(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	put := func(c testenv.Client, n, size int) <-chan testenv.Response {
		return inBackground(t, c, http.MethodPut, s.schema(fmt.Sprint("t", n)), `{"title":`+jsonString(size-len(`{"title":}`))+`}`)
	}
	requireStructured(t, <-put(a, 0, 64<<10+1), http.StatusRequestEntityTooLarge, "PAYLOAD_TOO_LARGE")
	for n := range 16 {
		(<-put(a, n, 64<<10)).Require(t, http.StatusCreated)
	}
	requireBadFields(t, <-put(b, 16, 20), "request")
	(<-put(b, 0, 20)).Require(t, http.StatusOK)

	var answers []<-chan testenv.Response
	for n := 16; n < 260; n++ {
		answers = append(answers, put([]testenv.Client{a, b}[n%2], n, 20))
	}
	statuses := map[int]int{}
	for _, answer := range answers {
		statuses[(<-answer).Status]++
	}
	require.Equal(t, map[int]int{http.StatusCreated: 240, http.StatusBadRequest: 4}, statuses)
}
