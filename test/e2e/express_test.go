package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func inlineSegments(t *testing.T, cluster *testenv.Cluster) int64 {
	count, err := cluster.Redis.Client().ZLexCount(t.Context(), "millrace:{millrace}:listed", "[E", "(F").Result()
	require.NoError(t, err)
	return count
}

func TestEachAPIChoosesAStorageClass(t *testing.T) {
	t.Parallel()
	c := testenv.StartEmbedded(t, "--default-storage-class", "express").Client
	class := func(name string) string {
		shown := c.Do(t, http.MethodHead, "/v1/stream/"+name, "").Require(t, http.StatusOK).Header.Get("Stream-Storage-Class")
		require.Contains(t, c.Do(t, http.MethodGet, "/v2/streams/"+name, "").Body, `"storage_class":"`+shown+`"`)
		require.Contains(t, c.Do(t, http.MethodGet, "/v1/streams/"+name, "").Body, `"storage_class":"`+shown+`"`)
		return shown
	}
	c.Do(t, http.MethodPut, "/v1/stream/a", "").Require(t, http.StatusCreated)
	require.Equal(t, "express", class("a"))
	c.Do(t, http.MethodPut, "/v1/stream/a", "", "Stream-Storage-Class", "express").Require(t, http.StatusOK)
	c.Do(t, http.MethodPut, "/v1/stream/a", "", "Stream-Storage-Class", "standard").Require(t, http.StatusConflict)
	c.Do(t, http.MethodPut, "/v1/stream/b", "", "Stream-Storage-Class", "standard").Require(t, http.StatusCreated)
	require.Equal(t, "standard", class("b"))
	c.Do(t, http.MethodPatch, "/v2/streams/b", `{"storage_class":"express"}`).Require(t, http.StatusOK)
	require.Equal(t, "express", class("b"))
	c.Do(t, http.MethodPut, "/v1/stream/c", "", "Stream-Storage-Class", "fast").Require(t, http.StatusBadRequest)
	c.Do(t, http.MethodPost, "/v2/streams", `{"name":"c","storage_class":"fast"}`).Require(t, http.StatusBadRequest)
}

func TestExpressRecordsMoveToTheBucketUnderLoad(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, "--default-storage-class", "express", "--upkeep-interval", "100ms")
	a, b := cluster.Frontends[0].Client, cluster.Frontends[1].Client
	l := newLoad(t, a, 2)
	l.addWriters(12, a, b)
	l.addProducers(4, a, b)
	testenv.WaitFor(t, "two compactions", func() bool {
		return strings.Count(strings.Join(cluster.Bucket.Keys(t), " "), "/segments/") >= 2
	})
	l.advance(5)
	l.stopAndVerify(a, b)
	testenv.WaitFor(t, "Redis to be rid of the records", func() bool { return inlineSegments(t, cluster) == 0 })
	cold := cluster.AddFrontend().Client
	for _, s := range l.streams {
		l.verify(s, s.readAll(t, cold))
	}
}

func TestExpressAppendsOutlastTheBucketOnlyAsFarAsTheBuffer(t *testing.T) {
	t.Parallel()
	const recordSize, buffer = 1000, 20_000
	cluster := testenv.StartCluster(t, 0, "--default-storage-class", "express", "--express-buffer", fmt.Sprint(buffer), "--backend-timeout", "3s")
	f := cluster.AddProxiedFrontend()
	s, record := createStream(t, f.Client, "tokens"), `"`+strings.Repeat("x", recordSize-2)+`"`
	f.ToS3.Refuse()
	accepted := 0
	for ; accepted <= buffer/recordSize; accepted++ {
		if resp := f.Do(t, http.MethodPost, s.path(), record, "Content-Type", "application/json"); resp.Status != http.StatusNoContent {
			requireRetryLater(t, resp)
			break
		}
	}
	require.Greater(t, accepted, buffer/recordSize/2)
	require.LessOrEqual(t, accepted, buffer/recordSize)
	require.EqualValues(t, accepted, inlineSegments(t, cluster))

	f.ToS3.Heal()
	s.append(t, f.Client, record)
	require.EqualValues(t, accepted, inlineSegments(t, cluster), "with the buffer full it is uploaded")
	other := cluster.AddFrontend("--upkeep-interval", "100ms")
	require.Len(t, s.readAll(t, other.Client), accepted+1)
	testenv.WaitFor(t, "Redis to be rid of the records", func() bool { return inlineSegments(t, cluster) == 0 })
	testenv.WaitFor(t, "express appends to resume", func() bool {
		f.ToS3.Refuse()
		return f.Do(t, http.MethodPost, s.path(), record, "Content-Type", "application/json").Status == http.StatusNoContent
	})
}
