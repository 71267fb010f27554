package e2e

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// startFolded returns a cluster without upkeep whose stream "a" is in a checkpoint, and in three later commits.
func startFolded(t *testing.T) (c *testenv.Cluster, want []string) {
	c = testenv.StartCluster(t, 0, uploading("--ack", "journal", "--upkeep-interval", "0")...)
	f := c.AddFrontend("--sweep-grace", "100ms").Client // which is then how long replaced slots stay
	want = filled(t, f, "a", 34)
	first, keeper := objectsUnder(t, c, "millrace/journal/")[0], c.AddFrontend("--upkeep-interval", "50ms")
	testenv.WaitFor(t, "a checkpoint to replace the journal", func() bool { return !slices.Contains(c.Bucket.Keys(t), first) })
	keeper.Terminate()
	require.Zero(t, keeper.Wait())
	for i := range 3 {
		want = append(want, fmt.Sprint(i))
		stream("a").append(t, f, fmt.Sprint(i))
	}
	return c, want
}

// journalObjects picks one object of each kind. Those marked spare have a second copy, or are not needed to rebuild Redis.
func journalObjects(t *testing.T, c *testenv.Cluster) (picked map[string]string, spare []string) {
	entries, checkpoint := objectsUnder(t, c, "millrace/journal/"), objectsUnder(t, c, "millrace/checkpoints/")
	picked = map[string]string{"entry": entries[len(entries)-2], "manifest": checkpoint[0], "part": checkpoint[1], "deployment": "deployment"}
	for _, key := range objectsUnder(t, c, "millrace/histories/") {
		kind, _, _ := strings.Cut(key[len("millrace/histories/")+17:], "-")
		if picked[kind] == "" {
			picked[kind] = key
		}
	}
	return picked, []string{"deployment", "start", "claim", "fence"}
}

func lose(t *testing.T, store objects, key string) { store.Delete(t, key) }

func TestUpkeepMendsTheJournalFromAWholeRedis(t *testing.T) {
	t.Parallel()
	c, want := startFolded(t)
	manifests := func() []string {
		return slices.DeleteFunc(objectsUnder(t, c, "millrace/checkpoints/"), func(key string) bool { return !strings.HasSuffix(key, "-0") })
	}
	for _, harm := range []func(*testing.T, objects, string){lose, flipLastBit} {
		for _, kind := range []string{"entry", "newest", "manifest", "part", "start"} {
			for range 2 {
				want = append(want, "0")
				stream("a").append(t, c.Frontends[0].Client, "0")
			}
			picked, _ := journalObjects(t, c)
			picked["newest"] = slices.Max(objectsUnder(t, c, "millrace/journal/"))
			harm(t, c.Bucket, picked[kind])
			before, keeper := manifests(), c.AddFrontend("--upkeep-interval", "50ms")
			awaitTrouble(t, keeper, "journal_damaged", http.StatusOK, "a checkpoint takes its place")
			testenv.WaitFor(t, "a checkpoint after the harm to the "+kind, func() bool {
				now := manifests()
				return len(now) == 1 && !slices.Contains(before, now[0])
			})
			keeper.Terminate()
			require.Zero(t, keeper.Wait())
			require.NoError(t, c.Redis.Client().Del(t.Context(), defaultKeys+"upkeep").Err())
			require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "verify"), "; 0 damaged", kind)
		}
	}
	forgetRedis(t, c)
	require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
}

func TestAWholeIndexIsKeptThoughTheJournalHasAHole(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 2, noUpkeep...)
	want := filled(t, c.Frontends[0].Client, "a", 4)
	entries := objectsUnder(t, c, "millrace/journal/")
	c.Bucket.Delete(t, entries[len(entries)-2])
	require.NoError(t, c.Redis.Client().ConfigSet(t.Context(), "repl-diskless-sync-delay", "0").Err())
	host, port, _ := net.SplitHostPort(c.Redis.Addr)
	replica := testenv.StartRedis(t, "--replicaof", host, port)
	testenv.WaitFor(t, "the replica", func() bool { return replica.Client().Exists(t.Context(), defaultKeys+"meta").Val() == 1 })

	require.Equal(t, want, stream("a").readAll(t, c.Frontends[1].Client))
	awaitTrouble(t, c.Frontends[1], "journal_damaged", http.StatusOK, "lacks commits")
	forgetRedis(t, c)
	require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
}

