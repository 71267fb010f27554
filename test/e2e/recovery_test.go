package e2e

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const lostAndFound stream = "lost+found"

// loseRedis kills every frontend, so that none ships what it holds, and then empties Redis.
func loseRedis(t *testing.T, c *testenv.Cluster) {
	for _, f := range c.Frontends {
		f.Kill()
	}
	require.NoError(t, c.Redis.Client().FlushAll(t.Context()).Err())
}

func objectsUnder(t *testing.T, c *testenv.Cluster, prefix string) []string {
	return slices.DeleteFunc(c.Bucket.Keys(t), func(key string) bool { return !strings.HasPrefix(key, prefix) })
}

// Each case writes through a frontend, and returns the check for a new one after the loss.
var recoveryCases = map[string]func(t *testing.T, before *testenv.Server) func(t *testing.T, after *testenv.Server){
	"positions": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s, deleted := createStream(t, before.Client, "positions"), createStream(t, before.Client, "deleted")
		s.append(t, before.Client, "[1,2]")
		s.append(t, before.Client, "3")
		before.Do(t, http.MethodDelete, deleted.path(), "").Require(t, http.StatusNoContent)
		return func(t *testing.T, after *testenv.Server) {
			require.Equal(t, 4, s.append(t, after.Client, "4"))
			require.Equal(t, []string{"1", "2", "3", "4"}, s.readAll(t, after.Client))
			after.Do(t, http.MethodGet, deleted.path(), "").Require(t, http.StatusNotFound)
		}
	},
	"producers": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s := createStream(t, before.Client, "producers")
		before.Do(t, http.MethodPost, s.path(), "0", asProducer("p", 0)...).Require(t, http.StatusOK)
		return func(t *testing.T, after *testenv.Server) {
			after.Do(t, http.MethodPost, s.path(), "0", asProducer("p", 0)...).Require(t, http.StatusNoContent)
			after.Do(t, http.MethodPost, s.path(), "1", asProducer("p", 1)...).Require(t, http.StatusOK)
			require.Equal(t, []string{"0", "1"}, s.readAll(t, after.Client))
		}
	},
	"receipts": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s, key := newEventStream(t, before.Client), []string{"X-Idempotency-Key", "once"}
		first := s.post(t, before.Client, eventBatch(plainEvent), key...).Require(t, http.StatusAccepted)
		return func(t *testing.T, after *testenv.Server) {
			require.Equal(t, first.Body, s.post(t, after.Client, eventBatch(plainEvent), key...).Body)
			require.Equal(t, []int{0}, s.consume(t, after.Client, "").seqs())
		}
	},
	"cursors": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s := newEventStream(t, before.Client)
		s.publish(t, before.Client, plainEvent, plainEvent, plainEvent)
		all, first := s.consume(t, before.Client, ""), s.consume(t, before.Client, "limit=1")
		return func(t *testing.T, after *testenv.Server) {
			require.Equal(t, all.Events[1:], s.consume(t, after.Client, "cursor="+first.Pagination.Next).Events)
		}
	},
	"schemas": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s := newEventStream(t, before.Client, enforced)
		before.Do(t, http.MethodPut, s.schema("a.b"), totalSchema).Require(t, http.StatusCreated)
		return func(t *testing.T, after *testenv.Server) {
			require.Equal(t, totalSchema, after.Do(t, http.MethodGet, s.schema("a.b"), "").Body)
			s.publish(t, after.Client, withTotal("1"))
			requireBadFields(t, s.post(t, after.Client, eventBatch(withTotal(`"text"`))), "events[0].data.total")
		}
	},
	"groups": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		s := newGroupStream(t, testenv.Deployment{before}, 1)
		s.publish(5, 1)
		m := s.member("m", 0)
		m.commit(m.poll("&limit=3").Pagination.Cursor).Require(t, http.StatusNoContent)
		return func(t *testing.T, after *testenv.Server) {
			s.t, s.d = t, testenv.Deployment{after}
			require.Equal(t, []int{3}, s.status().Offsets)
			require.Equal(t, []int{3, 4}, s.member("m", 0).poll("").seqs())
		}
	},
	"keys": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		kept, revoked := issueKey(t, before.Client, mayConsume), issueKey(t, before.Client, mayConsume)
		revoked.revoke(t, before.Client)
		return func(t *testing.T, after *testenv.Server) {
			kept.on(after).Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusOK)
			revoked.on(after).Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusUnauthorized)
		}
	},
	"namespaces": func(t *testing.T, before *testenv.Server) func(*testing.T, *testenv.Server) {
		b, _ := makeBasin(t, before.Client, before.Client, "second-basin", `{"create_stream_on_append":true}`)
		b.do(t, http.MethodPost, "/v1/streams/s/records", `{"records":[{"body":"kept"}]}`).Require(t, http.StatusOK)
		config := b.do(t, http.MethodGet, "/v1/basins/second-basin", "").Require(t, http.StatusOK)
		records := b.do(t, http.MethodGet, "/v1/streams/s/records?seq_num=0", "").Require(t, http.StatusOK)
		return func(t *testing.T, after *testenv.Server) {
			b.Client = after.Client
			require.Contains(t, listedNames(t, after.Do(t, http.MethodGet, "/v1/basins", "")), b.name)
			require.Equal(t, config.Body, b.do(t, http.MethodGet, "/v1/basins/second-basin", "").Body)
			require.Equal(t, records.Body, b.do(t, http.MethodGet, "/v1/streams/s/records?seq_num=0", "").Body)
		}
	},
}

