package e2e

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

// foreignStream is of a node that is not this server.
var foreignStream = strings.Repeat("a", 42) + "s-2"

func TestActyxEvents(t *testing.T) {
	twoClients{
		"publish shows in offsets and queries": testActyxPublish,
		"bounds and orders":                    testActyxBounds,
		"a bound past the present":             testActyxBoundPastThePresent,
		"a batch over a whole window":          testActyxBatchOverAWholeWindow,
		"trailing slash":                       testActyxTrailingSlash,
		"identifiers":                          testActyxIdentifiers,
		"nulls":                                testActyxNulls,
		"idempotency key":                      testActyxIdempotencyKey,
		"diagnostics":                          testActyxDiagnostics,
		"line breaks in stored payloads":       testActyxLineBreaks,
		"subscribe":                            testActyxSubscribe,
		"subscribe monotonic":                  testActyxMonotonic,
		"optional headers":                     testActyxHeaders,
		"refusals":                             testActyxRefusals,
		"node":                                 testActyxNode,
		"history joins live under writes":      testActyxHistoryJoinsLive,
	}.run(t)
}

func testActyxPublish(t *testing.T, a, b testenv.Client) {
	writer, reader, _ := newApp(t, a, b)
	resp := reader.Do(t, http.MethodGet, actyxEvents+"/offsets", "").Require(t, http.StatusOK)
	require.JSONEq(t, `{"present":{},"toReplicate":{}}`, resp.Body)
	require.Equal(t, "application/json", resp.Header.Get("Content-Type"))
	require.Equal(t, "no-store", resp.Header.Get("Cache-Control"))

	const payload = `{"z":18446744073709551617,"a":"é"}`
	resp = writer.Do(t, http.MethodPost, actyxEvents+"/publish", `{"data":[{"tags":["a","b"],"payload":`+payload+`},{"tags":["b","c"],"payload":null}]}`)
	acks := bodyAs[struct{ Data []actyxLine }](t, resp, http.StatusOK).Data
	require.Equal(t, "application/json", resp.Header.Get("Content-Type"))
	first := acks[0]
	require.Regexp(t, `^[./0-9A-Za-z]{43}-\d+$`, first.Stream)
	require.WithinDuration(t, time.Now(), time.UnixMicro(first.Timestamp), time.Hour)
	require.Equal(t, actyxKey{first.Lamport + 1, 1, first.Stream}, acks[1].actyxKey)
	require.Equal(t, map[string]int{first.Stream: 1}, reader.present(t))

	require.Equal(t, []actyxLine{
		{Type: "event", actyxKey: first.actyxKey, Timestamp: first.Timestamp, Tags: []string{"a", "b"}, AppID: "com.example.app", Payload: []byte(payload)},
		{Type: "offsets", Offsets: map[string]int{first.Stream: 1}},
	}, reader.query(t, `FROM "a" & ('b' | 'c')`))
	require.Empty(t, writer.publish(t, "none"))
}

// newOrders makes the stream "orders", and returns what publishes an order to it.
func newOrders(t *testing.T, admin testenv.Client, namespace string) func(total int) {
	admin.Do(t, http.MethodPost, "/v2/streams", `{"name":"orders"}`, "S2-Basin", namespace).Require(t, http.StatusCreated)
	return func(total int) {
		eventStream("orders").post(t, admin, eventBatch(fmt.Sprintf(`{"type":"order.placed","data":{"total":%d}}`, total)),
			"S2-Basin", namespace).Require(t, http.StatusAccepted)
	}
}

func testActyxBounds(t *testing.T, a, b testenv.Client) {
	writer, reader, namespace := newApp(t, a, b)
	order := newOrders(t, a, namespace)
	tagged := writer.publish(t, "t", `{"total":0}`)[0].Stream
	order(1)
	writer.publish(t, "t", `{"total":2}`, `{"total":3}`)
	order(4)
	const totals = "FROM allEvents SELECT _.total"
	for want, members := range map[string][]string{
		"0 1 2 3 4 offsets": {bound("lower", tagged, -1), `"upperBound":null`},
		"4 3 2 1 0 offsets": {`"order":"desc"`, bound("lower", foreignStream, 34)},
		"1 3 4 offsets":     {bound("lower", tagged, 1)},
		"0 2 offsets":       {bound("upper", tagged, 1)},
		"3 2 offsets":       {`"order":"desc"`, bound("lower", tagged, 0), bound("upper", tagged, 2)},
		"offsets":           {bound("lower", foreignStream, 34), bound("upper", foreignStream, -1)},
		"0 2 3 offsets":     {fmt.Sprintf(`"lowerBound":{%q:null}`, tagged), bound("upper", tagged, 2)},
	} {
		require.Equal(t, want, outline(reader.query(t, totals, members...)), "%s", members)
	}
	byStream := map[bool][]actyxLine{}
	for _, line := range reader.query(t, totals, `"order":"stream-asc"`) {
		byStream[line.Stream == tagged] = append(byStream[line.Stream == tagged], line)
	}
	require.Equal(t, "0 2 3", outline(byStream[true]))
	require.Equal(t, "1 4 offsets", outline(byStream[false]))
}

