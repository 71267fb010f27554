package e2e

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// version1ACL is what the manual of version 1 told operators to copy.
const version1ACL = "~millrace:* &millrace:* +eval +evalsha +multi +exec +get +set +unlink +pexpireat +hget +hmget +hset +hdel +hlen +hscan " +
	"+zadd +zcard +zrem +zrangebylex +zrevrangebylex +zremrangebylex +xadd +xrange +xtrim +publish +subscribe +ping +info +time " +
	"+select +config|get +asking +cluster|shards +cluster|slots +cluster|info"

func startVersion1(t *testing.T, flags ...string) *testenv.Cluster {
	c := testenv.StartCluster(t, 0, flags...)
	c.Program = testenv.Program{Path: testenv.Released(t)}
	return c
}

func addToday(c *testenv.Cluster, flags ...string) *testenv.Server {
	c.Program = testenv.Program{}
	return c.AddFrontend(flags...)
}

func TestAFrontendOfVersion1ThatIsLeftRunningHarmsNothing(t *testing.T) {
	t.Parallel()
	c := startVersion1(t, "--upkeep-interval", "50ms", "--sweep-grace", "1s", "--backend-timeout", "3s")
	old := c.AddFrontend()
	l := newLoad(t, old.Client, 2)
	l.pause = loadPause
	l.addWriters(4, old.Client)
	l.advance(10)

	today := addToday(c)
	stream("load-0").readAll(t, today.Client)
	waitForStatus(t, old.Client, "/v1/stream/load-0", http.StatusServiceUnavailable)
	want := filled(t, today.Client, "new", 3)
	awaitUpkeep(t, today.Client, c.Bucket)
	l.stopAndVerify(today.Client)
	require.NotContains(t, today.Output(), "level=ERROR")
	require.Less(t, slices.Max(objectsUnder(t, c, "millrace/histories/")), "millrace/histories/0000000000000003", "the old frontend ends no history")
	requireNoStartOf(t, c, "newer format")

	// An empty Redis no longer tells the old frontend of the upgrade.
	today.Kill()
	require.NoError(t, c.Redis.Client().FlushAll(t.Context()).Err())
	requireRetryLater(t, old.Do(t, http.MethodGet, "/v1/stream/new", ""))
	requireNoStartOf(t, c, "newer format")
	today.Restart()
	waitForStatus(t, today.Client, "/v1/stream/new", http.StatusOK)
	require.Equal(t, want, stream("new").readAll(t, today.Client))
	l.stopAndVerify(today.Client)
}

func requireNoStartOf(t *testing.T, c *testenv.Cluster, cause string) {
	_, output := testenv.Program{Path: testenv.Released(t)}.FailToStart(t, c.Bucket.Env(),
		"--redis-url", c.Redis.URL, "--s3-endpoint", c.Bucket.Endpoint, "--s3-bucket", c.Bucket.Name, "--anonymous")
	require.Contains(t, output, cause)
}

func TestAnUpgradeTakesWhicheverOfRedisAndTheJournalIsWhole(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(*testing.T, *testenv.Cluster){
		"both":    func(*testing.T, *testenv.Cluster) {},
		"journal": func(t *testing.T, c *testenv.Cluster) { c.Redis.Client().Del(t.Context(), defaultKeys+"extents") },
		"Redis":   func(t *testing.T, c *testenv.Cluster) { c.Bucket.Delete(t, objectsUnder(t, c, "millrace/journal/")[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startVersion1(t, noUpkeep...)
			want := filled(t, c.AddFrontend("--ack", "journal").Client, "a", 2)
			stopAll(c)
			early := c.AddProxiedFrontend()
			early.ToS3.HoldRequest("PUT /" + c.Bucket.Name + "/millrace/journal/")
			stream("a").append(t, early.Client, `"only in Redis"`)
			stopAll(c)
			harm(t, c)

			want = append(want, `"only in Redis"`)
			require.Equal(t, want, stream("a").readAll(t, addToday(c).Client))
			forgetRedis(t, c)
			require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
		})
	}
}

func TestAnUpgradeThatIsCutShortIsTakenUp(t *testing.T) {
	t.Parallel()
	c := startVersion1(t, noUpkeep...)
	early := c.AddProxiedFrontend()
	early.ToS3.HoldRequest("PUT /" + c.Bucket.Name + "/millrace/journal/")
	want := filled(t, early.Client, "a", 2)
	stopAll(c)

	c.Program = testenv.Program{}
	dying := c.AddProxiedFrontend()
	wiped := dying.ToS3.HoldEvery("PUT /" + c.Bucket.Name + "/millrace/journal/0000000000000002-")
	inBackground(t, dying.Client, http.MethodGet, "/v1/stream/a", "")
	wiped.Wait()
	dying.Kill()
	require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
}

func TestAnUpgradeChecksTheACLBeforeItChangesAnything(t *testing.T) {
	t.Parallel()
	c := startVersion1(t, noUpkeep...)
	redis := c.Redis.Client()
	setUser := func(rules string) {
		args := []any{"ACL", "SETUSER", "millrace"}
		for _, rule := range strings.Fields(rules) {
			args = append(args, rule)
		}
		require.NoError(t, redis.Do(t.Context(), args...).Err())
	}
	setUser("on >secret " + version1ACL)
	asUser := []string{"--redis-url", "redis://millrace:secret@" + c.Redis.Addr, "--ack", "journal"}
	want := filled(t, c.AddFrontend(asUser...).Client, "a", 2)
	stopAll(c)

	state := func() []any {
		return []any{c.Bucket.Keys(t), redis.Get(t.Context(), "millrace:version").Val(), redis.Get(t.Context(), "millrace:deployment").Val(), redis.DBSize(t.Context()).Val()}
	}
	before := state()
	for removed, named := range map[string]string{"-zcard -hlen -time": "+hlen +zcard +time", "-info": "+info", "-exec": "+exec", "-multi": "+multi"} {
		setUser(removed)
		requireNoStart(t, regexp.QuoteMeta("ACL: "+named), c.Bucket.Env(), append(asUser, "--s3-endpoint", c.Bucket.Endpoint, "--s3-bucket", c.Bucket.Name, "--anonymous")...)
		require.Equal(t, before, state())
		setUser(named)
	}
	require.NoError(t, redis.Do(t.Context(), "ACL", "LOG", "RESET").Err())
	today := addToday(c, append(asUser, fastUpkeep...)...)
	awaitUpkeep(t, today.Client, c.Bucket)
	require.Equal(t, want, stream("a").readAll(t, today.Client))
	require.Empty(t, redis.Do(t.Context(), "ACL", "LOG").Val())
}
