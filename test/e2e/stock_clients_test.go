package e2e

import (
	"bufio"
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestWhatStockClientsSend(t *testing.T) {
	twoClients{
		"lines":        testLogShipperLines,
		"encodings":    testContentEncodings,
		"proxy-login":  testProxyCredentials,
		"slashes":      testSlashesInPaths,
		"whole-window": testBatchOverAWholeWindow,
	}.run(t)
}

// appendsOf returns a request of each API that appends two records, or else one, to a JSON stream.
func appendsOf(s stream) map[string]string {
	return map[string]string{
		s.path():                                "[1,2]",
		eventStream(s).events():                 eventBatch(withTotal("1"), withTotal("2")),
		"/v1/streams/" + string(s) + "/records": `{"records":[{"body":"1"},{"body":"2"}]}`,
		"/api/v2/events/publish":                `{"data":[{"tags":["t"],"payload":1},{"tags":["t"],"payload":2}]}`,
		"/v1/events":                            smallSubmission,
	}
}

func testLogShipperLines(t *testing.T, a, b testenv.Client) {
	s, asLines := createStream(t, a, "logs"), []string{"Content-Type", "application/x-ndjson"}
	a.Do(t, http.MethodPost, s.path(), "{\"n\": 1}\r\n\r\n[2, 3]\n  \n\"four\"", asLines...).Require(t, http.StatusNoContent)
	a.Do(t, http.MethodPost, s.path(), gzipOf(t, "5\n"), "Content-Type", "application/jsonl; charset=utf-8", "Content-Encoding", "gzip").Require(t, http.StatusNoContent)
	require.Contains(t, a.Do(t, http.MethodPost, s.path(), "6\n\n{\n", asLines...).Require(t, http.StatusBadRequest).Body, "line 3")
	a.Do(t, http.MethodPost, s.path(), "\n\r\n", asLines...).Require(t, http.StatusBadRequest)
	require.Equal(t, []string{`{"n": 1}`, "[2, 3]", `"four"`, "5"}, s.readAll(t, b))

	raw := newTyped(t, a, "raw-lines", asLines...)
	a.Do(t, http.MethodPost, raw.path(), "1\r\n\n2", asLines...).Require(t, http.StatusNoContent)
	require.Equal(t, "1\r\n\n2", b.Do(t, http.MethodGet, raw.path(), "").Body)
	a.Do(t, http.MethodPost, newTyped(t, a, "prose", asText...).path(), "1\n", asLines...).Require(t, http.StatusConflict)
}

func testContentEncodings(t *testing.T, a, _ testenv.Client) {
	for path, body := range appendsOf(createStream(t, a, "encoded")) {
		var deflated bytes.Buffer
		w := zlib.NewWriter(&deflated)
		_, _ = io.WriteString(w, body)
		require.NoError(t, w.Close())
		taken := a.Do(t, http.MethodPost, path, deflated.String(), jsonWith("Content-Encoding", "deflate")...)
		require.Less(t, taken.Status, http.StatusMultipleChoices, "%s: %s", path, taken)
		refused := a.Do(t, http.MethodPost, path, body, jsonWith("Content-Encoding", "br")...).Require(t, http.StatusUnsupportedMediaType)
		require.Contains(t, refused.Header.Get("Accept-Encoding"), "gzip", path)
	}
}

var proxyLogin = []string{"Authorization", "Basic dXNlcjpzZWNyZXQ="}

func testProxyCredentials(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "proxied")
	s.append(t, a, "1")
	for _, path := range []string{s.path() + "?", eventStream(s).events() + "?", "/v1/streams/proxied/records?seq_num=0&", "/api/v2/events/offsets?"} {
		b.Do(t, http.MethodGet, path+"access_token="+b.Key, "", proxyLogin...).Require(t, http.StatusOK)
		b.Do(t, http.MethodGet, path+"access_token=wrong", "", proxyLogin...).Require(t, http.StatusUnauthorized)
	}
	require.Contains(t, b.Do(t, http.MethodGet, s.path(), "", proxyLogin...).Require(t, http.StatusUnauthorized).Body, "Bearer")
}

