package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestABackupUnderWritesAndCompactionRestoresWhole(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 2, "--upkeep-interval", "50ms", "--sweep-grace", "1s")
	a, b := c.Frontends[0].Client, c.Frontends[1].Client
	key := issueKey(t, a, mayConsume)
	basin, _ := makeBasin(t, a, b, "second-basin", `{"create_stream_on_append":true,"default_stream_config":{"storage_class":"express"}}`)
	l := newLoad(t, a, 3)
	l.pause = loadPause
	l.addWriters(3, a, b)
	l.addProducers(3, b, a)
	l.advance(3)
	awaitSwept(t, c.Bucket, awaitSegments(t, c.Bucket))

	// The store is slow for the backup alone, so that upkeep deletes segments under it.
	slow, dir := testenv.NewProxy(t, c.Bucket.Addr()), filepath.Join(t.TempDir(), "backup")
	run := commandsWith(t, c.Bucket.Env(), "--redis-url", c.Redis.URL, "--s3-bucket", c.Bucket.Name, "--s3-endpoint", "http://"+slow.Addr)
	run(0, "backup", "--to", dir)
	first := segments(t, c.Bucket)
	awaitSwept(t, c.Bucket, first[:1])

	acknowledged := make([]int64, len(l.writers))
	for i, w := range l.writers {
		acknowledged[i] = w.acknowledged.Load()
	}
	basin.do(t, http.MethodPost, "/v1/streams/s/records", oneRawRecord).Require(t, http.StatusOK)
	var overtaken atomic.Bool
	held := slow.HoldRequest("/millrace/segments/")
	go func() {
		defer held.Release()
		held.Wait()
		awaitSwept(t, c.Bucket, objectsUnder(t, c, "millrace/segments/"))
		overtaken.Store(true)
	}()
	require.Contains(t, run(0, "backup", "--to", dir, "--backend-timeout", "60s"), "0 problems")
	require.True(t, overtaken.Load())
	l.stopAndVerify(a)

	after := testenv.StartCluster(t, 0, fastUpkeep...)
	commandsWith(t, c.Bucket.Env(), "--s3-endpoint", c.Bucket.Endpoint)(0, "backup", "--from", dir, "--to", "s3://"+after.Bucket.Name)
	f := after.AddFrontend()
	records := map[stream][]string{}
	for _, s := range l.streams {
		records[s] = s.readAll(t, f.Client)
		require.Equal(t, s.readAll(t, a)[:len(records[s])], records[s])
	}
	for i, w := range l.writers {
		for _, o := range w.appends[:acknowledged[i]] {
			require.Equal(t, o.position, slices.Index(records[w.stream], o.record), o.record)
		}
	}
	require.Contains(t, inBasin{f.Client, basin.name}.do(t, http.MethodGet, "/v1/streams/s/records/tail", "").Body, `"seq_num":1`)
	key.on(f).Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusOK)
	require.Contains(t, commandsOnCluster(t, after.Redis, after.Bucket)(0, "verify"), "; 0 damaged")
	require.NotContains(t, f.Output(), "level=ERROR")
}

func TestALaterBackupCopiesOnlyWhatIsNew(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	f, run, target := c.Frontends[0].Client, commandsOnCluster(t, c.Redis, c.Bucket), testenv.StartCluster(t, 0)
	want := filled(t, f, "a", 5)
	basin, _ := makeBasin(t, f, f, "short-lived", `{"create_stream_on_append":true}`)
	basin.do(t, http.MethodPost, "/v1/streams/s/records", oneRawRecord).Require(t, http.StatusOK)
	backup := func() (report string, added []string) {
		before := target.Bucket.Keys(t)
		report = run(0, "backup", "--to", "s3://"+target.Bucket.Name+"/nightly")
		return report, slices.DeleteFunc(target.Bucket.Keys(t), func(key string) bool { return slices.Contains(before, key) })
	}
	report, _ := backup()
	require.Contains(t, report, "6 segments copied")
	_, added := backup()
	require.Empty(t, added)
	want = append(want, "5")
	stream("a").append(t, f, "5")
	_, added = backup()
	require.Len(t, added, 2, "a segment and a change")
	f.Do(t, http.MethodDelete, "/v1/basins/short-lived", "").Require(t, http.StatusAccepted)
	backup()

	place := []string{"--s3-endpoint", target.Bucket.Endpoint, "--s3-bucket", target.Bucket.Name, "--s3-prefix", "nightly", "--anonymous"}
	requireNoStart(t, "belongs to another bucket", c.Bucket.Env(), append(place, "--redis-url", c.Redis.URL)...)
	after := target.AddFrontend("--s3-prefix", "nightly").Client
	require.Equal(t, want, stream("a").readAll(t, after))
	require.Equal(t, []string{"millrace"}, listedNames(t, after.Do(t, http.MethodGet, "/v1/basins", "")))
	require.Contains(t, run(1, "backup", "--to", "s3://"+target.Bucket.Name+"/nightly"), "a deployment has been started on it")
}

