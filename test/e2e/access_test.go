package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestEmbeddedServerGeneratesItsAdminKeyOnce(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new", "data")
	server := testenv.StartServer(t, nil, "--data-dir", dir)

	file := filepath.Join(dir, "admin.key")
	info, err := os.Stat(file)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode().Perm())
	stored, err := os.ReadFile(file)
	require.NoError(t, err)
	key := strings.TrimSpace(string(stored))
	require.GreaterOrEqual(t, len(key), 22, "128 bits at least")
	testenv.WaitFor(t, "the key to be printed", func() bool { return strings.Contains(server.Output(), key) })

	server.Do(t, http.MethodPut, stream("orders").path(), "").Require(t, http.StatusUnauthorized)
	s := createStream(t, server.WithKey(key), "orders")

	server.Restart()
	s.append(t, server.WithKey(key), "1")
	require.NotContains(t, server.Output(), key)
}

func TestStreamsNeedTheKeyAndProbesDoNot(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		server := d.Server(1)
		s := createStream(t, d.Server(0).Client, "private")
		for _, key := range []string{"", "wrong", testenv.AdminKey + "x", testenv.AdminKey[:len(testenv.AdminKey)-1]} {
			for _, method := range []string{http.MethodPut, http.MethodPost, http.MethodGet, http.MethodHead, http.MethodDelete} {
				for _, path := range []string{s.path(), s.from(0) + "&live=sse", stream("absent").path()} {
					resp := server.WithKey(key).Do(t, method, path, "1", asJSON...).Require(t, http.StatusUnauthorized)
					require.Contains(t, resp.Header.Get("WWW-Authenticate"), "Bearer")
				}
			}
		}
		require.Empty(t, s.readAll(t, server.Client))

		stranger := server.WithKey("")
		require.Equal(t, "ok", stranger.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK).Body)
		stranger.Do(t, http.MethodGet, "/readyz", "").Require(t, http.StatusOK)
		// Browsers send no credentials with a preflight.
		preflight := stranger.Do(t, http.MethodOptions, s.path(), "", "Origin", "http://localhost",
			"Access-Control-Request-Method", http.MethodPost, "Access-Control-Request-Headers", "authorization")
		require.Contains(t, strings.ToLower(preflight.Require(t, http.StatusNoContent).Header.Get("Access-Control-Allow-Headers")), "authorization")
	})
}

func TestAnonymousModeNeedsNoKeyButRefusesAWrongOne(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, "--anonymous")
	s := createStream(t, server.WithKey(""), "public")
	s.append(t, server.WithKey(""), "1")
	require.Equal(t, []string{"1"}, s.readAll(t, server.Client))
	server.WithKey("wrong").Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusUnauthorized)
}
