package e2e

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	actyxEvents   = "/api/v2/events"
	actyxManifest = `{"appId":"com.example.app","displayName":"App","version":"1"}`
)

type actyxKey struct {
	Lamport, Offset int
	Stream          string
}

// actyxLine is any result, or the error that ends a response.
type actyxLine struct {
	actyxKey
	Type, AppID, Severity, Code, Message string
	Timestamp                            int64
	Tags                                 []string
	Payload                              json.RawMessage
	CaughtUp                             *bool
	Offsets                              map[string]int
	NewStart                             actyxKey
	RequestID                            string `json:"request_id"`
}

// actyxApp is a client with an app token.
type actyxApp struct{ testenv.Client }

func appOf(t *testing.T, c testenv.Client, headers ...string) actyxApp {
	t.Helper()
	return actyxApp{c.WithKey(bodyAs[struct{ Token string }](t, c.Do(t, http.MethodPost, "/api/v2/auth", actyxManifest, headers...), http.StatusOK).Token)}
}

func newNamespace() string { return "n" + strings.ToLower(rand.Text()) }

// newApp returns one app, through two frontends, in a namespace of its own.
func newApp(t *testing.T, a, b testenv.Client) (onA, onB actyxApp, namespace string) {
	namespace = newNamespace()
	onA = appOf(t, a, "S2-Basin", namespace)
	return onA, actyxApp{b.WithKey(onA.Key)}, namespace
}

func taggedBatch(tag string, payloads ...string) string {
	var events []string
	for _, payload := range payloads {
		events = append(events, fmt.Sprintf(`{"tags":[%q],"payload":%s}`, tag, payload))
	}
	return `{"data":[` + strings.Join(events, ",") + `]}`
}

func (a actyxApp) publish(t *testing.T, tag string, payloads ...string) []actyxLine {
	t.Helper()
	return bodyAs[struct{ Data []actyxLine }](t, a.Do(t, http.MethodPost, actyxEvents+"/publish", taggedBatch(tag, payloads...)), http.StatusOK).Data
}

func (a actyxApp) present(t *testing.T) map[string]int {
	t.Helper()
	return bodyAs[struct{ Present map[string]int }](t, a.Do(t, http.MethodGet, actyxEvents+"/offsets", ""), http.StatusOK).Present
}

// readRequest suits every kind of read. Each of more is a member, and replaces the usual one.
func readRequest(aql string, more ...string) string {
	members := map[string]any{"query": aql, "order": "asc", "session": "s"}
	if err := json.Unmarshal([]byte("{"+strings.Join(more, ",")+"}"), &members); err != nil {
		panic(err)
	}
	text, _ := json.Marshal(members)
	return string(text)
}

func bound(name, stream string, offset int) string {
	return fmt.Sprintf(`"%sBound":{%q:%d}`, name, stream, offset)
}

type actyxResponse struct {
	*bufio.Reader
	t *testing.T
}

func (a actyxApp) open(t *testing.T, route, body string, headers ...string) actyxResponse {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	resp, err := a.Open(ctx, http.MethodPost, actyxEvents+"/"+route, strings.NewReader(body), headers...)
	require.NoError(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	if resp.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(resp.Body)
		t.Fatalf("%s: %s", resp.Status, text)
	}
	require.Equal(t, "application/x-ndjson", resp.Header.Get("Content-Type"))
	require.Equal(t, []string{"chunked"}, resp.TransferEncoding)
	return actyxResponse{bufio.NewReader(resp.Body), t}
}

// next skips keep-alives, and returns nil at the end.
func (r actyxResponse) next() (line *actyxLine) {
	r.t.Helper()
	for {
		text, err := r.ReadString('\n')
		if errors.Is(err, io.EOF) && text == "" {
			return nil
		}
		require.NoError(r.t, err)
		if text != "\n" {
			require.NoError(r.t, json.Unmarshal([]byte(text), &line), text)
			return line
		}
	}
}