func TestABackupOverwritesNothingElseAndNamesDamage(t *testing.T) {
	t.Parallel()
	c, other := testenv.StartCluster(t, 1, uploading(noUpkeep...)...), testenv.StartCluster(t, 1, noUpkeep...)
	run, dir := commandsOnCluster(t, c.Redis, c.Bucket), t.TempDir()
	filled(t, c.Frontends[0].Client, "a", 3)
	require.Contains(t, run(1, "backup", "--to", "s3://"+c.Bucket.Name), "a deployment has been started on it")
	require.Contains(t, run(2, "backup", "--to", "gs://bucket"), "neither")
	directory(dir).Put(t, "notes.txt", nil)
	require.Contains(t, run(1, "backup", "--to", dir), "not empty")
	directory(dir).Delete(t, "notes.txt")
	commandsOnCluster(t, other.Redis, other.Bucket)(0, "backup", "--to", dir)
	require.Contains(t, run(1, "backup", "--to", dir), "a backup of the deployment")

	stored := segments(t, c.Bucket)
	whole := c.Bucket.Get(t, stored[0])
	flipLastBit(t, c.Bucket, stored[0])
	c.Bucket.Delete(t, stored[1])
	target := testenv.NewBucket(t)
	report := run(1, "backup", "--to", "s3://"+target.Name)
	require.Contains(t, report, fmt.Sprintf("object %s is copied as it is: damaged", stored[0]))
	require.Contains(t, report, fmt.Sprintf("object %s: missing", stored[1]))
	require.Equal(t, 2, strings.Count(strings.Join(target.Keys(t), " "), "millrace/segments/"))
	require.Contains(t, run(1, "backup", "--to", "s3://"+target.Name), "is copied as it is", "for as long as it is damaged")
	c.Bucket.Put(t, stored[0], whole)
	require.NotContains(t, run(1, "backup", "--to", "s3://"+target.Name), stored[0])
	require.Equal(t, whole, target.Get(t, stored[0]))
	require.NotContains(t, strings.Join(target.Keys(t), " "), "/damaged/")

	// The first run writes this last.
	target.Delete(t, "deployment")
	requireNoStart(t, "never finished", target.Env(), "--redis-url", testenv.StartRedis(t).URL, "--s3-endpoint", target.Endpoint, "--s3-bucket", target.Name, "--anonymous")
}

func TestABackupDoesNotFollowASourceThatHasLostRecords(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(*testing.T, *testenv.Cluster){
		"the newest commit": func(t *testing.T, c *testenv.Cluster) {
			c.Bucket.Delete(t, slices.Max(objectsUnder(t, c, "millrace/journal/")))
			forgetRedis(t, c)
		},
		"the journal": func(t *testing.T, c *testenv.Cluster) {
			deleteUnder(t, c, "millrace/journal/", "millrace/histories/")
			forgetRedis(t, c)
		},
		"all but the deployment": func(t *testing.T, c *testenv.Cluster) {
			forgetRedis(t, c)
			deleteUnder(t, c, "millrace/", "_system/")
		},
		"the segment of a compaction": func(t *testing.T, c *testenv.Cluster) {
			uploaded, keeper := segments(t, c.Bucket), c.AddFrontend(fastUpkeep...)
			awaitSwept(t, c.Bucket, uploaded)
			keeper.Kill()
			deleteUnder(t, c, "millrace/segments/")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, target := testenv.StartCluster(t, 1, uploading(noUpkeep...)...), testenv.NewBucket(t)
			want := filled(t, c.Frontends[0].Client, "a", 34)
			run := commandsWith(t, c.Bucket.Env(), "--s3-endpoint", c.Bucket.Endpoint, "--s3-bucket", c.Bucket.Name, "--to", "s3://"+target.Name)
			run(0, "backup")
			harm(t, c)
			require.Regexp(t, "has lost what this backup holds|but no journal", run(1, "backup"))
			require.Equal(t, want, stream("a").readAll(t, restored(t, target, noUpkeep...).Frontends[0].Client))
		})
	}
}
