package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// newEntries returns the journal objects that do adds.
func newEntries(t *testing.T, c *testenv.Cluster, do func()) []string {
	before := objectsUnder(t, c, "millrace/journal/")
	do()
	return slices.DeleteFunc(objectsUnder(t, c, "millrace/journal/"), func(key string) bool { return slices.Contains(before, key) })
}

// recordsOf reads a stream through S2, which numbers each record, from a position on.
func recordsOf(t *testing.T, c testenv.Client, s stream, from int) (records []string) {
	t.Helper()
	type batch struct {
		Records []struct {
			SeqNum int `json:"seq_num"`
			Body   string
		}
	}
	for _, r := range bodyAs[batch](t, c.Do(t, http.MethodGet, fmt.Sprintf("/v1/streams/%s/records?seq_num=%d", s, from), ""), http.StatusOK).Records {
		records = append(records, fmt.Sprint(r.SeqNum, " ", r.Body))
	}
	return records
}

func awaitSalvaged(t *testing.T, c testenv.Client, records ...string) {
	t.Helper()
	testenv.WaitFor(t, "the records in lost+found", func() bool {
		found := c.Do(t, http.MethodGet, lostAndFound.path(), "").Body
		return !slices.ContainsFunc(records, func(r string) bool { return !strings.Contains(found, `"body":`+r) })
	})
}

func TestRepairGoesRoundAHole(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	before, run := c.Frontends[0].Client, commandsOnCluster(t, c.Redis, c.Bucket)
	require.Contains(t, run(0, "repair"), "nothing needs a repair")
	untouched := filled(t, before, "untouched", 2)
	filled(t, before, "middle", 1)
	filled(t, before, "end", 1)
	lost := newEntries(t, c, func() {
		stream("middle").append(t, before, `["m1","m2"]`)
		stream("end").append(t, before, `["e1","e2","e3"]`)
		createStream(t, before, "new").append(t, before, `"n0"`)
		createStream(t, before, "gone").append(t, before, `"g0"`)
	})
	stream("middle").append(t, before, `"m3"`)
	stream("new").append(t, before, `"n1"`)
	forgetRedis(t, c)
	flipLastBit(t, c.Bucket, lost[0])
	for _, key := range lost[1:] {
		c.Bucket.Delete(t, key)
	}
	f := c.AddFrontend(fastUpkeep...)
	requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/untouched", ""))
	uploaded := segments(t, c.Bucket)

	waitForStatus(t, f.Client, "/v2/keys", http.StatusOK) // _system is rebuilt, so no write of that is on its way
	f.Pause()                                             // so that all that changes is the command's doing
	objects, keys := c.Bucket.Keys(t), c.Redis.Client().Keys(t.Context(), "*{millrace}:[vle]*").Val()
	report := run(0, "repair")
	for _, line := range []string{`"middle": records 1 to 2 are lost`, `"end": records 1 to 3 are lost`, `"new": records 0 to 0 are lost`, `"gone": records 0 to 0`, lost[0], "--apply"} {
		require.Contains(t, report, line)
	}
	require.NotContains(t, report, "untouched")
	require.Equal(t, objects, c.Bucket.Keys(t))
	require.ElementsMatch(t, keys, c.Redis.Client().Keys(t.Context(), "*{millrace}:[vle]*").Val())
	f.Resume()

	require.Contains(t, run(0, "repair", "--apply"), "repaired 1 namespaces")
	waitForStatus(t, f.Client, "/v1/stream/untouched", http.StatusOK)
	require.Equal(t, untouched, stream("untouched").readAll(t, f.Client))
	for s, next := range map[stream]int{"untouched": 2, "middle": 4, "end": 4, "new": 2, "gone": 1} {
		require.Equal(t, next+1, s.append(t, f.Client, `"after"`), s)
	}
	require.Contains(t, f.Do(t, http.MethodGet, stream("middle").from(1), "").Require(t, http.StatusInternalServerError).Body, "goes on at 3")
	require.Equal(t, []string{`3 "m3"`, `4 "after"`}, recordsOf(t, f.Client, "middle", 3))
	awaitSalvaged(t, f.Client, `"m1"`, `"m2"`, `"e3"`, `"n0"`, `"g0"`)
	require.Contains(t, run(0, "verify"), "4 gaps from a repair; 0 damaged")
	require.Contains(t, run(0, "repair"), "nothing needs a repair")

	run(0, "repair", "--apply", "--skip-lost")
	require.Equal(t, []string{`0 "middle 0"`, `3 "m3"`, `4 "after"`}, recordsOf(t, f.Client, "middle", 0))
	require.Equal(t, `["end 0","after"]`, f.Do(t, http.MethodGet, stream("end").from(0), "").Body)

	awaitSwept(t, c.Bucket, plantOrphans(t, c.Bucket, "", 0, 1))
	stillThere := slices.DeleteFunc(segments(t, c.Bucket), func(key string) bool { return !slices.Contains(uploaded, key) })
	require.GreaterOrEqual(t, len(stillThere), 4, "the segments that had no place")
	require.Len(t, objectsUnder(t, c, "millrace/damaged/"), 1)
	forgetRedis(t, c)
	require.Equal(t, []string{`1 "n1"`, `2 "after"`}, recordsOf(t, c.AddFrontend().Client, "new", 0))
}