func TestANewFrontendRestoresEverythingFromTheBucket(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"journal", "checkpoint", "backup"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 2, "--ack", "journal", "--upkeep-interval", "0", "--sweep-grace", "1s", "--group-lease", "10m")
			checks := map[string]func(*testing.T, *testenv.Server){}
			for name, write := range recoveryCases {
				t.Run("write/"+name, func(t *testing.T) { checks[name] = write(t, c.Frontends[len(checks)%2]) })
			}
			if source == "checkpoint" {
				filler, first := createStream(t, c.Frontends[0].Client, "filler"), objectsUnder(t, c, "millrace/journal/")[0]
				c.AddFrontend("--upkeep-interval", "50ms")
				testenv.WaitFor(t, "a checkpoint to replace the journal", func() bool {
					filler.append(t, c.Frontends[0].Client, "0")
					return !slices.Contains(c.Bucket.Keys(t), first)
				})
			}
			if source == "backup" {
				original := c.Bucket
				c.Bucket = testenv.NewBucket(t)
				for _, key := range original.Keys(t) {
					c.Bucket.Put(t, key, original.Get(t, key))
				}
			}
			loseRedis(t, c)
			after := c.AddFrontend()
			for name, check := range checks {
				t.Run("check/"+name, func(t *testing.T) { check(t, after) })
			}
		})
	}
}

func TestUnjournaledRecordsTurnUpInLostAndFoundOnce(t *testing.T) {
	t.Parallel()
	for name, journaled := range map[string]bool{"after journaled ones": true, "with their namespace": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, "--ack", "index", "--upkeep-interval", "0")
			f, s := c.AddProxiedFrontend(), stream("orders")
			if journaled {
				createStream(t, f.Client, s).append(t, f.Client, `"journaled"`)
				f.Terminate() // which ships
				require.Zero(t, f.Wait())
				f.Restart()
			}
			f.ToS3.HoldEvery("PUT /" + c.Bucket.Name + "/millrace/journal/")
			f.Do(t, http.MethodPut, s.path(), "", asJSON...)
			s.append(t, f.Client, `[{"n":1},{"n":2}]`)
			s.append(t, f.Client, `{"n":3}`)
			loseRedis(t, c)

			salvaging := append([]string{"--upkeep-interval", "50ms"}, quickTimeout...)
			requireSalvaged := func(after *testenv.Server) {
				testenv.WaitFor(t, "the salvage", func() bool {
					return after.Do(t, http.MethodHead, lostAndFound.path(), "").Status == http.StatusOK && !lossIsMarked(t, c)
				})
				var found []string
				for _, record := range lostAndFound.readAll(t, after.Client) {
					var r struct {
						Stream string
						Body   json.RawMessage
					}
					require.NoError(t, json.Unmarshal([]byte(record), &r))
					found = append(found, r.Stream+" "+string(r.Body))
				}
				require.Equal(t, []string{`orders {"n":1}`, `orders {"n":2}`, `orders {"n":3}`}, found)
			}
			after := c.AddFrontend(salvaging...)
			requireSalvaged(after)
			require.Contains(t, after.Output(), "will appear in the stream lost+found")
			if !journaled {
				return
			}
			require.Equal(t, []string{`"journaled"`}, s.readAll(t, after.Client))

			// The period of a second loss takes in the same segments.
			after.Terminate()
			require.Zero(t, after.Wait())
			loseRedis(t, c)
			requireSalvaged(c.AddFrontend(salvaging...))
		})
	}
}

