package e2e

import (
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// oddNames must all be different streams, though a path cleaner or a key parser would merge some.
var oddNames = []stream{
	"odd", "ODD", "odd/", "/odd", "./odd", "x/../odd", "../odd", "../../../odd", "x/odd", "x//odd", `x%5Codd`,
	".", "..", "x%252Fodd", "%7Bodd%7D", "%7Dodd%7B", "odd:x", "odd*", "odd%20x", "odd+x", "odd%3Fx%23y",
	"odd/__ds", "__dsodd", stream(url.PathEscape("odd-поток")), stream(url.PathEscape("odd-流れ-🌊")),
	stream(url.PathEscape("odd-\u00e9")), stream(url.PathEscape("odd-e\u0301")),
	stream(strings.Repeat("o", 512)),
}

func fillOddStreams(t *testing.T, c testenv.Client) {
	for i, s := range oddNames {
		createStream(t, c, s).append(t, c, strconv.Itoa(i))
	}
}

func TestOddNamesArePlainNames(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		a, b := d.Server(0).Client, d.Server(1).Client
		fillOddStreams(t, a)
		for i, s := range oddNames {
			require.Equal(t, []string{strconv.Itoa(i)}, s.readAll(t, b), s)
		}
		require.Equal(t, stream("x/odd").readAll(t, b), stream("x%2Fodd").readAll(t, b), "%2F means /")

		// A fork names its source by path, in a header.
		b.Do(t, http.MethodPut, stream("fork").path(), "", "Stream-Forked-From", stream("odd%20x").path()).Require(t, http.StatusCreated)
		require.Equal(t, stream("odd%20x").readAll(t, a), stream("fork").readAll(t, a))
	})
}

func TestLocationLeadsBackToAnOddName(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	for i, s := range oddNames {
		created := server.Do(t, http.MethodPut, s.path(), strconv.Itoa(i), asJSON...).Require(t, http.StatusCreated)
		location := strings.TrimPrefix(created.Header.Get("Location"), server.URL)
		require.Equal(t, []string{strconv.Itoa(i)}, splitRecords(t, server.Do(t, http.MethodGet, location, "").Require(t, http.StatusOK).Body))
	}
}

func TestNamesReachNoPathOrRedisKey(t *testing.T) {
	t.Parallel()
	// Segment ids are random, so this looks for the name only as a whole word.
	const leaked = `(?i)\bodd\b|\.\.`
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		outer := t.TempDir()
		server := testenv.StartServer(t, nil, "--anonymous", "--data-dir", filepath.Join(outer, "a", "b", "c", "data"))
		fillOddStreams(t, server.Client)
		for _, file := range directory(outer).Keys(t) {
			require.True(t, strings.HasPrefix(file, "a/b/c/data"+string(os.PathSeparator)), file)
			require.NotRegexp(t, leaked, file)
		}
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := testenv.StartCluster(t, 1)
		fillOddStreams(t, cluster.Frontends[0].Client)
		redisKeys, err := cluster.Redis.Client().Keys(t.Context(), "*").Result()
		require.NoError(t, err)
		require.NotEmpty(t, redisKeys)
		for _, key := range append(redisKeys, cluster.Bucket.Keys(t)...) {
			require.NotRegexp(t, leaked, key)
		}
	})
}

func TestInvalidNamesAreClearErrors(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	for _, s := range []stream{
		"", stream(strings.Repeat("x", 513)), stream(url.PathEscape(strings.Repeat("é", 257))),
		"nul%00", "line%0Abreak", "tab%09", "delete%7F", "next-line%C2%85", "not-utf8%FF",
	} {
		resp := server.Do(t, http.MethodPut, s.path(), "")
		require.Equal(t, http.StatusBadRequest, resp.Status, "%s: %s", s, resp)
		require.Contains(t, resp.Body, "name", s)
	}
	for _, s := range []stream{"__ds", "__ds/subscriptions/x", "__ds%2Fx", "%5F_ds/x"} {
		require.Contains(t, server.Do(t, http.MethodPut, s.path(), "").Require(t, http.StatusBadRequest).Body, "reserved")
		server.Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusNotFound)
	}
}