// Lost inline records leave no segment behind, so any stream may have had them.
func TestRepairGivesNoPositionTwiceWhenNothingTellsWhatWasLost(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"middle", "end"} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 1, noUpkeep...)
			before := c.Frontends[0].Client
			filled(t, before, "a", 1)
			createStream(t, before, "b")
			lost := newEntries(t, c, func() { stream("a").append(t, before, "[1,2,3]") })
			if place == "middle" {
				stream("b").append(t, before, "1")
			}
			forgetRedis(t, c)
			flipLastBit(t, c.Bucket, lost[0])
			require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), `"a": it may have lost records from 1 on`)

			f := c.AddFrontend().Client
			require.Equal(t, []string{`0 "a 0"`}, recordsOf(t, f, "a", 0))
			next := stream("a").append(t, f, `"after"`) - 1
			require.GreaterOrEqual(t, next, 4)
			require.Equal(t, []string{fmt.Sprint(next, ` "after"`)}, recordsOf(t, f, "a", 1))
			var read []string
			for at := 0; at <= next; {
				resp := f.Do(t, http.MethodGet, stream("a").from(at), "").Require(t, http.StatusOK)
				after, err := nextOffset(resp)
				require.NoError(t, err)
				require.Contains(t, []int{next, next + 1}, after, "one read passes the whole gap")
				read, at = append(read, splitRecords(t, resp.Body)...), after
			}
			require.Equal(t, []string{`"a 0"`, `"after"`}, read)
			page := eventStream("a").consume(t, f, "")
			require.Equal(t, []int{0, next}, append(page.seqs(), eventStream("a").consume(t, f, "cursor="+page.Pagination.Next).seqs()...))
		})
	}
}

func TestRepairTakesWhatAStaleRedisHas(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	c.Redis = testenv.StartRedis(t, "--appendonly", "no")
	before := c.AddFrontend().Client
	want := filled(t, before, "a", 3)
	hole := slices.Max(objectsUnder(t, c, "millrace/journal/"))
	require.NoError(t, c.Redis.Client().Save(t.Context()).Err())
	stream("a").append(t, before, "3")
	c.Bucket.Delete(t, hole)
	c.Redis.Restart()
	requireRetryLater(t, before.Do(t, http.MethodGet, "/v1/stream/a", ""))

	require.NotContains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), "are lost")
	waitForStatus(t, before, "/v1/stream/a", http.StatusOK)
	require.Equal(t, append(want, "3"), stream("a").readAll(t, before))
}

func TestRepairSavesTheRecordsOfALostJournalOrCheckpoint(t *testing.T) {
	t.Parallel()
	for name, prefixes := range map[string][]string{"checkpoint": {"millrace/checkpoints/"}, "all": {"millrace/checkpoints/", "millrace/journal/", "millrace/histories/"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, want := startFolded(t)
			forgetRedis(t, c)
			deleteUnder(t, c, prefixes...)
			f, uploaded := c.AddFrontend(fastUpkeep...), segments(t, c.Bucket)
			requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/a", ""))
			commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply")
			waitForStatus(t, f.Client, "/v1/streams/a", http.StatusOK)
			require.Greater(t, stream("a").append(t, f.Client, "9"), len(want))
			awaitSalvaged(t, f.Client, want[:34]...)
			awaitUpkeep(t, f.Client, c.Bucket)
			require.GreaterOrEqual(t, len(slices.DeleteFunc(segments(t, c.Bucket), func(key string) bool { return !slices.Contains(uploaded, key) })), 34)
		})
	}
}

func deleteUnder(t *testing.T, c *testenv.Cluster, prefixes ...string) {
	for _, prefix := range prefixes {
		for _, key := range objectsUnder(t, c, prefix) {
			c.Bucket.Delete(t, key)
		}
	}
}

