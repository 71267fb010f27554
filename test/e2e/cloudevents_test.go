package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestCloudEvents(t *testing.T) {
	twoClients{
		"structured": testStructuredCloudEvents, "binary": testBinaryCloudEvents, "batches": testCloudEventBatches,
		"racing-batches": testRacingCloudEventBatches, "changed-rules": testCloudEventsAfterARuleChanged,
		"refusals": testCloudEventRefusals, "key-header": testIntakeKeyHeader,
	}.run(t)
}

const structuredCloudEvent, cloudEventBatch = "application/cloudevents+json", "application/cloudevents-batch+json"

// ownIntake is the intake of a namespace that is named after the running subtest.
type ownIntake struct {
	t *testing.T
	c testenv.Client
}

func (in ownIntake) headers(more ...string) []string {
	return append([]string{"S2-Basin", "intake-" + in.t.Name()[strings.LastIndex(in.t.Name(), "/")+1:]}, more...)
}

func (in ownIntake) do(method, path, body string, headers ...string) testenv.Response {
	in.t.Helper()
	return in.c.Do(in.t, method, path, body, in.headers(headers...)...)
}

func (in ownIntake) post(contentType, body string, headers ...string) testenv.Response {
	in.t.Helper()
	return in.do(http.MethodPost, "/v1/events", body, append([]string{"Content-Type", contentType}, headers...)...)
}

func (in ownIntake) cloudEvent(id string) string {
	return string(bodyAs[map[string]json.RawMessage](in.t, in.do(http.MethodGet, "/v1/events/"+id, ""), http.StatusOK)["cloudevent"])
}

func (in ownIntake) events(query string) []shownEvent {
	return bodyAs[shownPage](in.t, in.do(http.MethodGet, "/v2/streams/intake/events?limit=1000"+query, ""), http.StatusOK).Events
}

// storedIDs has the CloudEvents' own ids, in the order of the stream.
func (in ownIntake) storedIDs() (ids []string) {
	for _, e := range in.events("") {
		ids = append(ids, e.Headers["ce-id"])
	}
	return ids
}

func cloudEventWith(id string, members ...string) string {
	return "{" + strings.Join(append(members, fmt.Sprintf(`"specversion":"1.0","source":"/shop","type":"order.placed","id":%q`, id)), ",") + "}"
}

func cloudEventsNamed(ids ...string) string {
	var events []string
	for _, id := range ids {
		events = append(events, cloudEventWith(id, fmt.Sprintf(`"data":{"id":%q}`, id)))
	}
	return "[" + strings.Join(events, ",") + "]"
}

func batchIDs(t *testing.T, resp testenv.Response) []string {
	t.Helper()
	return bodyAs[struct {
		IDs []string `json:"event_ids"`
	}](t, resp, http.StatusAccepted).IDs
}

func binaryCloudEvent(id string, more ...string) []string {
	return append([]string{"ce-specversion", "1.0", "ce-source", "/shop", "ce-type", "order.placed", "ce-id", id}, more...)
}