func testActyxDiagnostics(t *testing.T, a, b testenv.Client) {
	writer, reader, _ := newApp(t, a, b)
	writer.publish(t, "t", `{"n":1}`, `{}`, `{"n":3}`)
	for route, want := range map[string]string{
		"query": "1 diagnostic 3 offsets", "subscribe": "1 diagnostic 3 offsets",
		"subscribe_monotonic": "diagnostic 1 3 offsets", // an event waits for the next, which decides its caughtUp
	} {
		lines := reader.open(t, route, readRequest("FROM 't' SELECT _.n")).until("offsets")
		require.Equal(t, want, outline(lines), route)
		diagnostic := lines[slices.Index(strings.Fields(want), "diagnostic")]
		require.Equal(t, "warning", diagnostic.Severity)
		require.NotEmpty(t, diagnostic.Message)
	}
}

func testActyxLineBreaks(t *testing.T, a, b testenv.Client) {
	writer, reader, _ := newApp(t, a, b)
	writer.publish(t, "t", "{\r\n\"a\": [1,\n2],\n\"b\": \"x\\ny\"\n}")
	for aql, want := range map[string]string{"FROM 't'": `{"a":[1,2],"b":"x\ny"}`, "FROM 't' SELECT _.a": "[1,2]"} {
		lines := reader.query(t, aql)
		require.Len(t, lines, 2)
		require.JSONEq(t, want, string(lines[0].Payload))
		require.NotContains(t, string(lines[0].Payload), "\r")
	}
}

func testActyxSubscribe(t *testing.T, a, b testenv.Client) {
	writer, reader, namespace := newApp(t, a, b)
	tagged := writer.publish(t, "t", "0", "1", "2")[0].Stream
	all := reader.open(t, "subscribe", `{"query":"FROM 't' | 'order.placed'"}`)
	later := reader.open(t, "subscribe", readRequest("FROM 't'", bound("lower", tagged, 1)))
	require.Equal(t, "0 1 2 offsets", outline(all.until("offsets")))
	history := later.until("offsets")
	require.Equal(t, "2 offsets", outline(history))
	require.Equal(t, map[string]int{tagged: 2}, history[1].Offsets)
	require.Nil(t, history[0].CaughtUp)

	writer.publish(t, "other", "3")
	ack := writer.publish(t, "t", "4")[0]
	require.Equal(t, ack.actyxKey, all.next().actyxKey)
	require.Equal(t, ack.actyxKey, later.next().actyxKey)
	newOrders(t, a, namespace)(5)
	require.Equal(t, []string{"order.placed", "stream:orders"}, all.next().Tags, "from a stream that is younger than the subscription")
}

func testActyxMonotonic(t *testing.T, a, b testenv.Client) {
	writer, reader, namespace := newApp(t, a, b)
	newOrders(t, a, namespace)(0)
	tagged := writer.publish(t, "t", "1", "2")[0].Stream
	live := reader.open(t, "subscribe_monotonic", `{"session":"s","query":"FROM allEvents"}`)
	lines := live.until("offsets")
	require.Equal(t, `{"total":0} 1 2 offsets`, outline(lines))
	require.Equal(t, []bool{false, false, true}, []bool{*lines[0].CaughtUp, *lines[1].CaughtUp, *lines[2].CaughtUp})
	writer.publish(t, "t", "3")
	require.True(t, *live.next().CaughtUp)

	resumed := reader.open(t, "subscribe_monotonic", readRequest("FROM 't'", bound("lower", tagged, 1)))
	require.Equal(t, "3 offsets", outline(resumed.until("offsets")))

	// This client has an event that sorts after the order, but not the order.
	ended := reader.open(t, "subscribe_monotonic", readRequest("FROM allEvents", bound("lower", tagged, 0))).rest()
	require.Equal(t, []actyxLine{{Type: "timeTravel", NewStart: lines[0].actyxKey}}, ended)
}