func TestALossInBothRedisAndTheJournalIsNeverSilent(t *testing.T) {
	t.Parallel()
	c, want := startFolded(t)
	stopAll(c)
	picked, spare := journalObjects(t, c)
	for kind, key := range picked {
		for how, harm := range map[string]func(*testing.T, objects, string){"lost": lose, "damaged": flipLastBit} {
			t.Run(kind+" "+how, func(t *testing.T) {
				whole := c.Bucket.Get(t, key)
				harm(t, c.Bucket, key)
				defer c.Bucket.Put(t, key, whole)
				if kind == "deployment" { // whose second copy is in the holder
					again := testenv.StartCluster(t, 0, noUpkeep...)
					again.Redis, again.Bucket = c.Redis, c.Bucket
					require.Equal(t, want, stream("a").readAll(t, again.AddFrontend().Client))
					return
				}
				f := restored(t, c.Bucket, noUpkeep...).Frontends[0]
				if slices.Contains(spare, kind) {
					require.Equal(t, want, stream("a").readAll(t, f.Client))
					return
				}
				requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/a", ""))
				awaitTrouble(t, f, "unrecoverable", http.StatusOK, "millrace/(journal|checkpoints)/.*millrace repair")
			})
		}
	}
}

func TestOnlyTheNamespaceThatCannotBeRecoveredSuffers(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	first := c.Frontends[0].Client
	for _, name := range []string{"a-broken-one", "z-healthy-one"} {
		b, _ := makeBasin(t, first, first, name, `{"create_stream_on_append":true}`)
		b.do(t, http.MethodPost, "/v1/streams/s/records", oneRawRecord).Require(t, http.StatusOK)
	}
	forgetRedis(t, c)
	c.Bucket.Delete(t, objectsUnder(t, c, "a-broken-one/journal/")[0])

	f := c.AddFrontend(fastUpkeep...)
	require.Equal(t, []string{"a-broken-one", "millrace", "z-healthy-one"}, listedNames(t, f.Do(t, http.MethodGet, "/v1/basins", "")))
	requireRetryLater(t, inBasin{f.Client, "a-broken-one"}.do(t, http.MethodGet, "/v1/streams", ""))
	awaitTrouble(t, f, "unrecoverable", http.StatusOK, "a-broken-one/journal/")
	inBasin{f.Client, "z-healthy-one"}.do(t, http.MethodDelete, "/v1/streams/s", "").Require(t, http.StatusAccepted)
	testenv.WaitFor(t, "upkeep of the healthy one", func() bool { return len(objectsUnder(t, c, "z-healthy-one/segments/")) == 0 })
	require.Len(t, objectsUnder(t, c, "a-broken-one/segments/"), 1)
}

// plantOrphans stores objects that look like segments from an hour ago.
func plantOrphans(t *testing.T, store objects, dir string, from, to int) (keys []string) {
	for i := from; i < to; i++ {
		keys = append(keys, fmt.Sprintf("%smillrace/segments/%020x%012x", dir, i, time.Now().Add(-time.Hour).UnixMilli()))
		store.Put(t, keys[i-from], []byte("perhaps the only copy"))
	}
	return keys
}

func TestOrphansAreDeletedOnlyWhileTheyAreFew(t *testing.T) {
	onBothSites(t, func(t *testing.T, s site) {
		dir := "objects/"
		if s.cluster != nil {
			dir = ""
		}
		filled(t, s.Server(0).Client, "a", 1)
		few := plantOrphans(t, s.store, dir, 0, 2)
		awaitSwept(t, s.store, few)

		server := s.replace(t, noUpkeep...)
		many := plantOrphans(t, s.store, dir, 2, 22)
		server.Kill()
		server = s.replace(t, fastUpkeep...)
		awaitTrouble(t, server, "orphans", http.StatusOK, "20 of the namespace's")
		awaitUpkeep(t, server.Client, s.store)
		require.Subset(t, segments(t, s.store), many, "while released segments still go")
	}, "--upkeep-interval", "50ms", "--sweep-grace", "300ms")
}

func TestRefusedAppendsLeaveNoOrphans(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, uploading("--upkeep-interval", "50ms", "--sweep-grace", "1s", "--backend-timeout", "1s")...)
	f := c.AddProxiedFrontend()
	s := createStream(t, f.Client, "a")
	f.Do(t, http.MethodPost, s.path(), "0", asProducer("p", 0)...).Require(t, http.StatusOK)
	for range 20 {
		f.Do(t, http.MethodPost, s.path(), "0", asProducer("p", 0)...).Require(t, http.StatusNoContent)
	}
	testenv.WaitFor(t, "the repeats' segments to go", func() bool { return len(segments(t, c.Bucket)) == 1 })

	f.ToRedis.Refuse()
	var answers []<-chan testenv.Response
	testenv.WaitFor(t, "uploads that cannot be committed", func() bool {
		answers = append(answers, inBackground(t, f.Client, http.MethodPost, s.path(), "1", asJSON...))
		return len(segments(t, c.Bucket)) > 20
	})
	for _, answer := range answers {
		requireRetryLater(t, testenv.Receive(t, "an answer", answer))
	}
	f.ToRedis.Heal()
	testenv.WaitFor(t, "their segments to go", func() bool { return len(segments(t, c.Bucket)) == 1 })
	require.Equal(t, []string{"0"}, s.readAll(t, f.Client))
}