func testStructuredCloudEvents(t *testing.T, a, b testenv.Client) {
	in, out := ownIntake{t, a}, ownIntake{t, b}
	for i, members := range []string{
		`"time":"2026-03-14T12:23:45.5+02:00","subject":"é","dataschema":"urn:order","retries":5,"urgent":true,"partitionkey":"ada","data":{"n":12345678901234567890}`,
		`"datacontenttype":"image/png","data_base64":"AP8="`, `"subject":"no data"`,
		`"datacontenttype":"text/xml","data":"<a/>"`, `"data":[1,2]`, `"data":null`,
	} {
		sent := cloudEventWith(fmt.Sprint(i), members)
		id := submittedID(t, in.post(structuredCloudEvent+"; charset=UTF-8", sent))
		require.JSONEq(t, sent, out.cloudEvent(id))
		repeat := out.post(structuredCloudEvent, `{"unset":null,"data_base64":null,"traceparent":"00-1-2-01",`+sent[1:], "Idempotency-Key", "another")
		require.Equal(t, []string{id, "true"}, []string{submittedID(t, repeat), repeat.Header.Get("Idempotent-Replayed")})
	}
	events := out.events("")
	require.Len(t, events, 6)
	e := events[0]
	require.Equal(t, []string{"order.placed", "2026-03-14T12:23:45.5+02:00", "ada", `{"n":12345678901234567890}`}, []string{e.Type, *e.ClientTime, *e.Key, string(e.Data)})
	require.Equal(t, map[string]string{
		"ce-specversion": "1.0", "ce-id": "0", "ce-source": "/shop", "ce-subject": "é", "ce-dataschema": "urn:order",
		"ce-retries": "5", "ce-urgent": "true", "ce-partitionkey": "ada",
	}, e.Headers)
	require.Equal(t, []string{`"AP8="`, "base64"}, []string{string(events[1].Data), events[1].Headers["data-encoding"]})
	require.Equal(t, []string{"null", "absent"}, []string{string(events[2].Data), events[2].Headers["data-encoding"]})

	requireIntakeError(t, in.post(structuredCloudEvent, cloudEventWith("4", `"data":[2,1]`)), http.StatusConflict, "idempotency_conflict")
	// The source and the id do not run together.
	submittedID(t, in.post(structuredCloudEvent, strings.Replace(cloudEventWith("p4"), "/shop", "/sho", 1)))
	require.Len(t, out.events(""), 7)
}

func testBinaryCloudEvents(t *testing.T, a, b testenv.Client) {
	in, out := ownIntake{t, a}, ownIntake{t, b}
	for i, row := range [][3]string{
		{"application/json", `{"n": 1}`, `"datacontenttype":"application/json","data":{"n":1}`},
		{"", `"text"`, `"data":"text"`},
		{"", "\x00\xff", `"data_base64":"AP8="`},
		{"text/plain", "你好\n", `"datacontenttype":"text/plain","data":"你好\n"`},
		{"text/plain; charset=latin1", "\xe9", `"datacontenttype":"text/plain; charset=latin1","data_base64":"6Q=="`},
		{"application/octet-stream", "12", `"datacontenttype":"application/octet-stream","data_base64":"MTI="`},
		{"application/json; charset=utf-8", "hi", `"datacontenttype":"application/json; charset=utf-8","data":"hi"`},
		{"application/json", "", `"datacontenttype":"application/json"`},
	} {
		id := submittedID(t, in.post(row[0], row[1], binaryCloudEvent(fmt.Sprint(i), "ce-subject", "Euro%20%E2%82%AC 100%")...))
		want := cloudEventWith(fmt.Sprint(i), `"subject":"Euro € 100%"`, row[2])
		require.JSONEq(t, want, out.cloudEvent(id))
		require.Equal(t, id, submittedID(t, out.post(structuredCloudEvent, want)), "the same event in another mode")
	}
}

func testCloudEventBatches(t *testing.T, a, b testenv.Client) {
	in, other := ownIntake{t, a}, ownIntake{t, b}
	require.Equal(t, []string{}, batchIDs(t, in.post(cloudEventBatch, "[]")))
	first := batchIDs(t, in.post(cloudEventBatch, cloudEventsNamed("a", "b", "a", "c")))
	require.Equal(t, first[0], first[2])
	require.Equal(t, first, batchIDs(t, other.post(cloudEventBatch, cloudEventsNamed("a", "b", "a", "c"))))
	second := batchIDs(t, other.post(cloudEventBatch, cloudEventsNamed("d", "c", "e", "b")))
	require.Equal(t, []string{first[3], first[1]}, []string{second[1], second[3]})
	require.Equal(t, second[2], submittedID(t, in.post(structuredCloudEvent, cloudEventWith("e", `"data":{"id":"e"}`))))
	require.Contains(t, in.cloudEvent(second[2]), `"id":"e"`)

	for _, reused := range []string{"b", "f"} {
		resp := in.post(cloudEventBatch, "["+cloudEventWith("f")+","+cloudEventWith(reused, `"data":2`)+"]")
		require.Contains(t, requireIntakeError(t, resp, http.StatusConflict, "idempotency_conflict"), "Event 1 of the batch")
	}
	resp := in.post(cloudEventBatch, "["+cloudEventWith("f")+","+cloudEventWith("")+"]")
	require.Equal(t, "Event 1 of the batch: Missing required attribute: id", requireIntakeError(t, resp, http.StatusBadRequest, "invalid_request"))
	require.Equal(t, []string{"a", "b", "c", "d", "e"}, in.storedIDs())

	full := strings.Fields(strings.Trim(fmt.Sprint(seqsBetween(0, 1001)), "[]"))
	require.Contains(t, requireIntakeError(t, in.post(cloudEventBatch, cloudEventsNamed(full...)), http.StatusBadRequest, "invalid_request"), "1000 events")
	first = batchIDs(t, in.post(cloudEventBatch, cloudEventsNamed(full[:1000]...)))
	require.Equal(t, first[1:], batchIDs(t, other.post(cloudEventBatch, cloudEventsNamed(full[1:]...)))[:999])
	require.Len(t, in.events("&start_sequence=1000"), 6)
}

