package golden

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// What has a lifetime gets a century.
const centurySeconds, century, centuryHence = "3153600000", "876000h", "2126-01-01T00:00:00Z"

var (
	asJSON   = []string{"Content-Type", "application/json"}
	asText   = []string{"Content-Type", "text/plain"}
	inTenant = []string{"S2-Basin", "second-namespace"}
)

func bearer(key string) []string { return []string{"Authorization", "Bearer " + key} }

func producer(epoch, seq int) []string {
	return append([]string{"Producer-Id", "checkout", "Producer-Epoch", fmt.Sprint(epoch), "Producer-Seq", fmt.Sprint(seq)}, asJSON...)
}

func offset(seq int) string { return fmt.Sprintf("%016d_%016d", 0, seq) }

func order(key string, total int) string {
	return fmt.Sprintf(`{"key":%q,"type":"order.placed","data":{"total":%d}}`, key, total)
}

func publication(events ...string) string { return `{"events":[` + strings.Join(events, ",") + `]}` }

const (
	richOrder  = `{"key":"ada","type":"order.placed","timestamp":"2026-03-14T12:23:45.5+02:00","headers":{"source":"web",":odd":"é"},"data":{"total":18446744073709551615}}`
	submission = `{"event_type":"user.created","occurred_at":"2025-12-22T10:30:00Z","idempotency_key":"signup-1","data":{"plan":"pro"}}`
	s2Basin    = `{"basin":"second-namespace","config":{"create_stream_on_append":true,"default_stream_config":{"timestamping":{"mode":"arrival"}}}}`
	s2Stream   = `{"stream":"metrics","config":{"retention_policy":{"age":` + centurySeconds + `},"timestamping":{"mode":"client-require","uncapped":true},"delete_on_empty":{"min_age_secs":` + centurySeconds + `}}}`
)

// writer makes a deployment through the five APIs, and remembers what clients would.
type writer struct {
	*site
	client testenv.Client
	kept   answers

	reader, revoked, s2Token, appToken, adminAppToken string
	ordersID, orderID, submissionID                   string
	cursor, groupCursor, taggedStream                 string
}

// do returns the members of an answer that must have this status, by paths such as events.0.event_id.
func (w *writer) do(status int, request, body string, headers ...[]string) (member func(path string) string) {
	w.t.Helper()
	resp := exchange{Request: request, Headers: slices.Concat(headers...), Body: body}.send(w.t, w.client).Require(w.t, status)
	return func(path string) string {
		var value any
		require.NoError(w.t, json.Unmarshal([]byte(resp.Body), &value))
		for step := range strings.SplitSeq(path, ".") {
			if i, err := strconv.Atoi(step); err == nil {
				value = value.([]any)[i]
			} else {
				value = value.(map[string]any)[step]
			}
		}
		return value.(string)
	}
}

// write leaves old records that upkeep has been through, and new ones that it has not. No server is running afterwards.
func write(s *site) *writer {
	w := &writer{site: s}
	serve := func(work func(), flags ...string) {
		server := s.start(append(flags, "--group-lease", century, "--app-token-lifetime", century)...)
		w.client = server.Client
		work()
		s.stop(server)
	}
	serve(func() { w.writeKeys(); w.writeDurable(); w.writeEvents(); w.writeS2(); w.writeActyx() }, "--upkeep-interval", "0", "--ack", "journal")
	serve(w.awaitUpkeep, "--upkeep-interval", "50ms", "--sweep-grace", "1s", "--ack", "journal")
	w.keepOrphans()
	serve(w.releaseSegment, "--upkeep-interval", "50ms", "--ack", "journal")
	early := []string{"--upkeep-interval", "0", "--ack", "index"}
	serve(w.writeLatest, early...)
	if s.clustered() {
		journaled := s.objects()
		serve(func() { w.do(http.StatusNoContent, "POST /v1/stream/ledger", strconv.Quote(lostMark), asJSON) }, early...)
		w.loseCommitsSince(journaled)
		serve(func() { w.do(http.StatusOK, "GET /v1/basins", "") }, early...) // which recovers each namespace
	}
	return w
}

func (w *writer) writeKeys() {
	issued := w.do(http.StatusCreated, "POST /v2/keys", `{"permissions":["stream:consume"],"streams":["orders","tag*"],"plan":"pro",`+
		`"ip_allowlist":["127.0.0.0/8"],"expires_at":"`+centuryHence+`"}`, asJSON)
	w.reader = issued("key")
	w.do(http.StatusOK, "PUT /v2/limits/keys/"+issued("id"), `{"consume":{"requests_per_minute":4321}}`, asJSON)
	w.do(http.StatusOK, "PUT /v2/limits/streams/orders", `{"publish":{"events_per_minute":54321}}`, asJSON)
	w.do(http.StatusOK, "PUT /v2/limits/namespaces/second-namespace", `{"publish":{"requests_per_minute":765}}`, asJSON)
	issued = w.do(http.StatusCreated, "POST /v2/keys", `{"permissions":["stream:consume"]}`, asJSON)
	w.revoked = issued("key")
	w.do(http.StatusNoContent, "DELETE /v2/keys/"+issued("id"), "")
}

