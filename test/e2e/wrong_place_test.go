package e2e

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestARedisAddressThatLeadsElsewhereGets503UntilItIsBack(t *testing.T) {
	t.Parallel()
	for name, cause := range map[string]string{"another deployment": "belongs to another bucket", "a copy of this one": "copy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, fastUpkeep...)
			f, other := c.AddProxiedFrontend(), testenv.StartCluster(t, 0)
			want := filled(t, f.Client, "mine", 1)
			if name == "another deployment" {
				other.AddFrontend()
			} else {
				// Both go on to a history of the same number.
				f.Kill()
				other = restored(t, c.Bucket)
				c.Redis.Restart()
				f.Restart()
				stream("mine").readAll(t, f.Client)
			}
			theirs, before := filled(t, other.Frontends[0].Client, "theirs", 40), segments(t, c.Bucket)

			f.ToRedis.Retarget(other.Redis.Addr)
			requireRetryLater(t, f.Do(t, http.MethodGet, "/v2/streams", ""))
			requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/theirs", ""))
			requireRetryLater(t, f.Do(t, http.MethodPost, "/v1/stream/mine", "9", asJSON...))
			awaitTrouble(t, f.Server, "foreign_storage", http.StatusServiceUnavailable, cause)
			require.Subset(t, segments(t, c.Bucket), before)

			f.ToRedis.Retarget(c.Redis.Addr)
			waitForStatus(t, f.Client, "/v1/stream/mine", http.StatusOK)
			waitForStatus(t, f.Client, "/readyz", http.StatusOK)
			awaitUpkeep(t, f.Client, c.Bucket)
			require.Equal(t, want, stream("mine").readAll(t, c.AddFrontend().Client))
			require.Equal(t, theirs, stream("theirs").readAll(t, other.Frontends[0].Client))
			require.NotContains(t, other.Frontends[0].Output(), "level=ERROR")
		})
	}
}

func TestAnEndpointThatLeadsToAnotherBucketGets503UntilItIsBack(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, fastUpkeep...)
	f := c.AddProxiedFrontend()
	want := filled(t, f.Client, "mine", 3)
	// The other store has no object, which is also how a bucket that was emptied looks.
	other := c.Bucket.Behind(t, func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method == http.MethodGet && r.URL.Query().Get("list-type") == "" {
			testenv.RefuseS3(w, http.StatusNotFound, "NoSuchKey")
		} else {
			store.ServeHTTP(w, r)
		}
	})
	f.ToS3.Retarget(other.Addr())
	awaitTrouble(t, f.Server, "foreign_storage", http.StatusServiceUnavailable, "belongs to another bucket")
	requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/mine", ""))

	f.ToS3.Retarget(c.Bucket.Addr())
	waitForStatus(t, f.Client, "/v1/stream/mine", http.StatusOK)
	require.Equal(t, want, stream("mine").readAll(t, f.Client))
}

func TestASecondDeploymentIsRefusedWhileTheFirstLives(t *testing.T) {
	t.Parallel()
	first := testenv.StartCluster(t, 1, "--default-storage-class", "express")
	a := first.Frontends[0]
	l := newLoad(t, a.Client, 2)
	l.pause = loadPause
	l.addWriters(4, a.Client)
	l.advance(2)

	second := testenv.StartCluster(t, 0, fastUpkeep...)
	second.Bucket = first.Bucket
	b := second.AddFrontend()
	requireRetryLater(t, b.Do(t, http.MethodGet, l.streams[0].path(), ""))
	awaitTrouble(t, b, "rival_index", http.StatusServiceUnavailable, "another deployment is using this bucket")
	awaitTrouble(t, a, "rival_index", http.StatusOK, "another deployment is trying")
	l.advance(2)
	l.stopAndVerify(a.Client)
	require.Zero(t, l.count(failed))

	// Now it is a true restore.
	a.Terminate()
	require.Zero(t, a.Wait())
	waitForStatus(t, b.Client, "/readyz", http.StatusOK)
	l.stopAndVerify(b.Client)
}

func TestAReplicaThatIsPromotedEarlyLosesNothing(t *testing.T) {
	t.Parallel()
	for _, class := range []string{"standard", "express"} {
		t.Run(class, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, "--default-storage-class", class)
			require.NoError(t, c.Redis.Client().ConfigSet(t.Context(), "repl-diskless-sync-delay", "0").Err())
			f := c.AddProxiedFrontend()
			want := filled(t, f.Client, "a", 1)
			host, port, _ := net.SplitHostPort(c.Redis.Addr)
			replica := testenv.StartRedis(t, "--replicaof", host, port)
			testenv.WaitFor(t, "the replica", func() bool { return replica.Client().Exists(t.Context(), defaultKeys+"meta").Val() == 1 })
			require.NoError(t, replica.Client().Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
			testenv.WaitFor(t, "the old primary to seem alone", func() bool {
				return strings.Contains(c.Redis.Client().Info(t.Context(), "replication").Val(), "connected_slaves:0")
			})

			// A frontend that starts now has not seen the replica itself.
			f.Restart()
			stream("a").append(t, f.Client, "2")
			f.Kill()
			f.ToRedis.Retarget(replica.Addr)
			f.Restart()
			require.Equal(t, append(want, "2"), stream("a").readAll(t, f.Client))
		})
	}
}

func TestAStandardAppendAlwaysWaitsForTheJournal(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1)
	want := filled(t, c.Frontends[0].Client, "a", 3)
	forgetRedis(t, c)
	require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client))
}

func TestARedisThatIsNewerThanItsBucketIsNotServedFrom(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, noUpkeep...)
	want := filled(t, c.Frontends[0].Client, "a", 2)
	older := restored(t, c.Bucket, noUpkeep...)
	stopAll(older)
	c.Redis.Restart()
	stream("a").append(t, c.Frontends[0].Client, "3")
	stopAll(c)

	c.Bucket = older.Bucket
	for _, key := range objectsUnder(t, c, "") {
		if key == "_holder" || strings.Contains(key, "/0000000000000002-") {
			c.Bucket.Delete(t, key) // what the start of the copy added
		}
	}
	f := c.AddFrontend()
	requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/stream/a", ""))
	awaitTrouble(t, f, "unrecoverable", http.StatusOK, "is an older copy")
	forgetRedis(t, c)
	require.Equal(t, want, stream("a").readAll(t, c.AddFrontend().Client), "with Redis emptied, the bucket counts")
}
