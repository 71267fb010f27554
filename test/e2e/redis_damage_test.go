package e2e

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const defaultKeys = "millrace:{millrace}:"

// harm is done to a Redis in which the streams a and b have records. write adds to both.
type harm func(ctx context.Context, r *redis.Client, write func()) error

func command(args ...any) harm {
	return func(ctx context.Context, r *redis.Client, _ func()) error { return r.Do(ctx, args...).Err() }
}

// script has flip, which changes a bit in a string's byte, and log, the key of the first log.
func script(body string) harm {
	return command("EVAL", `
local values, listed, extents = unpack(ARGV)
local function flip(s, at) return s:sub(1, at - 1) .. string.char(bit.bxor(s:byte(at), 1)) .. s:sub(at + 1) end
local extent = redis.call('ZRANGE', extents, 0, 0)[1]
local log = '\0' .. extent:sub(1, 8)
`+body+` return 1`, 0, defaultKeys+"values", defaultKeys+"listed", defaultKeys+"extents")
}

var redisHarms = map[string]harm{
	"meta lost":             command("DEL", defaultKeys+"meta"),
	"values lost":           command("DEL", defaultKeys+"values"),
	"listed lost":           command("DEL", defaultKeys+"listed"),
	"extents lost":          command("DEL", defaultKeys+"extents"),
	"meta of another type":  command("SET", defaultKeys+"meta", "x"),
	"values of a new type":  command("SET", defaultKeys+"values", "x"),
	"changes of a new type": command("SET", defaultKeys+"changes", "x"),
	"a counter lost":        command("HDEL", defaultKeys+"meta", "lamport"),
	"a counter raised":      command("HINCRBY", defaultKeys+"meta", "shipped", 100),
	"the history raised":    command("HINCRBY", defaultKeys+"meta", "history", 100),
	"a stream's entry lost": command("HDEL", defaultKeys+"values", "Sa"),
	"an extent lost":        command("ZPOPMIN", defaultKeys+"extents"),
	"a value flipped":       script(`redis.call('HSET', values, 'Sa', flip(redis.call('HGET', values, 'Sa'), 9))`),
	"a tail flipped":        script(`redis.call('HSET', values, log, flip(redis.call('HGET', values, log), 8))`),
	"a log's key flipped":   script(`redis.call('HSET', values, flip(log, 2), redis.call('HGET', values, log)) redis.call('HDEL', values, log)`),
	"a locator flipped":     script(`redis.call('ZREM', extents, extent) redis.call('ZADD', extents, 0, flip(extent, #extent - 5))`),
	"a listed key flipped":  script(`redis.call('ZREM', listed, 'Sb') redis.call('ZADD', listed, 0, 'Sc')`),
	"values from a copy": func(ctx context.Context, r *redis.Client, write func()) error {
		older := r.Dump(ctx, defaultKeys+"values").Val()
		write()
		return r.RestoreReplace(ctx, defaultKeys+"values", 0, older).Err()
	},
}

// damageSite is two frontends with two streams, to which each check adds a record.
type damageSite struct {
	*testenv.Cluster
	want map[stream][]string
}

func startDamageSite(t *testing.T, flags ...string) damageSite {
	s := damageSite{testenv.StartCluster(t, 2, flags...), map[stream][]string{}}
	for _, name := range []stream{"a", "b"} {
		s.want[name] = filled(t, s.Frontends[0].Client, name, 3)
	}
	return s
}

// write allows one refusal, since a commit that meets damage is not repeated for its caller.
func (s damageSite) write(t *testing.T) {
	for i, name := range []stream{"a", "b"} {
		record, seq := fmt.Sprintf(`"%s %d"`, name, len(s.want[name])), len(s.want[name])-3
		send := func() testenv.Response {
			return s.Frontends[i].Do(t, http.MethodPost, name.path(), record, asProducer("p", seq)...)
		}
		resp := send()
		if resp.Status == http.StatusServiceUnavailable {
			resp = send()
		}
		s.want[name] = append(s.want[name], record)
		requireNextOffset(t, len(s.want[name]), resp)
	}
}

func (s damageSite) requireWhole(t *testing.T, c testenv.Client) {
	t.Helper()
	require.Equal(t, []string{"a", "b"}, listedNames(t, c.Do(t, http.MethodGet, "/v1/streams", "")))
	for name, want := range s.want {
		require.Equal(t, want, name.readAll(t, c))
	}
}

func TestEachPartOfTheIndexIsRebuiltWhenItIsLostOrDamaged(t *testing.T) {
	t.Parallel()
	s := startDamageSite(t, noUpkeep...)
	redis := s.Redis.Client()
	starts := func() int {
		return strings.Count(strings.Join(objectsUnder(t, s.Cluster, "millrace/histories/"), " "), "-start-copy")
	}
	for name, do := range redisHarms {
		t.Log(name)
		before := starts()
		require.NoError(t, do(t.Context(), redis, func() { s.write(t) }), name)
		s.write(t)
		s.requireWhole(t, s.Frontends[1].Client)
		require.Greater(t, starts(), before, "%s was noticed", name)
	}
	awaitTrouble(t, s.Frontends[0], "index_damaged", http.StatusOK, "lost or damaged")
}