func testActyxHeaders(t *testing.T, a, b testenv.Client) {
	app, _, _ := newApp(t, a, b)
	for _, headers := range [][]string{
		nil, {"Content-Type", "application/json"}, {"Content-Type", "Application/JSON; charset=utf-8"},
		{"Content-Type", "application/x-www-form-urlencoded", "Accept", "*/*"}, // curl's own
	} {
		appOf(t, a, headers...)
		app.Do(t, http.MethodPost, actyxEvents+"/publish", taggedBatch("t", "1"), headers...).Require(t, http.StatusOK)
		app.open(t, "query", readRequest("FROM 't'"), headers...)
	}
	app.Do(t, http.MethodGet, actyxEvents+"/offsets", "", "Accept", "application/json").Require(t, http.StatusOK)
	requireActyxError(t, app.Do(t, http.MethodGet, actyxEvents+"/offsets", "", "Accept", "text/html"), 406, "ERR_NOT_ACCEPTABLE")
	requireActyxError(t, app.Do(t, http.MethodPost, actyxEvents+"/publish", taggedBatch("t"), "Content-Type", "text/plain"), 415, "ERR_UNSUPPORTED_MEDIA_TYPE")
	for _, route := range []string{"query", "subscribe", "subscribe_monotonic"} {
		body := readRequest("FROM 't'")
		app.open(t, route, body, "Accept", "application/x-ndjson")
		requireActyxError(t, app.Do(t, http.MethodPost, actyxEvents+"/"+route, body, "Accept", "application/json"), 406, "ERR_NOT_ACCEPTABLE")
		requireActyxError(t, app.Do(t, http.MethodPost, actyxEvents+"/"+route, body, "Content-Type", "text/plain"), 415, "ERR_UNSUPPORTED_MEDIA_TYPE")
	}
}

func testActyxRefusals(t *testing.T, a, b testenv.Client) {
	app, _, _ := newApp(t, a, b)
	post := func(route, body string) testenv.Response {
		return app.Do(t, http.MethodPost, actyxEvents+"/"+route, body)
	}
	for _, c := range [][3]string{
		{"query", `{"order":"asc"}`, "query"},
		{"query", `{"query":"FROM 't'"}`, "order"},
		{"query", readRequest("FROM 't'", `"order":"up"`), "order"},
		{"query", readRequest("FROM 't'", bound("upper", "nonsense", 1)), "upperBound"},
		{"query", readRequest("FROM 't'", bound("lower", foreignStream, -2)), "lowerBound"},
		{"query", readRequest("FROM 't'", `"lowerBound":[]`), "lowerBound"},
		{"query", readRequest("FROM 't'\nFILTER"), "line 2, column 7"},
		{"query", "", "JSON"},
		{"subscribe", `{}`, "query"},
		{"subscribe", readRequest("SELECT"), "line 1, column 1"},
		{"subscribe_monotonic", `{"query":"FROM 't'"}`, "session"},
		{"subscribe_monotonic", `{"session":"s"}`, "query"},
		{"publish", `{}`, "data"},
		{"publish", `[]`, "object"},
		{"publish", `{"data":[{"tags":["t"],"payload":1},{"tags":["t"]}]}`, "data[1]"},
		{"publish", `{"data":[{"payload":1}]}`, "tags"},
		{"publish", `{"data":[{"tags":["t",1],"payload":1}]}`, "tags[1]"},
		{"publish", `{"data":[{"tags":[""],"payload":1}]}`, "tag"},
		{"publish", `{"data":[{"tags":[` + strings.Repeat(`"t",`, 256) + `"t"],"payload":1}]}`, "256 tags"},
		{"publish", taggedBatch("t", "{"), "JSON"},
	} {
		require.Contains(t, requireActyxError(t, post(c[0], c[1]), 400, "ERR_BAD_REQUEST"), c[2])
	}
	mebibyte := `"` + strings.Repeat("x", 1<<20) + `"`
	requireActyxError(t, post("publish", taggedBatch("t", "1", mebibyte)), 413, "ERR_PAYLOAD_TOO_LARGE")
	requireActyxError(t, post("publish", taggedBatch("t", slices.Repeat([]string{"1"}, 10001)...)), 413, "ERR_PAYLOAD_TOO_LARGE")
	requireActyxError(t, post("subscribe_monotonic", readRequest("FROM 't' LIMIT 1")), 418, "ERR_UNSUPPORTED_FEATURE")
	requireActyxError(t, post("offsets", ""), 405, "ERR_METHOD_NOT_ALLOWED")
	requireActyxError(t, post("nothing", ""), 404, "ERR_NOT_FOUND")
	require.Empty(t, app.present(t))
}

