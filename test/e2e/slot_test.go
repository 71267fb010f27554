package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const slotWrites = "/millrace/journal/"

func TestOnlySmallAppendsThatWaitForTheJournalTravelInline(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, record string
		flags        []string
		uploads      int
	}{
		{"small", "1", nil, 0},
		{"large", tooLargeForInline, nil, 4},
		{"past the buffer", jsonString(1000), []string{"--inline-buffer", "3000"}, 2},
		{"with --ack index", "1", []string{"--ack", "index"}, 4},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t, 2, append(c.flags, noUpkeep...)...)
			a, b := cluster.Frontends[0], cluster.Frontends[1]
			s, want := createStream(t, a.Client, "orders"), []string{c.record, c.record, c.record, c.record}
			for _, record := range want {
				s.append(t, a.Client, record)
			}
			require.Len(t, segments(t, cluster.Bucket), c.uploads)
			require.EqualValues(t, 4-c.uploads, inlineSegments(t, cluster))
			require.Equal(t, c.uploads < 4, scrape(t, a.Client).sum("millrace_inline_backlog_bytes") > 0)
			require.Equal(t, want, s.readAll(t, b.Client))

			a.Terminate()
			require.Zero(t, a.Wait())
			forgetRedis(t, cluster)
			require.Equal(t, want, s.readAll(t, cluster.AddFrontend(fastUpkeep...).Client))
			testenv.WaitFor(t, "Redis to be rid of the records", func() bool { return inlineSegments(t, cluster) == 0 })
		})
	}
}

func TestInlineRecordsDoNotFillASmallRedis(t *testing.T) {
	t.Parallel()
	const maxMemory, recordSize = 6 << 20, 30 << 10
	c := testenv.StartCluster(t, 0, noUpkeep...)
	c.Redis = testenv.StartRedis(t, "--maxmemory", fmt.Sprint(maxMemory), "--appendonly", "no")
	f := c.AddFrontend().Client
	s := createStream(t, f, "noise")
	for range 3 * maxMemory / 2 / recordSize {
		var noise strings.Builder
		for noise.Len() < recordSize {
			noise.WriteString(rand.Text())
		}
		s.append(t, f, `"`+noise.String()+`"`)
	}
	require.Positive(t, inlineSegments(t, c))
	require.NotEmpty(t, segments(t, c.Bucket))
}

func TestAnAnswerWaitsOnlyForItsOwnStream(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, "--ack", "class", "--upkeep-interval", "0", "--backend-timeout", "60s")
	c.Redis.AddReplica()
	a, b := c.AddProxiedFrontend(), c.AddProxiedFrontend()
	idle, waiting := filled(t, a.Client, "idle", 2), createStream(t, a.Client, "waiting")
	const tokens stream = "tokens"
	a.Do(t, http.MethodPut, tokens.path(), "", jsonWith("Stream-Storage-Class", "express")...).Require(t, http.StatusCreated)
	require.Empty(t, waiting.readAll(t, b.Client))

	held, alsoHeld := a.ToS3.HoldEvery(slotWrites), b.ToS3.HoldEvery(slotWrites)
	write := inBackground(t, a.Client, http.MethodPost, waiting.path(), "1", asJSON...)
	held.Wait()
	read := inBackground(t, b.Client, http.MethodGet, waiting.path(), "")
	alsoHeld.Wait() // the reader has taken the slot over
	follower := tokens.follow(t, b.Client)
	for i := range 3 {
		tokens.append(t, a.Client, fmt.Sprint(i))
		require.Equal(t, []string{fmt.Sprint(i)}, nextRecords(t, follower))
	}
	require.Equal(t, []string{"0", "1", "2"}, tokens.readAll(t, b.Client))
	require.Equal(t, idle, stream("idle").readAll(t, b.Client))
	require.Empty(t, write)
	require.Empty(t, read)

	alsoHeld.Release()
	testenv.Receive(t, "the append", write).Require(t, http.StatusNoContent)
	require.Equal(t, "[1]", testenv.Receive(t, "the read", read).Require(t, http.StatusOK).Body)
	held.Release()
}

