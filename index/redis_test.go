package index

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// openRedis returns once the index is subscribed to notices.
func openRedis(t *testing.T, url string) *Redis {
	t.Helper()
	r, err := OpenRedis(t.Context(), url, testenv.Patience)
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	require.Zero(t, testenv.Receive(t, "the subscription", r.Notices()))
	return r
}

// openProxied makes one commit, so that Redis has the script before a test sets a trap.
func openProxied(t *testing.T) (space, *testenv.Proxy) {
	proxy := testenv.NewProxy(t, testenv.StartRedis(t).Addr)
	s := space{t, openRedis(t, "redis://"+proxy.Addr), "ns"}
	s.commit()
	return s, proxy
}

func marked(locator string) Op { return Append(1, Run{Count: 1, Locator: []byte(locator)}) }

func TestACommitWhoseReplyIsLostAppliesOnce(t *testing.T) {
	s, proxy := openProxied(t)
	trap := proxy.DropReply("marker")
	result := s.commit(Txn{Guards: []Guard{TailIs(1, 0)}, Ops: []Op{marked("marker")}}, Txn{Ops: []Op{marked("unguarded")}})
	trap.Wait()

	require.Equal(t, Result{Commit: 1, Outcomes: []Outcome{{Status: Applied}, {Status: Applied, Position: Position{First: 1, Lamport: 1}}}}, result)
	require.EqualValues(t, 2, s.log(1).Next)
}

func TestAGivenUpCommitCannotFollowTheNext(t *testing.T) {
	s, proxy := openProxied(t)
	request, reply := proxy.HoldRequest("given up"), proxy.HoldReply("given up")
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	_, err := s.index.Commit(ctx, s.name, []Txn{{Ops: []Op{marked("given up")}}})
	require.Error(t, err)
	request.Wait()

	s.do(marked("next"))
	request.Release()
	require.Contains(t, string(reply.Wait()), "OVERTAKEN")
	require.Equal(t, []Extent{{Run: Run{Count: 1, Locator: []byte("next")}}}, s.extents(ExtentRange{Log: 1, Limit: 9}))
}

func TestACommitWaitsForItsTurnOnlyWhileItsContextLasts(t *testing.T) {
	s, proxy := openProxied(t)
	held, done := proxy.HoldRequest("slow"), make(chan error)
	go func() {
		_, err := s.index.Commit(t.Context(), s.name, []Txn{{Ops: []Op{marked("slow")}}})
		done <- err
	}()
	held.Wait()

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := s.index.Commit(ctx, s.name, []Txn{{Ops: []Op{marked("impatient")}}})
	require.ErrorIs(t, err, context.Canceled)
	require.Zero(t, s.log(1).Next)
	held.Release()
	require.NoError(t, testenv.Receive(t, "the slow commit", done))
}

func TestCommitsSurviveAFlushedScriptCache(t *testing.T) {
	server := testenv.StartRedis(t)
	s := space{t, openRedis(t, server.URL), "ns"}
	s.do(Append(1, records(1)))
	require.NoError(t, server.Client().ScriptFlush(t.Context()).Err())
	require.EqualValues(t, 1, s.do(Append(1, records(1))).First)
}

func TestAKilledRedisKeepsCommitsAndWarnsOfLostNotices(t *testing.T) {
	server := testenv.StartRedis(t)
	s := space{t, openRedis(t, server.URL), "ns"}
	writeSample(s)
	for range 3 {
		s.notice()
	}
	server.Restart()
	require.Zero(t, testenv.Receive(t, "the new subscription", s.index.Notices()))
	requireSample(s)
	require.EqualValues(t, 4, s.notice().Commit)
}

func TestFrontendsShareStateAndNoticesWithinADatabase(t *testing.T) {
	server := testenv.StartRedis(t)
	a, b := space{t, openRedis(t, server.URL), "ns"}, space{t, openRedis(t, server.URL), "ns"}
	elsewhere := space{t, openRedis(t, server.URL+"/1"), "ns"}

	elsewhere.do(Append(9, records(1)))
	a.do(Append(1, records(1)))
	require.Equal(t, Notice{Namespace: "ns", Commit: 1, Logs: []uint64{1}}, b.notice())
	require.EqualValues(t, 1, b.do(Append(1, records(1))).First)
	require.Zero(t, a.log(9))
}

