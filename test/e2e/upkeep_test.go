package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

var (
	fastUpkeep = []string{"--upkeep-interval", "50ms", "--sweep-grace", "1s"}
	noUpkeep   = []string{"--upkeep-interval", "0"}
)

// uploading adds the flag that gives even a small append an object of its own, for a test that is about those.
func uploading(flags ...string) []string { return append(slices.Clip(flags), "--inline-buffer", "0") }

// site is a deployment together with its storage.
type site struct {
	testenv.Deployment
	store   objects
	cluster *testenv.Cluster // nil if embedded
}

func onBothSites(t *testing.T, test func(t *testing.T, s site), flags ...string) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		server := testenv.StartEmbedded(t, flags...)
		test(t, site{testenv.Deployment{server}, directory(server.DataDir), nil})
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := testenv.StartCluster(t, 2, flags...)
		test(t, site{cluster.Frontends, cluster.Bucket, cluster})
	})
}

// replace stops every server, and starts one with cold caches and other flags.
func (s site) replace(t *testing.T, flags ...string) *testenv.Server {
	for _, server := range s.Deployment {
		server.Kill()
	}
	if s.cluster != nil {
		return s.cluster.AddFrontend(flags...)
	}
	return testenv.StartEmbedded(t, append([]string{"--data-dir", s.Server(0).DataDir}, flags...)...)
}

func awaitSegments(t *testing.T, store objects) (keys []string) {
	t.Helper()
	testenv.WaitFor(t, "a segment in the store", func() bool {
		keys = segments(t, store)
		return len(keys) > 0
	})
	return keys
}

func awaitSwept(t *testing.T, store objects, keys []string) {
	t.Helper()
	require.NotEmpty(t, keys)
	testenv.WaitFor(t, "segments to be swept", func() bool {
		return !slices.ContainsFunc(segments(t, store), func(key string) bool { return slices.Contains(keys, key) })
	})
}

func TestUpkeepLeavesDamageAtItsPlaceInEveryAPI(t *testing.T) {
	onBothSites(t, func(t *testing.T, s site) {
		c, spoiled, ids := s.Server(0).Client, map[string]string{}, map[string]string{}
		for name := range damages {
			c.Do(t, http.MethodPost, "/v2/streams", fmt.Sprintf(`{"name":%q}`, name)).Require(t, http.StatusCreated)
			for seq := range 5 {
				before := segments(t, s.store)
				id := eventStream(name).publish(t, c, plainEvent)[0].ID
				if seq == 2 {
					spoiled[name], ids[name] = slices.DeleteFunc(segments(t, s.store), func(key string) bool { return slices.Contains(before, key) })[0], id
				}
			}
		}
		other := createStream(t, c, "other")
		other.append(t, c, "1")
		other.append(t, c, "2")
		sound, intact := segments(t, s.store), map[string][]byte{}
		for name, key := range spoiled {
			sound, intact[key] = slices.DeleteFunc(sound, func(k string) bool { return k == key }), s.store.Get(t, key)
			damages[name](t, s.store, key)
		}
		server := s.replace(t, fastUpkeep...)
		awaitSwept(t, s.store, sound)

		c = server.Client
		for name, key := range spoiled {
			require.Equal(t, name != "missing", slices.Contains(segments(t, s.store), key), "a damaged input stays")
			require.Contains(t, server.Output(), path.Base(key))
			for _, route := range []string{stream(name).from(2), eventStream(name).events() + "?start_sequence=2", appendTarget(name).path() + "?seq_num=2"} {
				require.Contains(t, c.Do(t, http.MethodGet, route, "").Require(t, http.StatusInternalServerError).Body, path.Base(key))
			}
			requireIntakeError(t, c.Do(t, http.MethodGet, "/v1/events/"+ids[name], ""), http.StatusInternalServerError, "internal_error")
			require.Equal(t, []int{0}, eventStream(name).consume(t, c, "limit=1").seqs())
			require.Equal(t, []int{3, 4}, eventStream(name).consume(t, c, "start_sequence=3").seqs())
		}
		app := appOf(t, c)
		for id := range app.present(t) {
			// A query's status may be sent before it meets the damage.
			body := app.Do(t, http.MethodPost, actyxEvents+"/query", readRequest("FROM allEvents", bound("upper", id, 4))).Body
			require.Regexp(t, `cannot read record 2 .*/segments/`, body)
			require.NotRegexp(t, `"offset":[234]`, body)
		}
		other.append(t, c, "3")
		require.Equal(t, []string{"1", "2", "3"}, other.readAll(t, c))

		for key, data := range intact {
			s.store.Put(t, key, data)
		}
		for name := range spoiled {
			require.Equal(t, seqsBetween(0, 5), eventStream(name).consume(t, c, "").seqs(), "putting the object back mends the stream")
		}
	}, uploading(noUpkeep...)...)
}

