package ratelimit

import (
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/test/testenv"
)

func redisCounters(client *redis.Client, window time.Duration) *RedisCounters {
	return NewRedisCounters(client, window, slog.New(slog.DiscardHandler))
}

func onBothCounters(t *testing.T, window time.Duration, test func(*testing.T, Counters)) {
	t.Run("memory", func(t *testing.T) { test(t, NewMemoryCounters(window)) })
	t.Run("redis", func(t *testing.T) {
		counters := redisCounters(testenv.StartRedis(t, "--appendonly", "no").Client(), window)
		test(t, counters)
		require.Empty(t, counters.fallback.accounts, "Redis did not do the counting")
	})
}

func TestTabsAllowExactlyTheirLimit(t *testing.T) {
	onBothCounters(t, time.Hour, func(t *testing.T, counters Counters) {
		ctx, runs := t.Context(), 0
		rapid.Check(t, func(t *rapid.T) {
			runs++
			limit := Limit{rapid.IntRange(1, 8).Draw(t, "requests"), rapid.IntRange(1, 30).Draw(t, "events")}
			type counter struct {
				account, namespace, stream string
				meter                      Meter
			}
			first := counter{"a", "n", "s", Publish}
			choices := rapid.SampledFrom([]counter{first, first, first, {"b", "n", "s", Publish}, {"a", "m", "s", Publish}, {"a", "n", "{t}", Publish}, {"a", "n", "s", Consume}})
			model := map[counter]Limit{}
			for _, c := range rapid.SliceOfN(choices, 1, 25).Draw(t, "requests") {
				tab, used := NewTab(counters, limit, c.account+strconv.Itoa(runs), c.meter, c.namespace, c.stream), model[c]
				admitted := used.Requests < limit.Requests && used.Events < limit.Events
				require.Equal(t, admitted, tab.Request(ctx))
				if n := rapid.IntRange(1, 12).Draw(t, "n"); admitted {
					fits := used.Events+n <= limit.Events
					if used.Requests++; c.meter == Consume {
						tab.Count(ctx, n)
					} else {
						require.Equal(t, fits, tab.Spend(ctx, n))
					}
					if fits || c.meter == Consume {
						used.Events += n
					}
				}
				model[c] = used
				require.Equal(t, limit.Requests-used.Requests, tab.Status().Remaining)
				require.Equal(t, max(0, limit.Events-used.Events), tab.EventsLeft())
			}
		})
	})
}

func TestNextWindowStartsAfresh(t *testing.T) {
	onBothCounters(t, 50*time.Millisecond, func(t *testing.T, counters Counters) {
		charge := Charge{Account: "a", Counter: "c", Requests: 1, Limit: Limit{1, Unlimited}}
		first := counters.Add(t.Context(), charge)
		require.False(t, first.Refused)
		var next Usage
		testenv.WaitFor(t, "the next window", func() bool {
			next = counters.Add(t.Context(), charge)
			return !next.Refused
		})
		require.Equal(t, 1, next.Requests)
		require.GreaterOrEqual(t, next.Reset.Sub(first.Reset), 49*time.Millisecond)
	})
}

func TestNamesPastTheBoundShareOneCounter(t *testing.T) {
	onBothCounters(t, time.Hour, func(t *testing.T, counters Counters) {
		request := func(name int) Usage {
			return counters.Add(t.Context(), Charge{Account: "a", Counter: strconv.Itoa(name), Requests: 1, Limit: NoLimit})
		}
		for name := range maxCounters {
			require.Equal(t, 1, request(name).Requests)
		}
		for i := range 3 {
			require.Equal(t, i+1, request(maxCounters+i).Requests)
		}
		require.Equal(t, 2, request(0).Requests)
	})
}

func TestMemoryCountersForgetEndedWindows(t *testing.T) {
	m, now := NewMemoryCounters(time.Minute), time.Now()
	m.account("old", now)
	m.account("new", now.Add(61*time.Second))
	require.Len(t, m.accounts, 1)
}

func TestLimitsHoldOnEachFrontendWhileRedisFails(t *testing.T) {
	client := testenv.StartRedis(t, "--appendonly", "no").Client()
	counters, charge := redisCounters(client, time.Hour), Charge{Account: "a", Counter: "c", Requests: 1, Limit: Limit{2, Unlimited}}
	require.NoError(t, client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	for _, refused := range []bool{false, false, true} {
		require.Equal(t, refused, counters.Add(t.Context(), charge).Refused)
	}
	require.NoError(t, client.ConfigSet(t.Context(), "maxmemory", "0").Err())
	testenv.WaitFor(t, "Redis to count again", func() bool { return !counters.Add(t.Context(), charge).Refused })
	keys := client.Keys(t.Context(), "millrace:rate:*").Val()
	require.Len(t, keys, 1)
	require.Positive(t, client.PTTL(t.Context(), keys[0]).Val())
}

func TestUnlimitedTabCallsNothing(t *testing.T) {
	var none struct{ Counters } // panics if it is called
	tab := NewTab(none, NoLimit, "a", Publish, "n", "s")
	require.True(t, tab.Request(t.Context()) && tab.Spend(t.Context(), 1000))
	tab.Count(t.Context(), 1000)
	require.Equal(t, []int{2147483647, 2147483647, 2147483647}, []int{tab.Status().Limit, tab.Status().Remaining, tab.EventsLeft()})
}