func TestAUserWhoMayNotPublishStillCommits(t *testing.T) {
	server := testenv.StartRedis(t)
	require.NoError(t, server.Client().Do(t.Context(), "ACL", "SETUSER", "mute", "on", ">secret", "~*", "+@all", "resetchannels").Err())
	r, err := OpenRedis(t.Context(), "redis://mute:secret@"+server.Addr, testenv.Patience)
	require.NoError(t, err)
	defer r.Close()
	require.EqualValues(t, 1, space{t, r, "ns"}.commit(Txn{Ops: []Op{put("k", "x")}}).Commit)
}

func TestAFullRedisRefusesWholeCommitsAndStillReads(t *testing.T) {
	server := testenv.StartRedis(t)
	s, admin := space{t, openRedis(t, server.URL), "ns"}, server.Client()
	writeSample(s)
	before := s.read(everything())

	require.NoError(t, admin.ConfigSet(t.Context(), "maxmemory", "1").Err())
	// Redis allows deletes when it is full, and then lets the rest of the script through.
	require.Equal(t, Full, s.commit(Txn{Ops: []Op{Delete("Ab"), DropExtents(1, 0, MaxSeq), Append(1, records(1))}}).Outcomes[0].Status)
	require.Equal(t, before, s.read(everything()))
	require.Equal(t, before, space{t, openRedis(t, server.URL), "ns"}.read(everything()), "a new frontend starts")

	require.NoError(t, admin.ConfigSet(t.Context(), "maxmemory", "0").Err())
	requireSample(s)
}

func TestAReadWithoutMultiIsRefusedIfACommitSplitsIt(t *testing.T) {
	server := testenv.StartRedis(t)
	proxy := testenv.NewProxy(t, server.Addr)
	reader, writer := openRedis(t, "redis://"+proxy.Addr), space{t, openRedis(t, server.URL), "ns"}
	admin := server.Client()
	require.NoError(t, admin.ConfigResetStat(t.Context()).Err())

	// The long key puts the end of the request in a later packet than its first command.
	q := Query{Keys: []string{strings.Repeat("k", 200_000), "the end"}}
	held, done := proxy.HoldRequest("the end"), make(chan error)
	go func() {
		_, err := reader.readBetweenCommits(t.Context(), reader.keys("ns"), Fence{}, q)
		done <- err
	}()
	held.Wait()
	testenv.WaitFor(t, "the read to begin", func() bool {
		return strings.Contains(admin.Info(t.Context(), "commandstats").Val(), "cmdstat_hmget")
	})
	writer.do(put("k", "x"))
	held.Release()
	require.ErrorContains(t, testenv.Receive(t, "the read", done), "middle of a read")
}

func TestTheCommitThatFillsRedisIsWhole(t *testing.T) {
	s := space{t, openRedis(t, testenv.StartRedis(t, "--maxmemory", "4mb").URL), "ns"}
	var commits uint64
	for value := strings.Repeat("x", 100_000); s.commit(Txn{Ops: []Op{put(fmt.Sprint("K", commits), value), Append(1, records(1))}}).Outcomes[0].Status != Full; commits++ {
		require.Less(t, commits, uint64(100), "commits of 100 KB in 4 MB")
	}
	require.Positive(t, commits)
	require.Equal(t, commits, s.read(Query{}).Commit)
	require.Equal(t, commits, s.log(1).Next)
	require.Len(t, s.scan(Scan{Prefix: "K", Limit: 999}), int(commits))
	require.Len(t, s.ends(ExtentRange{Log: 1, Limit: 999}), int(commits))
}

func TestOpenRedisNamesTheCause(t *testing.T) {
	withVersion := func(version any) string {
		server := testenv.StartRedis(t)
		require.NoError(t, server.Client().Set(t.Context(), versionKey, version, 0).Err())
		return server.URL
	}
	locked := testenv.StartRedis(t, "--requirepass", "right").Addr
	for url, cause := range map[string]string{
		testenv.StartRedis(t, "--maxmemory-policy", "volatile-lru").URL: "maxmemory-policy is volatile-lru",

		withVersion(Version + 1):              "newer format: index version 3",
		withVersion("one"):                    "malformed index version",
		"redis://:hunter2@" + locked:          "WRONGPASS",
		"redis://" + locked:                   "NOAUTH",
		"http://:hunter2@" + locked:           "not of the form",
		"redis://:hunter2@" + locked + "oops": "not of the form",
	} {
		_, err := OpenRedis(t.Context(), url, testenv.Patience)
		require.ErrorContains(t, err, cause)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestOpenRedisGivesUpOnAClosedPort(t *testing.T) {
	addr := testenv.ReserveAddr(t)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := OpenRedis(ctx, "redis://"+addr, testenv.Patience)
	require.ErrorContains(t, err, "cannot use Redis at "+addr)
}