func TestRepairPutsCompactedRecordsBackInTheirPlaces(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	var want []string
	for i, record := range filled(t, c.Frontends[0].Client, "a", 34) {
		want = append(want, fmt.Sprint(i, " ", record))
	}
	uploaded := segments(t, c.Bucket)
	c.AddFrontend(fastUpkeep...)
	awaitSwept(t, c.Bucket, uploaded)

	// The second loss takes all that the first repair wrote, and the record after it.
	given := len(want)
	for range 2 {
		forgetRedis(t, c)
		deleteUnder(t, c, "millrace/checkpoints/", "millrace/journal/", "millrace/histories/")
		require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), "put back in 1 streams")
		f, before := c.AddFrontend().Client, segments(t, c.Bucket)
		require.Equal(t, want, recordsOf(t, f, "a", 0))
		next := stream("a").append(t, f, `"after"`)
		require.Greater(t, next, given)
		given = next
		deleteUnder(t, c, slices.DeleteFunc(segments(t, c.Bucket), func(key string) bool { return slices.Contains(before, key) })...)
	}
}

// A segment is released when one of its streams goes, though a lost commit may have put another's records in it.
func TestRepairLooksIntoASegmentThatWasReleasedAfterTheHole(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading("--upkeep-interval", "0", "--flush-interval", "1s")...)
	before := c.Frontends[0].Client
	createStream(t, before, "stays")
	createStream(t, before, "goes")
	lost := newEntries(t, c, func() {
		first := inBackground(t, before, http.MethodPost, stream("goes").path(), "0", asJSON...)
		awaitSegments(t, c.Bucket) // so that the next two appends wait, and share a segment
		second := inBackground(t, before, http.MethodPost, stream("goes").path(), "1", asJSON...)
		stream("stays").append(t, before, `"`+strings.Repeat("x", 100)+`"`)
		testenv.Receive(t, "an answer", first).Require(t, http.StatusNoContent)
		testenv.Receive(t, "an answer", second).Require(t, http.StatusNoContent)
	})
	require.Len(t, segments(t, c.Bucket), 2)
	before.Do(t, http.MethodDelete, stream("goes").path(), "").Require(t, http.StatusNoContent)
	keeper := c.AddFrontend("--upkeep-interval", "50ms")
	testenv.WaitFor(t, "the release", func() bool {
		return c.Redis.Client().ZLexCount(t.Context(), defaultKeys+"listed", "[G", "(H").Val() > 0
	})
	keeper.Terminate()
	require.Zero(t, keeper.Wait())
	forgetRedis(t, c)
	deleteUnder(t, c, lost...)

	require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), `"stays": records 0 to 0 are lost`)
	f := c.AddFrontend(fastUpkeep...).Client
	require.Greater(t, stream("stays").append(t, f, "2"), 1)
	awaitSalvaged(t, f, `"xxx`)
}

func TestRepairLetsNoStreamExpireForALostRenewal(t *testing.T) {
	t.Parallel()
	const ttl = 5 * time.Second
	c := testenv.StartCluster(t, 1, noUpkeep...)
	before := c.Frontends[0].Client
	before.Do(t, http.MethodPut, "/v1/stream/dated", "", jsonWith("Stream-Expires-At", "2099-01-01T00:00:00Z")...).Require(t, http.StatusCreated)
	before.Do(t, http.MethodPut, "/v1/stream/idle", "1", jsonWith("Stream-TTL", fmt.Sprint(ttl.Seconds()))...).Require(t, http.StatusCreated)
	expired := time.Now().Add(ttl + 2*time.Second)
	lost := newEntries(t, c, func() { stream("dated").append(t, before, "1") })
	forgetRedis(t, c)
	flipLastBit(t, c.Bucket, lost[0])
	f := c.AddFrontend().Client
	testenv.WaitFor(t, "the deadline that is left", func() bool { return time.Now().After(expired) })

	require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), `such as "dated", have an expiry`)
	waitForStatus(t, f, "/v1/stream/idle", http.StatusOK)
}

func TestALossThatOnlyAFrontendKnowsOfOutlivesIt(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, noUpkeep...)
	witness := c.Frontends[0]
	filled(t, witness.Client, "a", 1)
	deleteUnder(t, c, newEntries(t, c, func() { stream("a").append(t, witness.Client, `"lost"`) })...)
	require.NoError(t, c.Redis.Client().Del(t.Context(), c.Redis.Client().Keys(t.Context(), defaultKeys+"*").Val()...).Err())
	requireRetryLater(t, witness.Do(t, http.MethodPost, "/v1/stream/a", "1", asJSON...))
	witness.Restart()
	requireRetryLater(t, witness.Do(t, http.MethodGet, "/v1/stream/a", ""))

	require.Contains(t, commandsOnCluster(t, c.Redis, c.Bucket)(0, "repair", "--apply"), `"a": it may have lost records from 1 on`)
	waitForStatus(t, witness.Client, "/v1/streams/a", http.StatusOK)
	require.Greater(t, stream("a").append(t, witness.Client, "2"), 2)
}