func TestNoReadShowsWhatALossOfRedisUndoes(t *testing.T) {
	t.Parallel()
	for name, change := range map[string][]string{
		"an append": {http.MethodPost, "2"}, "a close": {http.MethodPost, "", "Stream-Closed", "true"}, "a delete": {http.MethodDelete, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, "--upkeep-interval", "0", "--backend-timeout", "60s")
			writer, reader := c.AddProxiedFrontend(), c.AddProxiedFrontend()
			want := filled(t, writer.Client, "a", 1)
			require.Equal(t, want, stream("a").readAll(t, reader.Client))

			slots := []*testenv.Trap{writer.ToS3.HoldEvery("-slot-"), reader.ToS3.HoldEvery("-slot-")}
			write := inBackground(t, writer.Client, change[0], "/v1/stream/a", change[1], jsonWith(change[2:]...)...)
			slots[0].Wait()
			read := inBackground(t, reader.Client, http.MethodGet, "/v1/stream/a", "")
			slots[1].Wait()
			// The frontends wait meanwhile, so that another makes the recovery.
			writer.Pause()
			reader.Pause()
			require.NoError(t, c.Redis.Client().Del(t.Context(), defaultKeys+"meta").Err())
			require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
			for i, f := range []*testenv.ProxiedFrontend{writer, reader} {
				slots[i].Release()
				f.Resume()
			}

			requireRetryLater(t, testenv.Receive(t, "the write", write))
			shown := testenv.Receive(t, "the read", read).Require(t, http.StatusOK)
			require.Equal(t, "["+want[0]+"]", shown.Body)
			require.Empty(t, shown.Header.Get("Stream-Closed"))
		})
	}
}

func TestAppendsAreRefusedCleanlyOnceTheBucketTakesNoSlot(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	f := c.AddProxiedFrontend()
	s := createStream(t, f.Client, "a")
	f.ToS3.Refuse()
	requireRetryLater(t, f.Do(t, http.MethodPost, s.path(), `"unknown"`, asJSON...))
	require.Contains(t, f.Do(t, http.MethodPost, s.path(), `"refused"`, asJSON...).Body, "nothing was written")
	f.ToS3.Heal()
	s.append(t, f.Client, `"after"`)
	require.Equal(t, []string{`"unknown"`, `"after"`}, s.readAll(t, f.Client))
}

func TestASessionDoesNotGoOnBehindABatchThatIsLost(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, "--upkeep-interval", "0", "--backend-timeout", "60s")
	f := c.AddProxiedFrontend()
	s := newAppendTarget(t, f.Client, "")
	session := f.WithHTTP2(t).OpenAppendSession(t, s.path())

	// The frontend's wait for the first batch stays in Redis, so that it learns of the loss only by the second.
	turn := f.ToRedis.HoldRequest(defaultKeys + "stamps")
	session.Send(testenv.AppendInput("lost"))
	turn.Wait()
	require.NoError(t, c.Redis.Client().Del(t.Context(), defaultKeys+"meta").Err())
	commits := scrape(t, f.Client).sum("millrace_commit_transactions")
	session.Send(testenv.AppendInput("behind it"))
	testenv.WaitFor(t, "the second commit", func() bool { return scrape(t, f.Client).sum("millrace_commit_transactions") > commits })
	turn.Release()

	requireSessionEnd(t, session, http.StatusServiceUnavailable, "unavailable")
	s.post(t, f.Client, `{"body":"after"}`).Require(t, http.StatusOK)
	require.Equal(t, []string{"after"}, s.bodies(t, f.Client))
}

func TestAStalledListingHoldsNoAppendUp(t *testing.T) {
	t.Parallel()
	f := testenv.StartCluster(t, 0, "--upkeep-interval", "0", "--sweep-grace", "1ms").AddProxiedFrontend()
	s := createStream(t, f.Client, "a")
	listing := f.ToS3.HoldRequest("millrace%2Fcheckpoints") // and never released
	s.append(t, f.Client, "1")
	listing.Wait()
}

func TestNoCursorIsSealedWithASecretThatIsNotJournaled(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	f := c.AddProxiedFrontend()
	events := newEventStream(t, f.Client)
	events.publish(t, f.Client, plainEvent)
	f.ToS3.Refuse()
	for range 2 { // the first commits a secret, and the second finds it in the cache
		requireRetryLater(t, events.get(t, f.Client, ""))
	}
}

func TestAReplacedPrimaryDoesNotTakeASweptSegmentForDamage(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, uploading("--ack", "class", "--upkeep-interval", "0", "--sweep-grace", "300ms")...)
	replica, reader := c.Redis.AddReplica(), c.AddProxiedFrontend("--backend-timeout", "60s")
	want := filled(t, c.AddFrontend().Client, "a", 2)
	c.Frontends[1].Kill()
	testenv.WaitFor(t, "the replica", func() bool { return replica.Client().ZCard(t.Context(), defaultKeys+"extents").Val() == 2 })
	download := reader.ToS3.HoldEvery("/millrace/segments/")
	read := inBackground(t, reader.Client, http.MethodGet, "/v1/stream/a", "")
	download.Wait()
	// Its regular look at the fence comes too late.
	reader.ToS3.HoldRequest("/millrace/histories/0000000000000002-fence")
	reader.Pause()

	require.NoError(t, replica.Client().Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	uploaded, keeper := segments(t, c.Bucket), c.AddFrontend("--redis-url", replica.URL, "--upkeep-interval", "50ms")
	awaitSwept(t, c.Bucket, uploaded)
	keeper.Kill()
	download.Release()
	reader.Resume()
	require.Equal(t, want, splitRecords(t, testenv.Receive(t, "the read", read).Require(t, http.StatusOK).Body))
}
