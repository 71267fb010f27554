package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// getAsNginx asks in HTTP/1.0, which has no chunks.
func getAsNginx(t *testing.T, server *testenv.Server, path string) (http.Header, string) {
	conn, err := net.Dial("tcp", server.Addr)
	require.NoError(t, err)
	defer conn.Close()
	_, err = fmt.Fprintf(conn, "GET %s HTTP/1.0\r\nAuthorization: Bearer %s\r\n\r\n", path, server.Key)
	require.NoError(t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.EqualValues(t, len(body), resp.ContentLength)
	return resp.Header, string(body)
}

func TestACatchUpReadReachesTheTailOrBreaksOff(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, noUpkeep...)
	writer, reader := cluster.Frontends[0], cluster.Frontends[1]
	s := createStream(t, writer.Client, "history")
	var records, spoiled []string
	for batch := range 5 {
		before := segments(t, cluster.Bucket)
		for n := range 400 {
			records = append(records, fmt.Sprintf(`[%d,%d,%s]`, batch, n, jsonString(2000)))
		}
		s.append(t, writer.Client, "["+strings.Join(records[400*batch:], ",")+"]")
		if batch == 3 {
			spoiled = slices.DeleteFunc(segments(t, cluster.Bucket), func(key string) bool { return slices.Contains(before, key) })
		}
	}
	arrayOf := func(records []string) string { return "[" + strings.Join(records, ",") + "]" }
	whole := writer.Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusOK)
	require.True(t, whole.Body == arrayOf(records), "got %d bytes", len(whole.Body))
	requireNextOffset(t, len(records), whole)
	require.Equal(t, "true", whole.Header.Get("Stream-Up-To-Date"))
	writer.Do(t, http.MethodGet, s.path(), "", "If-None-Match", whole.Header.Get("ETag")).Require(t, http.StatusNotModified)
	_, body := getAsNginx(t, writer, s.path())
	require.True(t, body == whole.Body, "got %d bytes", len(body))

	require.Len(t, spoiled, 1)
	cluster.Bucket.Delete(t, spoiled[0])
	intact := arrayOf(records[:1200])
	header, body := getAsNginx(t, reader, s.path())
	require.True(t, body == intact && header.Get("Stream-Up-To-Date") == "", "got %d bytes", len(body))
	for _, c := range []testenv.Client{reader.Client, cluster.AddFrontend().WithHTTP2(t)} {
		broken, err := c.Try(t.Context(), http.MethodGet, s.path(), "")
		require.Error(t, err)
		require.True(t, strings.HasPrefix(intact, broken.Body))

		again := c.Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusOK)
		require.True(t, again.Body == intact && again.Header.Get("Stream-Up-To-Date") == "", "got %d bytes", len(again.Body))
		next := c.Do(t, http.MethodGet, s.path()+"?offset="+again.Header.Get("Stream-Next-Offset"), "")
		require.Contains(t, next.Require(t, http.StatusInternalServerError).Body, path.Base(spoiled[0]))
	}
}

func TestACatchUpReadFailsWhileTheBucketIsAway(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	reader := cluster.AddProxiedFrontend("--backend-timeout", "1s")
	s := createStream(t, reader.Client, "history")
	s.append(t, reader.Client, `"cached"`)
	s.append(t, cluster.Frontends[0].Client, `"only in the bucket"`)
	reader.ToS3.Refuse()
	requireRetryLater(t, reader.Do(t, http.MethodGet, s.path(), ""))
}
