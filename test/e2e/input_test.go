package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestMalformedRequestsGet400WithTheCause(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s, fresh := createStream(t, server.Client, "orders"), stream("fresh")
	s.append(t, server.Client, "1")
	requireCause := func(cause, method, path, body string, headers ...string) {
		t.Helper()
		resp := server.Do(t, method, path, body, slices.Concat(asJSON, headers)...)
		named := strings.Contains(strings.ToLower(resp.Body), strings.ToLower(cause))
		if resp.Status != http.StatusBadRequest || !named || !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/plain") {
			t.Errorf("%s %s %.40q %q: got %s, want 400 in plain text about %s", method, path, body, headers, resp, cause)
		}
	}

	for _, bad := range []string{
		"", "x", "0", "-2", "1_1", "%20", offset(0) + "0", offsetPrefix + "-000000000000001",
		offsetPrefix + "%2B000000000000001", offsetPrefix + "99999999999999999999", offset(0) + "&offset=" + offset(1),
	} {
		requireCause("offset", http.MethodGet, s.path()+"?offset="+bad, "")
	}
	requireCause("offset", http.MethodGet, s.path()+"?live=long-poll", "")
	requireCause("%zz", http.MethodGet, s.path()+"?offset=%zz", "")
	requireCause("live", http.MethodGet, s.from(0)+"&live=websocket", "")

	for _, bad := range []string{"{", `{"a":}`, "1 2", "[1,]", "[1] x", "NaN", " ", "\"\xff\"", strings.Repeat("[", 1<<20)} {
		requireCause("JSON", http.MethodPost, s.path(), bad)
		requireCause("JSON", http.MethodPut, fresh.path(), bad)
	}
	requireCause("empty", http.MethodPost, s.path(), "")
	requireCause("empty", http.MethodPost, s.path(), "[]")

	for _, bad := range []string{"x", "-1", "+1", "1.5", "1e3", "99999999999999999999"} {
		requireCause("Stream-TTL", http.MethodPut, fresh.path(), "", "Stream-TTL", bad)
		requireCause("Producer-Epoch", http.MethodPost, s.path(), "1", append(asProducer("p", 0), "Producer-Epoch", bad)...)
		requireCause("Producer-Seq", http.MethodPost, s.path(), "1", append(asProducer("p", 0), "Producer-Seq", bad)...)
	}
	requireCause("Producer-Seq", http.MethodPost, s.path(), "1", asProducer("p", 1<<53)...)
	requireCause("Producer-Id", http.MethodPost, s.path(), "1", asProducer("", 0)...)
	requireCause("Producer-", http.MethodPost, s.path(), "1", "Producer-Id", "alone")
	requireCause("Content-Type", http.MethodPost, s.path(), "1", "Content-Type", "")
	requireCause("Content-Type", http.MethodPut, fresh.path(), "", "Content-Type", "")
	requireCause("Stream-Expires-At", http.MethodPut, fresh.path(), "", "Stream-Expires-At", "tomorrow")
	requireCause("Stream-Expires-At", http.MethodPut, fresh.path(), "", "Stream-Expires-At", "2999-01-01T00:00:00Z", "Stream-TTL", "60")
	requireCause("offset", http.MethodPut, fresh.path(), "", "Stream-Forked-From", s.path(), "Stream-Fork-Offset", "x")
	requireCause("offset", http.MethodPut, fresh.path(), "", "Stream-Forked-From", s.path(), "Stream-Fork-Offset", offset(2))

	require.Equal(t, []string{"1"}, s.readAll(t, server.Client), "a rejected append is never visible")
	server.Do(t, http.MethodHead, fresh.path(), "").Require(t, http.StatusNotFound)
}

func TestOversizedBodyGets413BeforeItIsSent(t *testing.T) {
	t.Parallel()
	const defaultLimit = 16 << 20
	server := testenv.StartEmbedded(t)
	s := createStream(t, server.Client, "orders")
	for _, method := range []string{http.MethodPost, http.MethodPut} {
		status, err := readStatus(sendHead(t, server, method, s.path(), defaultLimit+1))
		require.NoError(t, err)
		require.Equal(t, http.StatusRequestEntityTooLarge, status)
	}

	largest := jsonString(defaultLimit)
	s.append(t, server.Client, largest)
	server.Restart()
	require.True(t, slices.Equal([]string{largest}, s.readAll(t, server.Client)), "a body of exactly the limit reads back")
}

func TestOversizedBodyOfUnknownLengthGets413(t *testing.T) {
	t.Parallel()
	const limit = 1 << 10
	server := testenv.StartEmbedded(t, "--max-body-size", "1KiB")
	s := createStream(t, server.Client, "orders")
	for _, c := range []testenv.Client{server.Client, server.WithHTTP2(t)} {
		for size, want := range map[int]int{limit: http.StatusNoContent, limit + 1: http.StatusRequestEntityTooLarge} {
			unsized := io.MultiReader(strings.NewReader(jsonString(size)))
			resp, err := c.Open(t.Context(), http.MethodPost, s.path(), unsized, asJSON...)
			require.NoError(t, err)
			resp.Body.Close()
			require.Equal(t, want, resp.StatusCode)
		}
	}
	require.Len(t, s.readAll(t, server.Client), 2)
}

func TestBodyCutShortIsNotStored(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s := createStream(t, server.Client, "orders")
	conn := sendHead(t, server, http.MethodPost, s.path(), 10)
	_, err := io.WriteString(conn, "12345") // valid JSON by itself
	require.NoError(t, err)
	require.NoError(t, conn.CloseWrite())

	status, err := readStatus(conn)
	require.NoError(t, err)
	require.Equal(t, http.StatusBadRequest, status)
	require.Empty(t, s.readAll(t, server.Client))
}

func jsonString(size int) string { return `"` + strings.Repeat("x", size-2) + `"` }

// sendHead sends a request up to its body, for tests that misbehave as no HTTP client would.
func sendHead(t *testing.T, server *testenv.Server, method, path string, contentLength int) *net.TCPConn {
	t.Helper()
	conn, err := net.Dial("tcp", server.Addr)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(2*testenv.Patience)))
	_, err = fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\n"+
		"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n", method, path, server.Addr, server.Key, contentLength)
	require.NoError(t, err)
	return conn.(*net.TCPConn)
}

// readStatus reads the start of a response, and leaves the rest unread.
func readStatus(conn net.Conn) (status int, err error) {
	_, err = fmt.Fscanf(bufio.NewReader(conn), "HTTP/1.1 %d", &status)
	return status, err
}
