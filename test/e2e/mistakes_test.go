package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// What the tests of docs/durability.md's table of mistakes share.

// awaitTrouble waits until a state shows in the metric, and checks the log and /readyz.
func awaitTrouble(t *testing.T, s *testenv.Server, kind string, readiness int, cause string) {
	t.Helper()
	testenv.WaitFor(t, "the trouble "+kind, func() bool { return troubles(t, s, kind) > 0 && strings.Contains(s.Output(), "trouble="+kind) })
	if ready := s.Do(t, http.MethodGet, "/readyz", "").Require(t, readiness); readiness != http.StatusOK {
		require.Contains(t, ready.Body, "trouble: "+kind)
	}
	require.Regexp(t, `level=ERROR msg=.*`+cause+`.* trouble=`+kind, s.Output())
}

func troubles(t *testing.T, s *testenv.Server, kind string) float64 {
	return scrape(t, s.Client).sum("millrace_trouble", "kind="+kind)
}

// filled creates a stream with so many records, each from an append of its own, and returns them.
func filled(t *testing.T, c testenv.Client, s stream, count int) (records []string) {
	t.Helper()
	createStream(t, c, s)
	for i := range count {
		records = append(records, fmt.Sprintf(`"%s %d"`, s, i))
		s.append(t, c, records[i])
	}
	return records
}

// tooLargeForInline is a record that a standard stream uploads.
var tooLargeForInline = jsonString(33 << 10)

// awaitUpkeep returns once the server has compacted and swept the segments of a new stream, so it has had every chance to do harm.
func awaitUpkeep(t *testing.T, c testenv.Client, store objects) {
	t.Helper()
	const s stream = "witness"
	before := segments(t, store)
	createStream(t, c, s).append(t, c, tooLargeForInline)
	made := slices.DeleteFunc(segments(t, store), func(key string) bool { return slices.Contains(before, key) })
	c.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	testenv.WaitFor(t, "a deleted stream's segment to be swept", func() bool {
		left := segments(t, store)
		return len(made) == 0 || slices.ContainsFunc(made, func(key string) bool { return !slices.Contains(left, key) })
	})
}

// restored is a frontend on a new Redis and a copy of the bucket, less the record of who holds it, which only costs a wait.
func restored(t *testing.T, bucket testenv.Bucket, flags ...string) *testenv.Cluster {
	t.Helper()
	c := testenv.StartCluster(t, 0, flags...)
	for _, key := range bucket.Keys(t) {
		if key != "_holder" {
			c.Bucket.Put(t, key, bucket.Get(t, key))
		}
	}
	c.AddFrontend()
	return c
}

func stopAll(c *testenv.Cluster) {
	for _, f := range c.Frontends {
		f.Kill()
	}
}

// forgetRedis is loseRedis for a test that is not about the wait for another deployment.
func forgetRedis(t *testing.T, c *testenv.Cluster) {
	loseRedis(t, c)
	c.Bucket.Delete(t, "_holder")
}

func flipLastBit(t *testing.T, store objects, key string) {
	data := store.Get(t, key)
	data[len(data)-1] ^= 1
	store.Put(t, key, data)
}
