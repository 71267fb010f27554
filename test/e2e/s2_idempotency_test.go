package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func requireRepeat(t *testing.T, first, repeat testenv.Response) {
	t.Helper()
	require.Equal(t, first.Body, repeat.Require(t, first.Status).Body)
	require.Equal(t, "true", repeat.Header.Get("Idempotent-Replayed"))
}

func testS2IdempotencyKey(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	post := func(c testenv.Client, key, body string, headers ...string) testenv.Response {
		return c.Do(t, http.MethodPost, s.path(), body, append(headers, "Idempotency-Key", key)...)
	}
	s.post(t, a, `{"body":"0","timestamp":5}`).Require(t, http.StatusOK)
	const timed, plain = `{"records":[{"body":"1","timestamp":3},{"body":"2","timestamp":9}]}`, `{"records":[{"body":"3"},{"body":"4"}],"fencing_token":""}`
	first, second := post(a, "timed", timed).Require(t, http.StatusOK), post(a, "plain", plain).Require(t, http.StatusOK)
	require.Contains(t, first.Body, `"start":{"seq_num":1,"timestamp":5}`)
	require.Empty(t, first.Header.Get("Idempotent-Replayed"))

	requireRepeat(t, first, post(b, "timed", timed))
	requireRepeat(t, second, post(b, "plain", string(testenv.AppendInput("3", "4")), "Content-Type", "application/protobuf"))
	requireRepeat(t, second, b.Do(t, http.MethodPost, strings.TrimPrefix(s.path(), "/v1"), `{"records":[{"body":"Mw=="},{"body":"NA=="}]}`, "X-Idempotency-Key", "plain"))
	for _, other := range []string{`{"body":"34"}`, `{"body":"3"},{"body":"4","timestamp":0}`, `{"body":"3"},{"body":"4","headers":[["a","b"]]}`} {
		requireAppendRefusal(t, post(b, "plain", `{"records":[`+other+"]}"), http.StatusConflict, "invalid", "idempotency key")
	}
	requireAppendRefusal(t, post(b, strings.Repeat("k", 129), plain), http.StatusBadRequest, "bad_header", "Idempotency-Key")

	const matching = `{"records":[{"body":"5"}],"match_seq_num":5}`
	post(a, "plain", matching).Require(t, http.StatusOK)
	require.JSONEq(t, `{"seq_num_mismatch":6}`, post(b, "plain", matching).Require(t, http.StatusPreconditionFailed).Body)

	s.post(t, a, fenceCommand("new")).Require(t, http.StatusOK)
	a.Do(t, http.MethodPatch, "/v1/streams/"+string(s), `{"timestamping":{"mode":"client-require"}}`).Require(t, http.StatusOK)
	requireRepeat(t, second, post(b, "plain", plain))
	a.Do(t, http.MethodPatch, "/v1/streams/"+string(s), `{"timestamping":null}`).Require(t, http.StatusOK)
	post(b, "fenced off", plain).Require(t, http.StatusPreconditionFailed)
	require.Equal(t, []string{"0", "1", "2", "3", "4", "5", "new"}, s.bodies(t, b))
}

func testS2SessionIdempotencyKey(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	send := func(c testenv.Client, bodies ...string) (answers []testenv.AppendAnswer) {
		session := c.WithHTTP2(t).OpenAppendSession(t, s.path(), "Idempotency-Key", "k")
		defer session.Close()
		for _, body := range bodies {
			session.Send(testenv.AppendInput(body))
		}
		for len(answers) < len(bodies) && (answers == nil || answers[len(answers)-1].Status == 0) {
			answers = append(answers, session.Next(t))
		}
		return answers
	}
	first := send(a, "a", "a")
	s.post(t, a, `{"body":"between"}`).Require(t, http.StatusOK)
	require.Equal(t, append(first, testenv.AppendAnswer{Start: 3, End: 4, Tail: 4}), send(b, "a", "a", "b"))
	require.Equal(t, http.StatusConflict, send(b, "a", "other", "b", "c")[1].Status)
	require.Equal(t, []string{"a", "a", "between", "b"}, s.bodies(t, b))
}

// limitEvents lowers a key's limit through the frontend that will be asked, which then knows of it at once.
func limitEvents(t *testing.T, c testenv.Client, keyID string) {
	c.Do(t, http.MethodPut, "/v2/limits/keys/"+keyID, `{"publish":{"events_per_minute":2}}`).Require(t, http.StatusOK)
}

func testS2BatchOverAWholeWindow(t *testing.T, a, b testenv.Client) {
	const three = `{"records":[{},{},{}]}`
	s, key := newAppendTarget(t, a, ""), issueKey(t, a, mayPublish)
	first := a.WithKey(key.Key).Do(t, http.MethodPost, s.path(), three, "Idempotency-Key", "k").Require(t, http.StatusOK)
	limitEvents(t, b, key.ID)
	limited := b.WithKey(key.Key)
	requireRepeat(t, first, limited.Do(t, http.MethodPost, s.path(), three, "Idempotency-Key", "k"))
	for _, headers := range [][]string{nil, {"Idempotency-Key", "new"}} {
		requireAppendRefusal(t, limited.Do(t, http.MethodPost, s.path(), three, headers...), http.StatusRequestEntityTooLarge, "invalid", "whole window")
		session := limited.OpenAppendSession(t, s.path(), headers...)
		session.Send(testenv.AppendInput("a", "b", "c"))
		requireSessionEnd(t, session, http.StatusRequestEntityTooLarge, "invalid")
	}
	require.Len(t, s.bodies(t, b), 3)
}
