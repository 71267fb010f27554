package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	redisPassword = "s3cr3t/@"
	redisUser     = "millrace:s3cr3t%2F%40@"
)

// documentedUser returns the line of docs/configuration.md that makes an ACL user, so that the manual is what is tested.
func documentedUser(t *testing.T, name string) string {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "configuration.md"))
	require.NoError(t, err)
	line := regexp.MustCompile(`(?m)^user ` + name + ` on .*$`).Find(manual)
	require.NotEmpty(t, line)
	return strings.Replace(string(line), "PASSWORD", redisPassword, 1)
}

// redisSite is two frontends with quick upkeep on some kind of Redis.
type redisSite struct {
	t       *testing.T
	env     []string
	storage []string
	a, b    *testenv.Server
}

func startOnRedis(t *testing.T, url string) redisSite {
	bucket := testenv.NewBucket(t)
	s := redisSite{t: t, env: bucket.Env(), storage: []string{"--redis-url", url, "--s3-bucket", bucket.Name, "--s3-endpoint", bucket.Endpoint}}
	s.a, s.b = s.start(), s.start()
	return s
}

func (s redisSite) start() *testenv.Server {
	server := testenv.StartServer(s.t, s.env, append([]string{
		"--admin-key", testenv.AdminKey, "--upkeep-interval", "300ms", "--backend-timeout", "6s", "--log-level", "debug", "--rate-limit-window", "1h",
	}, s.storage...)...)
	server.Key = testenv.AdminKey
	return server
}

// loadOn keeps both frontends appending to a namespace.
func (s redisSite) loadOn(namespace string) (l *load, clients []testenv.Client) {
	key := issueKey(s.t, s.a.Client, fmt.Sprintf(`"permissions":["stream:publish","stream:consume"],"namespace":%q`, namespace))
	clients = []testenv.Client{key.on(s.a), key.on(s.b)}
	l = newLoad(s.t, clients[0], 1)
	for _, c := range clients {
		l.addWriters(1, c)
		l.addProducers(1, c)
	}
	return l, clients
}

// requireSound checks what shares Redis with the index, and that nothing was refused or given away.
func (s redisSite) requireSound(nodes ...*testenv.Node) {
	t := s.t
	for _, server := range []*testenv.Server{s.a, s.b} {
		testenv.WaitFor(t, "readiness", func() bool { return server.Do(t, http.MethodGet, "/readyz", "").Status == http.StatusOK })
	}
	testenv.WaitFor(t, "a subscription of each frontend", func() bool {
		var subscribers int64
		for _, n := range nodes {
			subscribers += n.Admin.PubSubNumSub(t.Context(), "millrace:notices").Val()["millrace:notices"]
		}
		return subscribers == 2
	})
	createStream(t, s.a.Client, "counted")
	key := issueKey(t, s.a.Client, mayUse+`,"plan":"free"`)
	for i, server := range []*testenv.Server{s.a, s.b} {
		requireRate(t, key.on(server).Do(t, http.MethodPost, "/v2/streams/counted/events", batchOfSize(1)), 60, 59-i)
	}
	code, output := runMillrace(t, s.env, "verify", s.storage...)
	require.Zero(t, code, output)
	require.NotContains(t, output+s.a.Output()+s.b.Output(), "s3cr3t")
	for _, n := range nodes {
		require.Empty(t, n.Do("ACL", "LOG"))
	}
}

// onEachFailure also hangs a primary, which then breaks no connection and sends no MOVED.
func onEachFailure(t *testing.T, test func(t *testing.T, fail func(*testenv.Process))) {
	t.Parallel()
	for name, fail := range map[string]func(*testenv.Process){"killed": (*testenv.Process).Kill, "hung": (*testenv.Process).Pause} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, fail)
		})
	}
}

func TestSentinelFailoverLosesNothing(t *testing.T) { onEachFailure(t, testSentinelFailover) }

func TestRedisClusterFailoverLosesNothing(t *testing.T) { onEachFailure(t, testRedisClusterFailover) }

func testSentinelFailover(t *testing.T, fail func(*testenv.Process)) {
	pki := testenv.NewPKI(t)
	set := testenv.StartSentinelSet(t, pki, documentedUser(t, "millrace"))
	rule := []any{"ACL", "SETUSER"}
	for _, word := range strings.Fields(documentedUser(t, "millrace-sentinel"))[1:] {
		rule = append(rule, word)
	}
	set.Sentinel.Do(rule...)
	s := startOnRedis(t, "rediss+sentinel://"+redisUser+set.Sentinel.Addr+"/main?"+pki.Query()+
		"&sentinel_username=millrace-sentinel&sentinel_password=s3cr3t%2F%40")
	l, clients := s.loadOn("millrace")
	l.advance(5)

	// The replica is cut off first, so the one that takes over lacks acknowledged commits.
	set.Replica.Do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong")
	set.Primary.Do("CLIENT", "KILL", "TYPE", "replica")
	l.advance(2)
	fail(set.Primary.Process)
	l.advance(5)
	l.stopAndVerify(clients...)
	require.Contains(t, s.a.Output()+s.b.Output(), "recovered Redis from the bucket")
	set.Primary.Kill()
	s.requireSound(set.Replica)
	require.Empty(t, set.Sentinel.Do("ACL", "LOG"))
}

func testRedisClusterFailover(t *testing.T, fail func(*testenv.Process)) {
	pki := testenv.NewPKI(t)
	shards := testenv.StartShards(t, pki, 3, 1, documentedUser(t, "millrace"))
	doomed, replica := shards.Primaries[0], shards.Replicas[0]
	s := startOnRedis(t, "rediss+cluster://"+redisUser+testenv.Addrs(shards.Primaries[:2]...)+"?"+pki.Query())
	hit, hitClients := s.loadOn(shards.NamespaceOn(0))
	spared, sparedClients := s.loadOn(shards.NamespaceOn(1))
	hit.advance(5)
	require.NotRegexp(t, "cmdstat_(eval|hmget)", replica.Do("INFO", "commandstats"), "reads go to primaries")

	replica.Do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong")
	doomed.Do("CLIENT", "KILL", "TYPE", "replica")
	hit.advance(2)
	fail(doomed.Process)
	hit.advance(5)
	spared.advance(5)
	hit.stopAndVerify(hitClients...)
	spared.stopAndVerify(sparedClients...)
	require.Contains(t, s.a.Output()+s.b.Output(), "recovered Redis from the bucket")
	doomed.Kill()
	s.requireSound(replica, shards.Primaries[1], shards.Primaries[2])
}

func TestTheDocumentedRedisRightsAreEnough(t *testing.T) {
	t.Parallel()
	node := testenv.StartNode(t, nil, documentedUser(t, "millrace"))
	s := startOnRedis(t, "redis://"+redisUser+node.Addr)
	l, clients := s.loadOn("millrace")
	testenv.WaitFor(t, "a compaction and a checkpoint", func() bool {
		stats := fmt.Sprint(node.Do("INFO", "commandstats"))
		return strings.Contains(stats, "cmdstat_zremrangebylex") && strings.Contains(stats, "cmdstat_hscan")
	})
	s.a.Do(t, http.MethodDelete, createStream(t, s.a.Client, "brief").path(), "").Require(t, http.StatusNoContent)
	node.Do("FLUSHALL")
	l.advance(5)
	l.stopAndVerify(clients...)
	s.requireSound(node)
}
