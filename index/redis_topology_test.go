package index

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func requireRefused(t *testing.T, url, cause string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	_, err := OpenRedis(ctx, url, testenv.Patience)
	require.ErrorContains(t, err, cause)
	require.NotContains(t, err.Error(), "hunter2")
}

func requireSyncs(t *testing.T, r *Redis, want bool) {
	t.Helper()
	syncs, err := r.SyncsEveryWrite(t.Context())
	require.NoError(t, err)
	require.Equal(t, want, syncs)
}

func TestTLSTrustsOnlyTheGivenAuthority(t *testing.T) {
	t.Parallel()
	pki := testenv.NewPKI(t)
	base := "rediss://" + testenv.StartNode(t, pki).Addr + "?"
	for _, name := range []string{"", "&tls_server_name=redis.test"} {
		space{t, openRedis(t, base+pki.Query()+name), "ns"}.do(put("k", "x"))
	}
	requireRefused(t, base, "unknown authority")
	requireRefused(t, base+testenv.NewPKI(t).Query(), "unknown authority")
	requireRefused(t, base+pki.Query()+"&tls_server_name=other.test", "not other.test")
	requireRefused(t, base+"tls_ca="+pki.Key, "no PEM certificate")
	requireRefused(t, base+"tls_ca="+pki.CA+".absent", "no such file")
}

func TestSentinelLeadsToThePrimary(t *testing.T) {
	t.Parallel()
	set := testenv.StartSentinelSet(t, nil, "appendonly yes", "appendfsync always")
	base := "redis+sentinel://" + testenv.ReserveAddr(t) + "," + set.Sentinel.Addr // the first is down
	r := openRedis(t, base+"/main/2")
	s := space{t, r, "ns"}
	s.do(Append(1, records(1)))
	require.EqualValues(t, 1, s.notice().Commit)
	require.Contains(t, set.Primary.Do("INFO", "keyspace"), "db2:")

	requireRefused(t, base+"/other", "no primary of that name")
	requireRefused(t, "redis://"+set.Sentinel.Addr, "redis[s]+sentinel://")
	set.Replica.Kill()
	set.Primary.WaitUntil("connected_slaves:0", "INFO", "replication")
	requireSyncs(t, r, false)
	set.Sentinel.Do("ACL", "SETUSER", "default", ">right")
	requireRefused(t, "redis+sentinel://"+set.Sentinel.Addr+"/main?sentinel_password=hunter2", "WRONGPASS")
}

func TestEveryPrimaryOfAClusterCounts(t *testing.T) {
	t.Parallel()
	shards := testenv.StartShards(t, nil, 3, 0, "appendonly yes", "appendfsync always", "cluster-require-full-coverage no", "cluster-node-timeout 60000")
	url := "redis+cluster://" + shards.Primaries[0].Addr
	r, other := openRedis(t, url), openRedis(t, url)
	requireSyncs(t, r, true)
	requireRefused(t, "redis://"+shards.Primaries[0].Addr, "redis[s]+cluster://")
	requireRefused(t, "redis+cluster://"+testenv.StartRedis(t).Addr, "cluster support disabled")
	requireRefused(t, "redis+cluster://user:hunter2@"+shards.Primaries[0].Addr, "WRONGPASS")

	for i, node := range shards.Primaries {
		s := space{t, r, shards.NamespaceOn(i)}
		testenv.WaitFor(t, "the new cluster's nodes to pass notices on", func() bool {
			node.Do("PUBLISH", other.channel, append(make([]byte, 8), noticeBody(node.Addr, nil)...))
			return len(other.notices) > 0 && (<-other.notices).Namespace == node.Addr
		})
		s.do(Append(1, records(1)))
		require.NotEmpty(t, node.Do("KEYS", "*{"+s.name+"}*"))
		s.index = other
		require.EqualValues(t, 1, s.notice().Commit)
		require.EqualValues(t, 1, s.log(1).Next)

		node.Do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "appendfsync", "no")
		requireRefused(t, url, "allkeys-lru")
		requireSyncs(t, r, false)
		node.Do("CONFIG", "SET", "maxmemory-policy", "noeviction", "appendfsync", "always")
	}
	require.NoError(t, r.Ping(t.Context()))
	shards.Primaries[2].Kill()
	require.ErrorContains(t, r.Ping(t.Context()), shards.Primaries[2].Addr)
	requireSyncs(t, r, false)
	space{t, r, shards.NamespaceOn(1)}.do(put("k", "the other shards go on"))
}

func TestANamespaceIsFollowedToAnotherShard(t *testing.T) {
	t.Parallel()
	shards := testenv.StartShards(t, nil, 2, 0, "cluster-node-timeout 60000")
	from, to := shards.Primaries[0], shards.Primaries[1]
	url, name := "redis+cluster://"+from.Addr, shards.NamespaceOn(0)
	s, slot := space{t, openRedis(t, url), name}, shards.Slot(name)
	s.do(Append(1, records(1)), put("K", "x"))

	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.ID())
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.ID())
	host, port, _ := strings.Cut(to.Addr, ":")
	from.Do(append([]any{"MIGRATE", host, port, "", 0, 60000, "KEYS"}, from.Do("CLUSTER", "GETKEYSINSLOT", slot, 99).([]any)...)...)
	require.EqualValues(t, 1, s.do(Append(1, records(1))).First)
	require.EqualValues(t, 2, s.log(1).Next)
	require.Contains(t, from.Do("INFO", "errorstats"), "errorstat_ASK")

	for _, node := range []*testenv.Node{to, from} {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.ID())
	}
	require.EqualValues(t, 2, s.do(Append(1, records(1))).First)
	require.EqualValues(t, 3, s.log(1).Next)
}

// A commit that ran, and whose copy then meets a stale fence, must not pass for one that changed nothing.
func TestAClusterClientResendsNoScriptByItself(t *testing.T) {
	t.Parallel()
	node := testenv.StartShards(t, nil, 1, 0).Primaries[0]
	proxy := testenv.NewProxy(t, node.Addr)
	host, port, _ := strings.Cut(proxy.Addr, ":")
	node.Do("CONFIG", "SET", "cluster-announce-ip", host, "cluster-announce-port", port)
	r := openRedis(t, "redis+cluster://"+proxy.Addr)
	lease, err := r.Recover(t.Context(), "ns", 0, testenv.Patience)
	require.NoError(t, err)

	proxy.DropReply("once")
	require.Error(t, lease.Load(t.Context(), []Write{{WritePut, []byte("k"), []byte("once")}}))
	require.NoError(t, lease.Open(t.Context(), 1, 0, nil))

	s := space{t, r, "ns"}
	s.commit() // Redis now has the script
	reply, done := proxy.HoldReply("marker"), make(chan error)
	go func() {
		_, _, err := r.CommitIn(t.Context(), "ns", Fence{History: 1}, []Txn{{Ops: []Op{marked("marker")}}})
		done <- err
	}()
	reply.Wait()
	node.Do("HSET", r.keys("ns").meta, "history", 2)
	reply.Drop()
	err = testenv.Receive(t, "the commit", done)
	require.ErrorContains(t, err, "unanswered")
	require.NotErrorIs(t, err, ErrStale)
	require.EqualValues(t, 1, s.log(1).Next)
}
