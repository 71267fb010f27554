package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func clusterFlags(redisURL string, b testenv.Bucket) []string {
	return []string{"--redis-url", redisURL, "--s3-bucket", b.Name, "--s3-endpoint", b.Endpoint, "--admin-key", testenv.AdminKey}
}

func TestAnAddressThatLeadsToAReplicaIsNotReady(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0)
	f := c.AddProxiedFrontend(quickTimeout...)
	want := filled(t, f.Client, "orders", 1)
	replica := testenv.StartNode(t, nil, "replicaof "+strings.Replace(c.Redis.Addr, ":", " ", 1))
	require.NoError(t, c.Redis.Client().ConfigSet(t.Context(), "repl-diskless-sync-delay", "0").Err())
	replica.WaitUntil("master_link_status:up", "INFO", "replication")
	requireNoStart(t, "read-only replica", c.Bucket.Env(), clusterFlags("redis://"+replica.Addr, c.Bucket)...)

	f.ToRedis.Retarget(replica.Addr)
	awaitTrouble(t, f.Server, "redis_refuses", http.StatusServiceUnavailable, "read-only replica")

	f.ToRedis.Retarget(c.Redis.Addr)
	waitForStatus(t, f.Client, "/readyz", http.StatusOK)
	stream("orders").append(t, f.Client, "1")
	require.Equal(t, append(want, "1"), stream("orders").readAll(t, f.Client))
}

func TestARedisThatLacksACommandStopsTheStart(t *testing.T) {
	t.Parallel()
	redis, bucket := testenv.StartRedis(t, "--rename-command", "XTRIM", ""), testenv.NewBucket(t)
	requireNoStart(t, "lacks commands.*XTRIM", bucket.Env(), clusterFlags(redis.URL, bucket)...)
	require.Zero(t, redis.Client().DBSize(t.Context()).Val())
}

func TestAChangeLogThatCannotBeTrimmedIsReported(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, "--ack", "index")
	f := c.AddProxiedFrontend()
	s := createStream(t, f.Client, "orders")
	require.NoError(t, c.Redis.Client().Do(t.Context(), "ACL", "SETUSER", "default", "-xtrim").Err())

	// Only a slot that leaves later commits behind has to trim.
	shipment := f.ToS3.HoldEvery("/millrace/journal/")
	s.append(t, f.Client, "1")
	shipment.Wait()
	s.append(t, f.Client, "2")
	shipment.Release()
	awaitTrouble(t, f.Server, "redis_refuses", http.StatusOK, "change log in Redis cannot be trimmed")
}

// withoutInfo gives a frontend a Redis whose scripts may not call INFO, as on Redis Cloud.
func withoutInfo(t *testing.T, redis *testenv.Redis) *testenv.Proxy {
	proxy := testenv.NewProxy(t, redis.Addr)
	proxy.KeepInfoFromScripts()
	return proxy
}

func TestAFailoverLosesNothingWhereScriptsMayNotCallInfo(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	replica, toA, toB := c.Redis.AddReplica(), withoutInfo(t, c.Redis), withoutInfo(t, c.Redis)
	a, b := c.AddFrontend("--redis-url", "redis://"+toA.Addr), c.AddFrontend("--redis-url", "redis://"+toB.Addr)
	require.Contains(t, commandsWith(t, c.Bucket.Env(), clusterFlags("redis://"+toA.Addr, c.Bucket)...)(0, "check"), "may not read the replication id")
	want := filled(t, a.Client, "orders", 2)
	require.Equal(t, want, stream("orders").readAll(t, b.Client))
	testenv.WaitFor(t, "the replica", func() bool { return replica.Client().ZCard(t.Context(), defaultKeys+"extents").Val() == 2 })
	require.NoError(t, replica.Client().Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	toB.Refuse()
	stream("orders").append(t, a.Client, "1")
	c.Redis.Kill()

	toB.Retarget(replica.Addr)
	toB.Heal()
	waitForStatus(t, b.Client, "/v1/stream/orders", http.StatusOK)
	require.Equal(t, append(want, "1"), stream("orders").readAll(t, b.Client))
	toA.Retarget(replica.Addr)
	require.Equal(t, 4, stream("orders").append(t, a.Client, "2"))
}

func TestScriptsWithoutInfoOnAStoreWithoutConditionalWritesStopTheStart(t *testing.T) {
	t.Parallel()
	bucket := testenv.NewBucket(t).Behind(t, likeGCS())
	flags := clusterFlags("redis://"+withoutInfo(t, testenv.StartRedis(t)).Addr, bucket)
	requireNoStart(t, "INFO, and the store has no conditional writes", bucket.Env(), flags...)
	require.Contains(t, commandsWith(t, bucket.Env(), flags...)(1, "check"), "INFO, and the store has no conditional writes")
}