func testActyxNode(t *testing.T, a, b testenv.Client) {
	resp := b.WithKey("").Do(t, http.MethodGet, "/api/v2/node/id", "", "Accept", "text/plain").Require(t, http.StatusOK)
	require.Equal(t, "text/plain", resp.Header.Get("Content-Type"))
	app := appOf(t, a)
	node, _, _ := strings.Cut(app.publish(t, "t", "1")[0].Stream, "-")
	require.Equal(t, node, resp.Body)

	info := bodyAs[struct {
		ConnectedNodes int
		Version        string
		Uptime         struct{ Secs, Nanos int }
	}](t, app.Do(t, http.MethodGet, "/api/v2/node/info", ""), http.StatusOK)
	require.Equal(t, 1, info.ConnectedNodes)
	require.Regexp(t, `^2\.\d+\.\d+-millrace$`, info.Version)
	require.Positive(t, info.Uptime.Secs+info.Uptime.Nanos)
	require.Less(t, info.Uptime.Nanos, int(time.Second))
}

// Subscriptions join one after another while orders pour in through another frontend and API.
func testActyxHistoryJoinsLive(t *testing.T, a, b testenv.Client) {
	_, reader, namespace := newApp(t, a, b)
	order := newOrders(t, a, namespace)
	const aql, last = "FROM 'order.placed' FILTER _.total > 100", 1 << 30
	var writers errgroup.Group
	joined, acknowledged := make(chan struct{}), make([][]string, 4)
	for w := range acknowledged {
		writers.Go(func() error {
			for total := 101 + w; ; total += len(acknowledged) {
				data := `{"total":` + strconv.Itoa(total) + "}"
				resp, err := a.Try(t.Context(), http.MethodPost, "/v2/streams/orders/events",
					eventBatch(`{"type":"order.placed","data":{"total":100}}`, `{"type":"order.placed","data":`+data+"}", `{"type":"order.paid","data":`+data+"}"),
					"Content-Type", "application/json", "S2-Basin", namespace)
				if err != nil || resp.Status != http.StatusAccepted {
					return fmt.Errorf("%s: %w", resp, err)
				}
				acknowledged[w] = append(acknowledged[w], data)
				select {
				case <-joined:
					return nil
				default:
				}
			}
		})
	}
	subscriptions, seen := make([]actyxResponse, 12), make([][]actyxLine, 12)
	for i := range subscriptions {
		subscriptions[i] = reader.open(t, []string{"subscribe", "subscribe_monotonic"}[i%2], readRequest(aql))
		history := subscriptions[i].until("offsets")
		seen[i] = append(history[:len(history)-1], *subscriptions[i].next())
	}
	close(joined)
	require.NoError(t, writers.Wait())
	order(last)

	want := reader.query(t, aql)
	want = want[:len(want)-1]
	require.ElementsMatch(t, append(slices.Concat(acknowledged...), fmt.Sprintf(`{"total":%d}`, last)), strings.Fields(outline(want)))
	for i, s := range subscriptions {
		for len(seen[i]) < len(want) {
			seen[i] = append(seen[i], *s.next())
		}
		require.Equal(t, outline(want), outline(seen[i]))
	}
}

func TestIdleActyxSubscriptionIsKeptAlive(t *testing.T) {
	t.Parallel()
	app := appOf(t, testenv.StartEmbedded(t).Client)
	pinged := make(chan struct{})
	note := sync.OnceFunc(func() { close(pinged) })
	socket, _, err := websocket.Dial(t.Context(), app.URL+actyxEvents+"?access_token="+app.Key, //nolint:bodyclose // the connection owns it
		&websocket.DialOptions{OnPingReceived: func(context.Context, []byte) bool { note(); return true }})
	require.NoError(t, err)
	t.Cleanup(func() { _ = socket.CloseNow() })
	socket.CloseRead(t.Context())

	idle := app.open(t, "subscribe", readRequest("FROM 't'"))
	idle.until("offsets")
	line, err := idle.ReadString('\n')
	require.NoError(t, err)
	require.Equal(t, "\n", line)
	testenv.Receive(t, "a ping", pinged)
	app.publish(t, "t", "1")
	require.Equal(t, "1", string(idle.next().Payload))
}