func (w *writer) writeDurable() {
	w.do(http.StatusCreated, "PUT /v1/stream/ledger", `{"z":1,"a":2}`, asJSON, []string{"Stream-TTL", centurySeconds})
	for seq := range 3 {
		w.do(http.StatusOK, "POST /v1/stream/ledger", fmt.Sprint(seq), producer(2, seq))
	}
	w.do(http.StatusNoContent, "POST /v1/stream/ledger", `"in order"`, asJSON, []string{"Stream-Seq", "m"})
	w.do(http.StatusCreated, "PUT /v1/stream/branch", `"own"`, asJSON, []string{"Stream-Forked-From", "/v1/stream/ledger", "Stream-Fork-Offset", offset(2)})

	w.do(http.StatusCreated, "PUT /v1/stream/closed", "", asJSON, []string{"Stream-Expires-At", centuryHence})
	w.do(http.StatusOK, "POST /v1/stream/closed", `"last"`, producer(0, 0), []string{"Stream-Closed", "true"})

	w.do(http.StatusCreated, "PUT /v1/stream/parent", "inherited, ", asText)
	w.do(http.StatusCreated, "PUT /v1/stream/orphan", "and its own", asText, []string{"Stream-Forked-From", "/v1/stream/parent"})
	w.do(http.StatusNoContent, "DELETE /v1/stream/parent", "")

	// It spans blocks.
	w.do(http.StatusCreated, "PUT /v1/stream/long", "["+strings.Repeat(strconv.Quote(strings.Repeat("long ", 20_000))+",", 6)+"0]", asJSON)
	w.do(http.StatusCreated, "PUT /v1/stream/quick", `"moved to a segment"`, asJSON, []string{"Stream-Storage-Class", "express"})
}

func (w *writer) writeEvents() {
	w.ordersID = w.do(http.StatusCreated, "POST /v2/streams", `{"name":"orders","partitions":2,"retention_seconds":`+centurySeconds+`,"retention_bytes":1000000000}`, asJSON)("id")
	w.do(http.StatusCreated, "PUT /v2/streams/orders/schemas/order.placed", `{"required":["total"],"properties":{"total":{"minimum":0}}}`, asJSON)
	w.do(http.StatusOK, "PATCH /v2/streams/orders", `{"schema_enforcement":true}`, asJSON)
	w.orderID = w.do(http.StatusAccepted, "POST /v2/streams/orders/events", publication(richOrder, order("bob", 1)), asJSON, []string{"X-Idempotency-Key", "first"})("events.0.event_id")
	w.submissionID = w.do(http.StatusAccepted, "POST /v1/events", submission, asJSON)("event_id")
	w.do(http.StatusAccepted, "POST /v2/streams/orders/events", publication(order("cy", 2), order("di", 3)), asJSON)
	w.do(http.StatusOK, "PATCH /v2/streams/orders", `{"partitions":4}`, asJSON)
	w.do(http.StatusAccepted, "POST /v2/streams/orders/events", publication(order("ada", 4), order("eve", 5)), asJSON)

	// The group has acknowledged one event, and has the second in flight.
	w.cursor = w.do(http.StatusOK, "GET /v2/streams/orders/events?limit=3", "")("pagination.next_cursor")
	w.groupCursor = "none"
	for range 2 {
		w.groupCursor = w.do(http.StatusOK, groupPoll+"&limit=1&cursor="+w.groupCursor, "")("pagination.next_cursor")
	}
	number, err := strconv.ParseUint(w.orderID[len("evt_"):][:16], 16, 64)
	require.NoError(w.t, err)
	w.kept.Cursors = map[string]string{w.cursor: "event cursor", w.groupCursor: fmt.Sprintf(`group cursor %d "billing" "worker"`, number)}
}

const groupPoll = "GET /v2/streams/orders/events?consumer_group=billing&consumer_id=worker&event_type=order.placed"

