package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestIntake(t *testing.T) {
	twoClients{"submit": testSubmit, "first-use": testIntakeFirstUse, "refusals": testIntakeRefusals, "find": testFind}.run(t)
}

func intakeEvent(key string) string {
	return `{"event_type":"User Created","occurred_at":"2025-12-22T10:30:00Z","idempotency_key":"` + key + `","data":{"id":12345678901234567890,"plan":"pro"}}`
}

func submitEvent(t *testing.T, c testenv.Client, body string, headers ...string) testenv.Response {
	t.Helper()
	return c.Do(t, http.MethodPost, "/v1/events", body, append(asJSON, headers...)...)
}

func submittedID(t *testing.T, resp testenv.Response) string {
	t.Helper()
	answer := bodyAs[map[string]string](t, resp, http.StatusAccepted)
	require.Regexp(t, `^evt_\w+$`, answer["event_id"])
	require.Equal(t, map[string]string{"status": "accepted", "event_id": answer["event_id"]}, answer)
	return answer["event_id"]
}

// requireIntakeError returns the message.
func requireIntakeError(t *testing.T, resp testenv.Response, status int, code string) string {
	t.Helper()
	e := bodyAs[map[string]map[string]string](t, resp, status)["error"]
	require.Regexp(t, `^req_\w+$`, e["request_id"])
	require.Equal(t, map[string]string{"code": code, "message": e["message"], "request_id": e["request_id"]}, e)
	return e["message"]
}

func testSubmit(t *testing.T, a, b testenv.Client) {
	body := intakeEvent("submit")
	id := submittedID(t, submitEvent(t, a, body))
	require.Equal(t, `{"event_id":"`+id+`","event_type":"User Created","occurred_at":"2025-12-22T10:30:00Z","data":{"id":12345678901234567890,"plan":"pro"}}`+"\n",
		b.Do(t, http.MethodGet, "/v1/events/"+id, "").Require(t, http.StatusOK).Body)

	for _, form := range append(sentForms(t, body), []string{strings.Replace(body, "10:30:00Z", "12:30:00.000+02:00", 1)}) {
		require.Equal(t, id, submittedID(t, submitEvent(t, b, form[0], form[1:]...)))
	}
	for _, part := range []string{"Created", "890", "10:30"} {
		other := strings.Replace(body, part, part[:len(part)-1]+"1", 1)
		requireIntakeError(t, submitEvent(t, b, other), http.StatusConflict, "idempotency_conflict")
	}
	require.NotEqual(t, id, submittedID(t, submitEvent(t, b, intakeEvent("another"))))
	stored := eventStream("intake").consume(t, b, "event_type=User+Created").Events
	require.Len(t, stored, 2)
	require.Equal(t, id, stored[0].ID)
}

func testIntakeFirstUse(t *testing.T, a, b testenv.Client) {
	fresh := []string{"S2-Basin", "first-use-of-intake"}
	var answers []<-chan testenv.Response
	for i, c := range slices.Repeat([]testenv.Client{a, b}, 25) {
		answers = append(answers, inBackground(t, c, http.MethodPost, "/v1/events", intakeEvent(fmt.Sprint(i%5)), append(asJSON, fresh...)...))
	}
	var ids []string
	for i, answer := range answers {
		ids = append(ids, submittedID(t, testenv.Receive(t, "an answer", answer)))
		require.Equal(t, ids[i%5], ids[i])
	}
	require.Len(t, bodyAs[shownPage](t, a.Do(t, http.MethodGet, "/v2/streams/intake/events", "", fresh...), http.StatusOK).Events, 5)
	requireIntakeError(t, a.Do(t, http.MethodGet, "/v1/events/"+ids[0], ""), http.StatusNotFound, "not_found")
}

func testIntakeRefusals(t *testing.T, a, _ testenv.Client) {
	good := intakeEvent("refused")
	requireInvalid := func(cause, body string, headers ...string) {
		t.Helper()
		require.Contains(t, requireIntakeError(t, submitEvent(t, a, body, headers...), http.StatusBadRequest, "invalid_request"), cause)
	}
	for _, field := range []string{"event_type", "occurred_at", "idempotency_key", "data"} {
		requireInvalid("Missing required field: "+field, strings.Replace(good, field, "other", 1))
		requireInvalid(field+" must be a", strings.Replace(good, field+`"`, field+`":7,"other"`, 1))
	}
	requireInvalid("no time zone", strings.Replace(good, "00Z", "00", 1))
	requireInvalid("not an ISO 8601", strings.Replace(good, "12-22", "22-12", 1))
	requireInvalid("invalid UTF-8", strings.Replace(good, "pro", "\xff", 1))
	requireInvalid("512 levels", strings.Replace(good, `"pro"`, strings.Repeat("[", 600)+strings.Repeat("]", 600), 1))
	requireInvalid("the limit is 1048576", strings.Replace(good, `"pro"`, jsonString(mib), 1))
	requireInvalid("1 to 256 characters", intakeEvent(strings.Repeat("é", 257)))
	requireInvalid("1 to 256 characters", intakeEvent(""))
	requireInvalid("invalid JSON", good[:40])
	requireInvalid("must be a JSON object", "["+good+"]")
	requireInvalid("Content-Type", good, "Content-Type", "application/x-www-form-urlencoded")
}

func testFind(t *testing.T, a, b testenv.Client) {
	s := newEventStream(t, a)
	e := s.publish(t, a, `{"type":"a.b","data":{"n":1}}`)[0]
	require.JSONEq(t, fmt.Sprintf(`{"event_id":%q,"event_type":"a.b","occurred_at":%q,"data":{"n":1}}`, e.ID, e.ServerTime),
		b.Do(t, http.MethodGet, "/v1/events/"+e.ID, "").Require(t, http.StatusOK).Body)
	requireUnknown := func(id string) {
		t.Helper()
		require.Equal(t, "Event not found", requireIntakeError(t, b.Do(t, http.MethodGet, "/v1/events/"+id, ""), http.StatusNotFound, "not_found"))
	}
	for _, id := range []string{"evt_01HZYXABCDEF1234567890", e.ID[:35] + "1", e.ID[:20] + strings.Repeat("f", 16), "evt_" + strings.Repeat("0", 32)} {
		requireUnknown(id)
	}
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	newEventStream(t, a).publish(t, b, plainEvent)
	requireUnknown(e.ID)
}