func TestAFrontendPausedPastTheGraceAcknowledgesNoSweptSegment(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, uploading(fastUpkeep...)...)
	other, paused := cluster.Frontends[0].Client, cluster.AddProxiedFrontend(append(noUpkeep, "--backend-timeout", "60s")...)
	s := createStream(t, paused.Client, "paused")

	upload := paused.ToS3.HoldReply("/segments/")
	answer := inBackground(t, paused.Client, http.MethodPost, s.path(), `"late"`, asJSON...)
	upload.Wait()
	paused.Pause()
	upload.Release()
	require.Equal(t, 1, s.append(t, other, `"prompt"`))
	testenv.WaitFor(t, "the upload to be swept", func() bool { return len(segments(t, cluster.Bucket)) == 1 })
	paused.Resume()

	testenv.Receive(t, "the append", answer).Require(t, http.StatusNoContent)
	require.Equal(t, []string{`"prompt"`, `"late"`}, s.readAll(t, cluster.AddFrontend().Client))
}

func TestReadersAndForksAreUnharmedByUpkeepUnderThem(t *testing.T) {
	onBothSites(t, func(t *testing.T, s site) {
		a, b := s.Server(0).Client, s.Server(1).Client
		source := createStream(t, a, "source")
		follower, want := source.follow(t, b), []string{}
		for i := range 40 {
			want = append(want, fmt.Sprintf(`"%d%s"`, i, strings.Repeat("x", 200_000)))
			source.append(t, a, want[i])
		}
		fork := func(name, of stream, at int) stream {
			b.Do(t, http.MethodPut, name.path(), "", "Stream-Forked-From", of.path(), "Stream-Fork-Offset", offset(at)).Require(t, http.StatusCreated)
			return name
		}
		child := fork("child", source, 7)
		child.append(t, a, `"own"`)
		grandchild, inherited := fork("grandchild", child, 8), append(want[:7:7], `"own"`)

		// The follower has read nothing so far, so it is far behind when its segments go.
		testenv.WaitFor(t, "the small segments to be replaced", func() bool {
			require.Equal(t, inherited, grandchild.readAll(t, b))
			return len(segments(t, s.store)) < 10
		})
		var got []string
		for len(got) < len(want) {
			got = append(got, nextRecords(t, follower)...)
		}
		require.True(t, slices.Equal(want, got))

		// A segment with only what no fork inherits shows when the deletions have been acted on.
		before := segments(t, s.store)
		source.append(t, a, jsonString(5*mib))
		unshared := slices.DeleteFunc(segments(t, s.store), func(key string) bool { return slices.Contains(before, key) })
		for _, gone := range []stream{source, child} {
			a.Do(t, http.MethodDelete, gone.path(), "").Require(t, http.StatusNoContent)
		}
		testenv.WaitFor(t, "what no fork inherits to be freed", func() bool {
			require.Equal(t, inherited, grandchild.readAll(t, b))
			left := segments(t, s.store)
			return slices.ContainsFunc(unshared, func(key string) bool { return !slices.Contains(left, key) })
		})
		require.Equal(t, inherited, grandchild.readAll(t, s.replace(t).Client))
	}, append(fastUpkeep, "--cache-size", "1MiB")...)
}

