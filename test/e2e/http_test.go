package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestOnePortServesHTTP1AndCleartextHTTP2(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	h1, h2 := server.Client, server.WithHTTP2(t)
	require.Equal(t, "HTTP/1.1", h1.Do(t, http.MethodGet, "/healthz", "").Proto)
	require.Equal(t, "HTTP/2.0", h2.Do(t, http.MethodGet, "/healthz", "").Proto)

	s := createStream(t, h2, "orders")
	events := s.follow(t, h2)
	s.append(t, h2, "1")
	require.Equal(t, []string{"1"}, nextRecords(t, events))
	s.append(t, h1, "2")
	require.Equal(t, []string{"2"}, nextRecords(t, events))
	require.Equal(t, []string{"1", "2"}, s.readAll(t, h2))
}

func TestEveryResponseCarriesTheCommonHeaders(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s := createStream(t, server.Client, "orders")
	requireCommon := func(header http.Header, cacheControl, what string) {
		t.Helper()
		require.Equal(t, cacheControl, header.Get("Cache-Control"), what)
		require.Equal(t, "nosniff", header.Get("X-Content-Type-Options"), what)
		require.Equal(t, "cross-origin", header.Get("Cross-Origin-Resource-Policy"), what)
	}

	for what, resp := range map[string]testenv.Response{
		"health":         server.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK),
		"append":         server.Do(t, http.MethodPost, s.path(), "1", asJSON...).Require(t, http.StatusNoContent),
		"read":           server.Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusOK),
		"bad offset":     server.Do(t, http.MethodGet, s.path()+"?offset=x", "").Require(t, http.StatusBadRequest),
		"no key":         server.WithKey("").Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusUnauthorized),
		"unknown route":  server.Do(t, http.MethodGet, "/nowhere", "").Require(t, http.StatusNotFound),
		"unknown method": server.Do(t, http.MethodPatch, s.path(), "").Require(t, http.StatusMethodNotAllowed),
	} {
		requireCommon(resp.Header, "no-store", what)
	}
	requireCommon(server.OpenSSE(t, s.from(0)+"&live=sse").Header, "no-cache", "SSE")
}