// until returns the lines up to and including the first of a type, or all if there is none.
func (r actyxResponse) until(kind string) (lines []actyxLine) {
	r.t.Helper()
	for line := r.next(); line != nil; line = r.next() {
		if lines = append(lines, *line); line.Type == kind {
			break
		}
	}
	return lines
}

func (r actyxResponse) rest() []actyxLine { return r.until("the end") }

func (a actyxApp) query(t *testing.T, aql string, more ...string) []actyxLine {
	t.Helper()
	return a.open(t, "query", readRequest(aql, more...)).rest()
}

// outline gives the payload of each event, the type of any other result, and an error's code.
func outline(lines []actyxLine) string {
	var parts []string
	for _, line := range lines {
		if line.Type == "event" {
			parts = append(parts, string(line.Payload))
		} else {
			parts = append(parts, line.Type+line.Code)
		}
	}
	return strings.Join(parts, " ")
}

func requireActyxError(t *testing.T, resp testenv.Response, status int, code string) (message string) {
	t.Helper()
	body := bodyAs[map[string]string](t, resp, status)
	require.Equal(t, code, body["code"], body["message"])
	require.NotEmpty(t, body["message"])
	return body["message"]
}

type actyxSocket struct {
	*websocket.Conn
	t   *testing.T
	ctx context.Context
}

type socketAnswer struct {
	Type      string
	RequestID int
	Payload   []json.RawMessage
	Kind      struct{ Type, Code, Value, Message string }
}

func (a actyxApp) dial(t *testing.T) actyxSocket { return a.dialAt(t, actyxEvents) }

func (a actyxApp) dialAt(t *testing.T, path string) actyxSocket {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	fromAPage := &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {"https://app.example"}}}
	conn, _, err := websocket.Dial(ctx, a.URL+path+"?"+a.Key, fromAPage) //nolint:bodyclose // the connection owns it
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	conn.SetReadLimit(-1)
	return actyxSocket{conn, t, ctx}
}

func (s actyxSocket) send(message string) {
	s.t.Helper()
	require.NoError(s.t, s.Write(s.ctx, websocket.MessageText, []byte(message)))
}

func (s actyxSocket) request(id int, service, payload string) {
	s.t.Helper()
	s.send(fmt.Sprintf(`{"type":"request","requestId":%d,"serviceId":%q,"payload":%s}`, id, service, payload))
}

func (s actyxSocket) next() (answer socketAnswer) {
	s.t.Helper()
	_, message, err := s.Read(s.ctx)
	require.NoError(s.t, err)
	require.NoError(s.t, json.Unmarshal(message, &answer), "%s", message)
	return answer
}

// answers outlines what comes until a request completes. All of it must be for that request.
func (s actyxSocket) answers(id int) string {
	s.t.Helper()
	var lines []actyxLine
	for {
		answer := s.next()
		require.Equal(s.t, id, answer.RequestID)
		switch answer.Type {
		case "complete":
			return outline(lines)
		case "error":
			require.NotEmpty(s.t, answer.Kind.Value+answer.Kind.Message)
			lines = append(lines, actyxLine{Type: answer.Kind.Type + ":", Code: answer.Kind.Code})
		}
		for _, result := range answer.Payload {
			line := actyxLine{Type: "ok"}
			require.NoError(s.t, json.Unmarshal(result, &line))
			lines = append(lines, line)
		}
	}
}

func (s actyxSocket) call(service, payload string) string {
	s.t.Helper()
	s.request(7, service, payload)
	return s.answers(7)
}

// follow opens a subscription that has no history.
func (s actyxSocket) follow(id int, aql string) {
	s.t.Helper()
	s.request(id, "subscribe", readRequest(aql))
	answer := s.next()
	require.Equal(s.t, id, answer.RequestID)
	require.Len(s.t, answer.Payload, 1, "%+v", answer)
	require.Contains(s.t, string(answer.Payload[0]), `"type":"offsets"`)
}