func testRacingCloudEventBatches(t *testing.T, a, b testenv.Client) {
	in, all := ownIntake{t, a}, strings.Split("abcdefghijklmnop", "")
	var answers []<-chan testenv.Response
	for i, c := range slices.Repeat([]testenv.Client{a, b}, 6) {
		answers = append(answers, inBackground(t, c, http.MethodPost, "/v1/events", cloudEventsNamed(all[i:i+5]...), in.headers("Content-Type", cloudEventBatch)...))
	}
	told := map[string]string{}
	for i, answer := range answers {
		for j, id := range batchIDs(t, testenv.Receive(t, "an answer", answer)) {
			told[id] = all[i+j]
		}
	}
	stored := map[string]string{}
	for _, e := range in.events("") {
		stored[e.ID] = e.Headers["ce-id"]
	}
	require.Equal(t, stored, told)
	require.ElementsMatch(t, all, in.storedIDs())
}

func testCloudEventsAfterARuleChanged(t *testing.T, a, b testenv.Client) {
	in, other := ownIntake{t, a}, ownIntake{t, b}
	first := batchIDs(t, in.post(cloudEventBatch, cloudEventsNamed("a", "b")))
	plain := submittedID(t, in.post("application/json", intakeEvent("plain")))
	requireRepeats := func() {
		require.Equal(t, first, batchIDs(t, other.post(cloudEventBatch, cloudEventsNamed("a", "b"))))
		require.Equal(t, plain, submittedID(t, other.post("application/json", intakeEvent("plain"))))
	}
	in.do(http.MethodPut, "/v2/streams/intake/schemas/order.placed", `{"properties":{"id":{"const":"c"}}}`).Require(t, http.StatusCreated)
	in.do(http.MethodPatch, "/v2/streams/intake", `{"schema_enforcement":true,"partitions":4}`).Require(t, http.StatusOK)
	requireRepeats()
	resp := other.post(cloudEventBatch, cloudEventsNamed("a", "c", "d"))
	require.Contains(t, requireIntakeError(t, resp, http.StatusBadRequest, "invalid_request"), "Event 2 of the batch: The stream enforces schemas, and data.id")
	batchIDs(t, other.post(cloudEventBatch, cloudEventsNamed("a", "c")))

	in.do(http.MethodPost, "/v1/stream/intake", "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	requireRepeats()
	requireIntakeError(t, other.post(cloudEventBatch, cloudEventsNamed("a", "e")), http.StatusConflict, "conflict")
	require.Equal(t, []string{"a", "b", "", "c"}, in.storedIDs())
}

// A 413 would make the client split the batch, and a publish would then be stored twice.
func TestARepeatIsRecognisedAfterItsKeysLimitFell(t *testing.T) {
	t.Parallel()
	admin := testenv.StartEmbedded(t)
	key, s := issueKey(t, admin.Client, mayUse), newEventStream(t, admin.Client)
	send := func(name string) [2]testenv.Response {
		return [2]testenv.Response{
			s.post(t, key.on(admin), eventBatch(plainEvent, plainEvent), "Idempotency-Key", name),
			key.on(admin).Do(t, http.MethodPost, "/v1/events", cloudEventsNamed("a", name), "Content-Type", cloudEventBatch),
		}
	}
	first := send("first")
	admin.Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, `{"publish":{"events_per_minute":1}}`).Require(t, http.StatusOK)
	for _, resp := range send("new") {
		require.Contains(t, resp.Require(t, http.StatusRequestEntityTooLarge).Body, "whole window")
	}
	for i, resp := range send("first") {
		require.Equal(t, first[i].Body, resp.Require(t, http.StatusAccepted).Body)
	}
}