// The size of a key does not show these.
func TestAKeyFromAnOlderCopyOfTheSameSizeIsNoticed(t *testing.T) {
	t.Parallel()
	for name, key := range map[string]string{"extents": "extents", "listed": "listed", "values": "values", "values, after a rebuild": "values"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 1, "--upkeep-interval", "50ms", "--sweep-grace", "300ms")
			f, redis := c.Frontends[0].Client, c.Redis.Client()
			size := func() string { return redis.HGet(t.Context(), defaultKeys+"meta", "tally").Val() }
			sizes := regexp.MustCompile(`\d+ values, \d+ listed, \d+ extents`)
			awaitUpkeep(t, f, c.Bucket) // which makes the keys that upkeep keeps
			filled(t, f, "old", 1)
			testenv.WaitFor(t, "upkeep to rest", func() bool { return strings.Contains(size(), " 1 listed, 1 extents") })
			older, before := redis.Dump(t.Context(), defaultKeys+key).Val(), sizes.FindString(size())
			f.Do(t, http.MethodDelete, "/v1/stream/old", "").Require(t, http.StatusNoContent)
			want := filled(t, f, "new", 1)
			testenv.WaitFor(t, "the sizes of before", func() bool { return sizes.FindString(size()) == before })
			if name != key {
				require.NoError(t, redis.Del(t.Context(), defaultKeys+"listed").Err())
				require.Equal(t, []string{"new"}, listedNames(t, f.Do(t, http.MethodGet, "/v1/streams", "")))
			}
			require.NoError(t, redis.RestoreReplace(t.Context(), defaultKeys+key, 0, older).Err())

			other := c.AddFrontend().Client
			require.Equal(t, []string{"new"}, listedNames(t, other.Do(t, http.MethodGet, "/v1/streams", "")))
			require.Equal(t, want, stream("new").readAll(t, other))
		})
	}
}

func TestUpkeepDeletesNothingForALostKey(t *testing.T) {
	t.Parallel()
	s := startDamageSite(t, fastUpkeep...)
	require.NoError(t, s.Redis.Client().Del(t.Context(), defaultKeys+"extents").Err())
	awaitUpkeep(t, s.Frontends[0].Client, s.Bucket)
	forgetRedis(t, s.Cluster)
	s.requireWhole(t, s.AddFrontend().Client)
}

func TestTheKeysBesideTheIndexComeBackByThemselves(t *testing.T) {
	t.Parallel()
	s := startDamageSite(t, fastUpkeep...)
	redis := s.Redis.Client()
	s.write(t)
	labels := []string{"millrace:version", "millrace:deployment", "millrace:instance"}
	for _, key := range labels {
		require.NoError(t, redis.Del(t.Context(), key).Err())
		s.write(t)
		testenv.WaitFor(t, key, func() bool { return redis.Exists(t.Context(), key).Val() == 1 })
	}
	for _, key := range append(redis.Keys(t.Context(), defaultKeys+"writer:*").Val(), defaultKeys+"upkeep") {
		require.NoError(t, redis.Set(t.Context(), key, strings.Repeat("\x7f", 40), 0).Err())
	}
	s.write(t)
	awaitUpkeep(t, s.Frontends[0].Client, s.Bucket)
	s.requireWhole(t, s.Frontends[1].Client)
	require.NotContains(t, s.Frontends[0].Output()+s.Frontends[1].Output(), "trouble=rival_index")
}

func TestACommitIsNotDoubledWhenItsWritersKeyIsLost(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0)
	f, redis := c.AddProxiedFrontend(), c.Redis.Client()
	want := filled(t, f.Client, "a", 1)
	reply := f.ToRedis.HoldReply(":writer:")
	answer := inBackground(t, f.Client, http.MethodPost, "/v1/stream/a", "2", asJSON...)
	reply.Wait()
	require.NoError(t, redis.Del(t.Context(), redis.Keys(t.Context(), defaultKeys+"writer:*").Val()...).Err())
	reply.Drop()
	requireRetryLater(t, testenv.Receive(t, "the answer", answer))
	require.Equal(t, append(want, "2"), stream("a").readAll(t, f.Client))
}

// Until they are journaled, express records are in the values and in the change log. Either is enough.
func TestUnjournaledRecordsOutliveTheLossOfAKey(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"values", "changes"} {
		t.Run(key, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, "--default-storage-class", "express", "--upkeep-interval", "0")
			f := c.AddProxiedFrontend()
			createStream(t, f.Client, "a")
			f.ToS3.Refuse()
			stream("a").append(t, f.Client, "1")
			f.Kill()
			require.NoError(t, c.Redis.Client().Del(t.Context(), defaultKeys+key).Err())
			require.Equal(t, 2, stream("a").append(t, c.AddFrontend("--ack", "index").Client, "2"))
			c.Frontends[1].Terminate() // which ships
			require.Zero(t, c.Frontends[1].Wait())
			stream("a").readAll(t, c.AddFrontend("--ack", "journal").Client)
			forgetRedis(t, c)
			require.Equal(t, []string{"1", "2"}, stream("a").readAll(t, c.AddFrontend().Client))
		})
	}
}
