package e2e

import (
	"fmt"
	"net/http"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// appendTarget is a stream that is written through S2, in the SDKs' dialect.
type appendTarget string

// newAppendTarget is named after the running subtest.
func newAppendTarget(t *testing.T, c testenv.Client, config string) appendTarget {
	t.Helper()
	name := path.Base(t.Name())
	c.Do(t, http.MethodPost, "/v1/streams", fmt.Sprintf(`{"stream":%q,"config":{%s}}`, name, config), asJSON...).Require(t, http.StatusCreated)
	return appendTarget(name)
}

func (s appendTarget) path() string { return "/v1/streams/" + string(s) + "/records" }

// post sends records, and conditions as members of the request.
func (s appendTarget) post(t *testing.T, c testenv.Client, records string, conditions ...string) testenv.Response {
	t.Helper()
	return c.Do(t, http.MethodPost, s.path(), "{"+strings.Join(append(conditions, `"records":[`+records+`]`), ",")+"}", asJSON...)
}

func (s appendTarget) bodies(t *testing.T, c testenv.Client) []string {
	t.Helper()
	bodies := []string{}
	for {
		resp := c.Do(t, http.MethodGet, fmt.Sprint(s.path(), "?seq_num=", len(bodies)), "")
		if resp.Status == http.StatusRequestedRangeNotSatisfiable {
			return bodies
		}
		for _, r := range bodyAs[struct{ Records []struct{ Body string } }](t, resp, http.StatusOK).Records {
			bodies = append(bodies, r.Body)
		}
	}
}

func fenceCommand(token string) string { return `{"headers":[["","fence"]],"body":"` + token + `"}` }

const trimToOne = `{"headers":[["","trim"]],"body":"\u0000\u0000\u0000\u0000\u0000\u0000\u0000\u0001"}`

func requireAppendRefusal(t *testing.T, resp testenv.Response, status int, code, mention string) {
	t.Helper()
	e := bodyAs[struct{ Code, Message string }](t, resp, status)
	require.Equal(t, code, e.Code, e.Message)
	require.Contains(t, e.Message, mention)
}

func TestS2Appends(t *testing.T) {
	twoClients{
		"encodings":  testAppendEncodings,
		"conditions": testAppendConditions,
		"repeats":    testS2IdempotencyKey,
		"sessions":   testS2SessionIdempotencyKey,
		"window":     testS2BatchOverAWholeWindow,
		"timestamps": testAppendTimestamps,
		"refusals":   testAppendRefusals,
		"rights":     testCommandRights,
		"events":     testS2RecordsAsEvents,
		"schemas":    testS2AppendsFitSchemas,
		"intake":     testFenceRefusesOtherAPIs,
	}.run(t)
}

func testAppendEncodings(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	require.JSONEq(t, `{"start":{"seq_num":0,"timestamp":0},"end":{"seq_num":2,"timestamp":7},"tail":{"seq_num":2,"timestamp":7}}`,
		s.post(t, b, `{"timestamp":0,"body":"é\n"},{"timestamp":7}`).Require(t, http.StatusOK).Body)
	contract, doc := strings.TrimPrefix(s.path(), "/v1"), `{"records":[{"body":"YQ=="}]}`
	a.Do(t, http.MethodPost, contract, doc).Require(t, http.StatusOK)
	b.Do(t, http.MethodPost, contract, doc, "S2-Format", "utf8").Require(t, http.StatusOK)
	a.Do(t, http.MethodPost, s.path(), gzipOf(t, doc), "S2-Format", "base64", "Content-Encoding", "gzip").Require(t, http.StatusOK)

	const protobuf = "application/protobuf"
	input := string(testenv.AppendInput("p", "q"))
	require.Contains(t, a.Do(t, http.MethodPost, s.path(), input, "Content-Type", "application/x-protobuf").Body, `"start":{"seq_num":5,`)
	resp := b.Do(t, http.MethodPost, s.path(), input, "Content-Type", protobuf, "Accept", protobuf).Require(t, http.StatusOK)
	require.Equal(t, protobuf, resp.Header.Get("Content-Type"))
	ack, err := testenv.ParseAppendAck([]byte(resp.Body))
	require.NoError(t, err)
	require.Equal(t, testenv.AppendAnswer{Start: 7, End: 9, Tail: 9}, ack)
	require.Equal(t, []string{"é\n", "", "a", "YQ==", "a", "p", "q", "p", "q"}, s.bodies(t, a))
}

func testAppendConditions(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	refusal := func(c testenv.Client, conditions ...string) string {
		return s.post(t, c, `{"body":"refused"}`, conditions...).Require(t, http.StatusPreconditionFailed).Body
	}
	s.post(t, a, `{"body":"a"}`, `"match_seq_num":0`, `"fencing_token":""`).Require(t, http.StatusOK)
	require.JSONEq(t, `{"seq_num_mismatch":1}`, refusal(b, `"match_seq_num":0`))
	require.JSONEq(t, `{"seq_num_mismatch":1}`, refusal(b, `"match_seq_num":18446744073709551615`))
	require.JSONEq(t, `{"fencing_token_mismatch":""}`, refusal(b, `"fencing_token":"mine"`))
	s.post(t, a, fenceCommand("mine"), `"match_seq_num":null`).Require(t, http.StatusOK)
	require.JSONEq(t, `{"fencing_token_mismatch":"mine"}`, refusal(b, `"fencing_token":""`))
	s.post(t, b, `{"body":"b"}`, `"fencing_token":"mine"`, `"match_seq_num":2`).Require(t, http.StatusOK)
	s.post(t, b, `{"body":"c"}`).Require(t, http.StatusOK)
	require.Equal(t, []string{"a", "mine", "b", "c"}, s.bodies(t, a))
	s.post(t, b, trimToOne).Require(t, http.StatusOK)
	require.Contains(t, a.Do(t, http.MethodGet, s.path()+"?seq_num=0", "").Body, `{"records":[{"seq_num":1,`)
}

func testAppendTimestamps(t *testing.T, a, b testenv.Client) {
	const largest = "18446744073709551615"
	s := newAppendTarget(t, a, `"timestamping":{"mode":"client-require"}`)
	requireAppendRefusal(t, s.post(t, b, `{"timestamp":1},{}`), http.StatusUnprocessableEntity, "invalid", "record 1 has none")
	require.NotContains(t, s.post(t, b, `{"timestamp":`+largest+`}`).Require(t, http.StatusOK).Body, largest)
	a.Do(t, http.MethodPatch, "/v1/streams/"+string(s), `{"timestamping":{"uncapped":true}}`, asJSON...).Require(t, http.StatusOK)
	require.Contains(t, s.post(t, b, `{"timestamp":`+largest+`}`).Body, largest)
	require.Contains(t, s.post(t, a, `{"timestamp":1}`).Body, `"start":{"seq_num":2,"timestamp":`+largest)
}

func testAppendRefusals(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	requireAppendRefusal(t, s.post(t, b, `{`), http.StatusBadRequest, "bad_json", "invalid JSON")
	requireAppendRefusal(t, s.post(t, b, `{"timestamp":1e99}`), http.StatusBadRequest, "bad_json", "timestamp")
	requireAppendRefusal(t, s.post(t, b, ``), http.StatusUnprocessableEntity, "invalid", "at least one record")
	requireAppendRefusal(t, s.post(t, b, `{},{"headers":[["","drop"]]}`), http.StatusUnprocessableEntity, "invalid", "not a command")
	requireAppendRefusal(t, s.post(t, b, `{"body":`+jsonString(mib)+`}`), http.StatusUnprocessableEntity, "invalid", "metered size")
	const doc = `{"records":[{"body":"?"}]}`
	requireAppendRefusal(t, b.Do(t, http.MethodPost, s.path(), doc, "S2-Format", "base64"), http.StatusUnprocessableEntity, "invalid", "base64")
	requireAppendRefusal(t, b.Do(t, http.MethodPost, s.path(), doc, "S2-Format", "hex"), http.StatusBadRequest, "bad_header", "S2-Format")
	requireAppendRefusal(t, b.Do(t, http.MethodPost, s.path(), doc, "Content-Type", "application/protobuf"), http.StatusBadRequest, "bad_proto", "AppendInput")
	requireAppendRefusal(t, (s+"-missing").post(t, b, `{}`), http.StatusNotFound, "stream_not_found", "missing")
	requireAppendRefusal(t, b.Do(t, http.MethodPost, (s+"-missing").path(), "", "Content-Type", "s2s/proto"), http.StatusNotFound, "stream_not_found", "missing")
	a.Do(t, http.MethodPost, stream(s).path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	requireAppendRefusal(t, s.post(t, b, `{}`), http.StatusConflict, "invalid", "closed")
	require.Empty(t, s.bodies(t, a))
}

func testCommandRights(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	records := map[string]string{"append": `{}`, "fence": fenceCommand(""), "trim": trimToOne}
	for right := range records {
		scope := fmt.Sprintf(`{"id":"only-%s","scope":{"basins":{"prefix":""},"streams":{"prefix":""},"ops":[%[1]q]}}`, right)
		token := bodyAs[map[string]string](t, a.Do(t, http.MethodPost, "/v1/access-tokens", scope, asJSON...), http.StatusCreated)["access_token"]
		post := func(records string) testenv.Response {
			return b.WithKey(token).Do(t, http.MethodPost, s.path(), `{"records":[`+records+`]}`, "S2-Basin", "millrace")
		}
		post(records[right]).Require(t, http.StatusOK)
		for other, record := range records {
			if other != right {
				requireAppendRefusal(t, post(records[right]+","+record), http.StatusForbidden, "permission_denied", "")
			}
		}
	}
	require.Contains(t, s.post(t, a, `{}`).Body, `"start":{"seq_num":3,`)
}

func testS2RecordsAsEvents(t *testing.T, a, b testenv.Client) {
	events := newEventStream(t, a, `"partitions":4`)
	s := appendTarget(events)
	for _, body := range []string{``, `{`, `1 2`} {
		requireAppendRefusal(t, s.post(t, b, `{"body":"1"},{"body":"`+body+`"}`), http.StatusUnprocessableEntity, "invalid", "record 1 is invalid JSON")
	}
	requireAppendRefusal(t, s.post(t, b, `{"body":"1","headers":[[":partition","4"]]}`), http.StatusUnprocessableEntity, "invalid", "partition count")
	s.post(t, b, `{"body":"[1]","headers":[[":type","a.b"],[":key","k"],[":partition","3"],["x","y"]]},`+fenceCommand("")+`,{"body":"2"}`).Require(t, http.StatusOK)

	require.Equal(t, []int{0, 2}, events.consume(t, a, "").seqs())
	require.Contains(t, events.get(t, a, "event_type=a.b").Body, `"partition_id":3,"key":"k","type":"a.b","data":[1],"headers":{"x":"y"}`)
	require.Equal(t, "[[1],2]", a.Do(t, http.MethodGet, stream(s).path(), "").Body)
}

func testS2AppendsFitSchemas(t *testing.T, a, b testenv.Client) {
	events := newEventStream(t, a, enforced)
	s := appendTarget(events)
	a.Do(t, http.MethodPut, events.schema("a.b"), totalSchema).Require(t, http.StatusCreated)
	requireAppendRefusal(t, s.post(t, b, `{"body":"{}"}`), http.StatusUnprocessableEntity, "invalid", "no registered schema")
	requireAppendRefusal(t, s.post(t, b, `{"headers":[[":type","a.b"]],"body":"{}"}`), http.StatusUnprocessableEntity, "invalid", "data.total is required")
	s.post(t, b, fenceCommand("")).Require(t, http.StatusOK)
	s.post(t, b, `{"headers":[[":type","a.b"]],"body":"{\"total\":1}"},`+fenceCommand("")).Require(t, http.StatusOK)
	require.Equal(t, []int{1}, events.consume(t, a, "").seqs())
}

func testFenceRefusesOtherAPIs(t *testing.T, a, b testenv.Client) {
	events := newEventStream(t, a)
	s := appendTarget(events)
	events.publish(t, b, plainEvent)
	s.post(t, a, fenceCommand("secret")).Require(t, http.StatusOK)

	published, appended, submitted := events.post(t, b, smallBatch), b.Do(t, http.MethodPost, stream(s).path(), "1", asJSON...), submitEvent(t, b, smallSubmission)
	requireStructured(t, published, http.StatusConflict, "STREAM_FENCED")
	requireIntakeError(t, submitted, http.StatusConflict, "conflict")
	for _, resp := range []testenv.Response{published, appended, submitted} {
		require.Contains(t, resp.Require(t, http.StatusConflict).Body, "the stream is fenced")
		require.NotContains(t, resp.Body, "secret")
	}

	s.post(t, a, fenceCommand("")).Require(t, http.StatusOK)
	submitEvent(t, b, smallSubmission).Require(t, http.StatusAccepted)
	require.Equal(t, []int{0, 3}, events.consume(t, a, "").seqs())
}