func testCloudEventRefusals(t *testing.T, a, _ testenv.Client) {
	in, good := ownIntake{t, a}, cloudEventWith("1")
	requireInvalid := func(cause, contentType, body string, headers ...string) {
		t.Helper()
		require.Contains(t, requireIntakeError(t, in.post(contentType, body, headers...), http.StatusBadRequest, "invalid_request"), cause)
	}
	for _, name := range []string{"specversion", "id", "source", "type"} {
		requireInvalid("Missing required attribute: "+name, structuredCloudEvent, strings.Replace(good, name, "other", 1))
	}
	for member, cause := range map[string]string{
		`"time":"2026-03-14T10:23:45"`: "no time zone", `"subject":7`: "subject must be a string", `"id":"2"`: "more than once",
		`"data":1,"data_base64":"AA=="`: "data or data_base64", `"data_base64":"*"`: "base64", `"a b":1`: "name of an attribute",
		`"data":` + jsonString(mib+1): "the limit is 1048576", `"long":` + jsonString(70_000): "65536 bytes",
	} {
		requireInvalid(cause, structuredCloudEvent, cloudEventWith("1", member))
	}
	requireInvalid("must be 1.0", structuredCloudEvent, strings.Replace(good, "1.0", "2.0", 1))
	requireInvalid(cloudEventBatch, structuredCloudEvent, "["+good+"]")
	requireInvalid("JSON array", cloudEventBatch, good)
	requireInvalid(structuredCloudEvent, "application/json", good)
	requireInvalid("invalid JSON", "application/json", "{", binaryCloudEvent("1")...)
	requireInvalid("invalid JSON", "application/json; charset=utf-8", `{"cut":`, binaryCloudEvent("1")...)
	for _, contentType := range []string{"application/cloudevents+avro", cloudEventBatch + "; charset=utf-16"} {
		requireIntakeError(t, in.post(contentType, good), http.StatusUnsupportedMediaType, "unsupported_media_type")
	}
	requireInvalid("not UTF-8", "", "", binaryCloudEvent("%C0%A0")...)
	requireInvalid("ce-specversion", "application/json", "{}", binaryCloudEvent("1")[2:]...)
	in.do(http.MethodGet, "/v2/streams/intake", "").Require(t, http.StatusNotFound)
}

func testIntakeKeyHeader(t *testing.T, a, b testenv.Client) {
	in, other := ownIntake{t, a}, ownIntake{t, b}
	keyless := strings.Replace(intakeEvent("k"), `"k"`, "null", 1)
	id := submittedID(t, in.post("application/json", keyless, "Idempotency-Key", "k"))
	require.Equal(t, id, submittedID(t, other.post("application/json", keyless, "X-Idempotency-Key", "k")))
	require.Equal(t, id, submittedID(t, other.post("application/json", intakeEvent("k"), "Idempotency-Key", strings.Repeat("x", 200))))
	require.NotEqual(t, id, submittedID(t, other.post("application/json", intakeEvent("own"), "Idempotency-Key", "k")))
	resp := other.post("application/json", strings.Replace(keyless, "pro", "free", 1), "Idempotency-Key", "k")
	requireIntakeError(t, resp, http.StatusConflict, "idempotency_conflict")
	require.Len(t, in.events(""), 2)
}