func TestAnAnonymousServerWorksBehindAProxysLogin(t *testing.T) {
	t.Parallel()
	testenv.StartEmbedded(t, "--anonymous").Do(t, http.MethodPut, stream("open").path(), "", proxyLogin...).Require(t, http.StatusCreated)
}

func testSlashesInPaths(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "slashed")
	for path, body := range appendsOf(s) {
		resp := b.Do(t, http.MethodPost, path+"/", body, asJSON...)
		require.Equal(t, path == s.path(), resp.Status >= http.StatusMultipleChoices, "%s: %s", path, resp)
	}
	for _, path := range []string{"/healthz/", "/v2/streams/", "/v2/streams/slashed/", "/v1/streams/", "/streams/slashed/records/tail/"} {
		b.Do(t, http.MethodGet, path, "").Require(t, http.StatusOK)
	}
	a.Do(t, http.MethodPut, "/v2/limits/streams/slashed/", `{"publish":{"events_per_minute":99}}`).Require(t, http.StatusOK)
	b.Do(t, http.MethodGet, "/v2/limits/streams/slashed", "").Require(t, http.StatusOK)
	require.Empty(t, createStream(t, a, s+"/").readAll(t, b), "there it is part of the name")

	createStream(t, a, "team/chat")
	for _, path := range []string{"/v2/streams/team/chat", "/v2/streams/team/chat/events", "/v1/streams/team/chat/records/tail", "/streams/team/chat/records/tail"} {
		require.Contains(t, b.Do(t, http.MethodGet, path, "").Require(t, http.StatusNotFound).Body, "%2F", path)
		b.Do(t, http.MethodGet, strings.Replace(path, "team/", "team%2F", 1), "").Require(t, http.StatusOK)
	}
}

func testBatchOverAWholeWindow(t *testing.T, a, _ testenv.Client) {
	key := issueKey(t, a, `"permissions":["stream:publish"]`)
	a.Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, `{"publish":{"events_per_minute":1}}`).Require(t, http.StatusOK)
	for path, body := range appendsOf(createStream(t, a, "window")) {
		if body != smallSubmission {
			resp := a.WithKey(key.Key).Do(t, http.MethodPost, path, body, asJSON...).Require(t, http.StatusRequestEntityTooLarge)
			require.Contains(t, resp.Body, "2 events are more than the 1 that a whole window allows")
			require.Empty(t, resp.Header.Get("Retry-After"))
		}
	}
}

// writeThenRead is a client such as Python's: it reads nothing until it has written the whole request.
func writeThenRead(t *testing.T, conn net.Conn, head, body string) int {
	t.Helper()
	require.NoError(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	_, err := io.WriteString(conn, head+"Host: millrace\r\nContent-Type: application/json\r\n\r\n"+body)
	require.NoError(t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer resp.Body.Close()
	_, err = io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp.StatusCode
}

func requireRefusalsArrive(t *testing.T, addr string, c testenv.Client) {
	s, body := createStream(t, c, "oversized"), jsonString(24<<20)
	post := "POST " + s.path() + " HTTP/1.1\r\n"
	sized, key := fmt.Sprintf("Content-Length: %d\r\n", len(body)), "Authorization: Bearer "+c.Key+"\r\n"
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	defer conn.Close()
	require.Equal(t, http.StatusRequestEntityTooLarge, writeThenRead(t, conn, post+key+sized, body))
	require.Equal(t, http.StatusRequestEntityTooLarge, writeThenRead(t, conn, post+key+"Transfer-Encoding: chunked\r\n", fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(body), body)))
	require.Equal(t, http.StatusUnauthorized, writeThenRead(t, conn, post+"Authorization: Bearer wrong\r\n"+sized, body))
	require.Equal(t, http.StatusNoContent, writeThenRead(t, conn, post+key+"Content-Length: 1\r\n", "1"))
	require.Equal(t, []string{"1"}, s.readAll(t, c))
}

func TestAClientThatWritesBeforeItReadsGetsItsRefusal(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	requireRefusalsArrive(t, server.Addr, server.Client)

	endless, chunk, sent := sendHead(t, server, http.MethodPost, stream("oversized").path(), 1<<40), make([]byte, 1<<20), 0
	for err := error(nil); err == nil; sent++ {
		_, err = endless.Write(chunk)
	}
	require.Less(t, sent, 128, "only so much is read")
}