func lossIsMarked(t *testing.T, c *testenv.Cluster) bool {
	redis := c.Redis.Client()
	defer redis.Close()
	marks, err := redis.ZLexCount(t.Context(), "millrace:{millrace}:listed", "[L", "(M").Result()
	require.NoError(t, err)
	return marks > 0
}

// A frontend that has seen a later commit would notice by that. This one has only Redis's identity to go by.
func TestAFrontendThatMissedTheLastCommitsDoesNotWriteToAnOldSnapshot(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	c.Redis = testenv.StartRedis(t, "--appendonly", "no")
	unaware, other := c.AddProxiedFrontend(), c.AddFrontend()
	want := filled(t, unaware.Client, "a", 1)
	require.NoError(t, c.Redis.Client().Save(t.Context()).Err())
	unaware.ToRedis.Refuse()
	stream("a").append(t, other.Client, "1")
	other.Kill()
	c.Redis.Restart()
	unaware.ToRedis.Heal()

	waitForStatus(t, unaware.Client, "/v1/stream/a", http.StatusOK)
	require.Equal(t, 3, stream("a").append(t, unaware.Client, "2"))
	require.Equal(t, append(want, "1", "2"), stream("a").readAll(t, unaware.Client))
}

func TestARedisOfAnotherBucketStopsTheStart(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1)
	s := createStream(t, c.Frontends[0].Client, "orders")
	for _, elsewhere := range [][]string{{"--s3-bucket", testenv.NewBucket(t).Name}, {"--s3-bucket", c.Bucket.Name, "--s3-prefix", "other"}} {
		flags := append(elsewhere, "--redis-url", c.Redis.URL, "--s3-endpoint", c.Bucket.Endpoint, "--admin-key", testenv.AdminKey)
		requireNoStart(t, "belongs to another bucket or prefix", c.Bucket.Env(), flags...)
	}
	require.Equal(t, 1, s.append(t, c.Frontends[0].Client, "1"))
}

func TestARecoveryThatCannotFinishGives503UntilItCan(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, "--ack", "journal", "--upkeep-interval", "0")
	s := createStream(t, c.Frontends[0].Client, "orders")
	s.append(t, c.Frontends[0].Client, "1")
	loseRedis(t, c)
	object := objectsUnder(t, c, "millrace/journal/")[0]
	whole := c.Bucket.Get(t, object)
	c.Bucket.Put(t, object, whole[:len(whole)-1])

	f := c.AddFrontend(quickTimeout...)
	requireRetryLater(t, f.Do(t, http.MethodGet, s.path(), ""))
	requireRetryLater(t, f.Do(t, http.MethodPut, s.path(), "", asJSON...))
	requireRetryLater(t, f.Do(t, http.MethodPost, s.path(), "2", asJSON...))
	requireRetryLater(t, f.Do(t, http.MethodGet, "/v2/streams", ""))
	requireRetryLater(t, f.Do(t, http.MethodGet, "/v1/streams/orders/records/tail", ""))
	testenv.WaitFor(t, "the log to name the object", func() bool { return strings.Contains(f.Output(), object) })

	c.Bucket.Put(t, object, whole)
	waitForStatus(t, f.Client, s.path(), http.StatusOK)
	require.Equal(t, []string{"1"}, s.readAll(t, f.Client))
}