func TestNothingRemainsOnceEverythingIsDeleted(t *testing.T) {
	onBothSites(t, func(t *testing.T, s site) {
		a, b := s.Server(0).Client, s.Server(1).Client
		events := newGroupStream(t, s.Deployment, 2)
		events.do(http.MethodPut, "/schemas/t.a", `{}`)
		events.do(http.MethodPatch, "", `{"partitions":3}`).Require(t, http.StatusOK)
		events.publish(10, 3)
		events.member("m", 0).poll("")
		submittedID(t, submitEvent(t, a, intakeEvent("k")))
		appOf(t, b).publish(t, "tag", "1")
		source := createStream(t, a, "source")
		a.Do(t, http.MethodPost, source.path(), "1", append(asProducer("p", 0), "Stream-Seq", "1")...).Require(t, http.StatusOK)
		b.Do(t, http.MethodPut, stream("fork").path(), "", "Stream-Forked-From", source.path()).Require(t, http.StatusCreated)
		basin, _ := makeBasin(t, a, b, "short-lived", `{"create_stream_on_append":true}`)
		basin.do(t, http.MethodPost, "/v1/streams/s/records", oneRawRecord).Require(t, http.StatusOK)
		// No request touches these two again.
		a.Do(t, http.MethodPut, stream("ttl").path(), "x", "Stream-TTL", "1").Require(t, http.StatusCreated)
		newAppendTarget(t, a, `"retention_policy":{"age":1},"delete_on_empty":{"min_age_secs":2}`).post(t, a, `{"body":"x"}`).Require(t, http.StatusOK)

		for _, route := range []string{events.path, source.path(), "/v2/streams/fork", "/v2/streams/intake", "/v2/streams/tagged"} {
			b.Do(t, http.MethodDelete, route, "").Require(t, http.StatusNoContent)
		}
		a.Do(t, http.MethodDelete, "/v1/basins/short-lived", "").Require(t, http.StatusAccepted)
		testenv.WaitFor(t, "every segment to go", func() bool { return len(segments(t, s.store)) == 0 })
		testenv.WaitFor(t, "every stream to go", func() bool { return len(listedNames(t, b.Do(t, http.MethodGet, "/v1/streams", ""))) == 0 })
		if s.cluster == nil {
			return
		}
		redis := s.cluster.Redis.Client()
		for _, namespace := range []string{"millrace", "short-lived"} {
			prefix := "millrace:{" + namespace + "}:"
			testenv.WaitFor(t, "only the namespace's own keys to be left", func() bool {
				keys, err := redis.HKeys(t.Context(), prefix+"values").Result()
				require.NoError(t, err)
				return slices.Equal([]string{"b", "h", "u"}, slices.Sorted(slices.Values(keys)))
			})
			left, err := redis.Exists(t.Context(), prefix+"listed", prefix+"extents").Result()
			require.NoError(t, err)
			require.Zero(t, left)
		}
		testenv.WaitFor(t, "the deleted namespace to be forgotten", func() bool {
			return !redis.HExists(t.Context(), "millrace:{_system}:values", "Nshort-lived").Val()
		})
		require.Len(t, objectsUnder(t, s.cluster, "short-lived/journal/"), 1, "only the commit that forgets it")
		require.Len(t, objectsUnder(t, s.cluster, "short-lived/checkpoints/"), 2, "one manifest and its part")
	}, fastUpkeep...)
}

func TestSegmentsWithoutTheirIndexFileStopTheStart(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	s := createStream(t, server.Client, "kept")
	s.append(t, server.Client, "1")
	server.Kill()
	home, away := filepath.Join(server.DataDir, "index.db"), filepath.Join(t.TempDir(), "index.db")
	require.NoError(t, os.Rename(home, away))
	requireNoStart(t, "index.db is missing", nil, "--data-dir", server.DataDir)
	require.NoError(t, os.Rename(away, home))
	server.Restart()
	require.Equal(t, []string{"1"}, s.readAll(t, server.Client))
}