func (w *writer) writeS2() {
	w.do(http.StatusCreated, "POST /v1/basins", s2Basin, asJSON, []string{"S2-Request-Token", "basin-token"})
	w.s2Token = w.do(http.StatusCreated, "POST /v1/access-tokens", `{"id":"team-7","auto_prefix_streams":true,`+
		`"scope":{"basins":{"exact":"second-namespace"},"streams":{"prefix":"team-7/"},"ops":["append","read"]}}`, asJSON)("access_token")
	w.do(http.StatusOK, "POST /v1/streams/chat/records", `{"records":[{"body":"hello"}]}`, asJSON, inTenant, bearer(w.s2Token))

	w.do(http.StatusCreated, "POST /v1/streams", s2Stream, asJSON, []string{"S2-Request-Token", "stream-token"})
	for _, records := range []string{
		`{"timestamp":1000,"body":"trimmed"},{"timestamp":2000,"body":"trimmed too"}`,
		`{"timestamp":3000,"headers":[["unit","ms"],["unit","again"]],"body":"kept"}`,
		`{"timestamp":4000,"headers":[["","trim"]],"body":"\u0000\u0000\u0000\u0000\u0000\u0000\u0000\u0002"}`,
		`{"timestamp":18446744073709551000,"headers":[["","fence"]],"body":"holder"}`,
	} {
		w.do(http.StatusOK, "POST /v1/streams/metrics/records", `{"records":[`+records+`]}`, asJSON)
	}
}

func (w *writer) writeActyx() {
	const manifest = `{"appId":"com.example.shop","displayName":"Shop","version":"1"}`
	w.appToken = w.do(http.StatusOK, "POST /api/v2/auth", manifest, asJSON, bearer(w.reader))("token")
	w.adminAppToken = w.do(http.StatusOK, "POST /api/v2/auth", manifest, asJSON)("token")
	w.taggedStream = w.do(http.StatusOK, "POST /api/v2/events/publish", `{"data":[{"tags":["sale","shop:1"],"payload":{"total":10}},{"tags":["note"],"payload":"open"}]}`,
		asJSON, bearer(w.adminAppToken))("data.0.stream")
}

// awaitUpkeep returns once all has been compacted into new segments, and the first ones are swept.
func (w *writer) awaitUpkeep() {
	first := w.segments()
	testenv.WaitFor(w.t, "compaction and a sweep", func() bool {
		return len(slices.DeleteFunc(w.segments(), func(name string) bool { return !slices.Contains(first, name) })) < len(first)/2
	})
}

// keepOrphans has a repair mark segments as kept.
func (w *writer) keepOrphans() {
	for i := range 16 {
		if name := fmt.Sprintf("millrace/segments/%020x%012x", i, 1); w.clustered() {
			w.bucket.Put(w.t, name, []byte("unknown"))
		} else {
			require.NoError(w.t, os.WriteFile(filepath.Join(w.dataDir, "objects", name), []byte("unknown"), 0o600))
		}
	}
	require.Contains(w.t, w.run("repair", "--apply"), "never be deleted")
}

// releaseSegment leaves one that is too young to be swept.
func (w *writer) releaseSegment() {
	w.do(http.StatusCreated, "PUT /v1/stream/released", "freed", asText)
	w.do(http.StatusNoContent, "DELETE /v1/stream/released", "")
	finished := regexp.MustCompile(`millrace_upkeep_passes_total\{outcome="finished"\} (\d+)`)
	passes := func() int {
		count, err := strconv.Atoi(finished.FindStringSubmatch(w.client.Do(w.t, http.MethodGet, "/metrics", "").Body)[1])
		require.NoError(w.t, err)
		return count
	}
	// Each namespace may have been in a pass that began before the deletion.
	enough := passes() + 8
	testenv.WaitFor(w.t, "a pass after the deletion", func() bool {
		w.do(http.StatusCreated, "PUT /v1/stream/released", "", asText)
		w.do(http.StatusNoContent, "DELETE /v1/stream/released", "")
		return passes() >= enough
	})
}

func (w *writer) writeLatest() {
	w.do(http.StatusOK, "POST /v1/stream/ledger", "3", producer(2, 3))
	w.do(http.StatusAccepted, "POST /v2/streams/orders/events", publication(order("bob", 6)), asJSON)
	w.do(http.StatusOK, "POST /api/v2/events/publish", `{"data":[{"tags":["sale"],"payload":{"total":20}}]}`, asJSON, bearer(w.adminAppToken))
	w.do(http.StatusNoContent, "POST /v1/stream/quick", strconv.Quote(expressMark), asJSON)
	w.do(http.StatusCreated, "PUT /v1/stream/deleted", "not yet freed", asText)
	w.do(http.StatusNoContent, "DELETE /v1/stream/deleted", "")
}

// loseCommitsSince does what the loss of Redis does under --ack index: segments stay, and their commits are gone.
func (w *writer) loseCommitsSince(journaled []string) {
	for _, name := range w.objects() {
		if strings.Contains(name, "/journal/") && !slices.Contains(journaled, name) {
			w.bucket.Delete(w.t, name)
		}
	}
	require.NoError(w.t, w.redis.Client().FlushAll(w.t.Context()).Err())
}
