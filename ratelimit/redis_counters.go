package ratelimit

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// retryRedisIn is how long Redis is left alone after it has failed.
const retryRedisIn = time.Second

var (
	//go:embed count.lua
	countSource string
	countScript = redis.NewScript(countSource)
)

// RedisCounters count for all frontends. While Redis fails they count for this one alone,
// so that a limit neither refuses what could be served nor lapses altogether.
type RedisCounters struct {
	client   redis.Scripter
	window   time.Duration
	logger   *slog.Logger
	fallback *MemoryCounters
	retryAt  atomic.Int64 // Unix nanoseconds
}

// NewRedisCounters returns counters with windows of the given length.
// The client must time out by itself, and not re-send a call.
func NewRedisCounters(client redis.Scripter, window time.Duration, logger *slog.Logger) *RedisCounters {
	return &RedisCounters{client: client, window: window, logger: logger, fallback: NewMemoryCounters(window)}
}

// Add implements Counters.
func (r *RedisCounters) Add(ctx context.Context, c Charge) Usage {
	retryAt := r.retryAt.Load()
	if time.Now().UnixNano() < retryAt {
		return r.fallback.Add(ctx, c)
	}
	// A client that leaves is no failure of Redis.
	reply, err := countScript.Run(context.WithoutCancel(ctx), r.client, []string{"millrace:rate:" + hex.EncodeToString([]byte(digest(c.Account)))},
		c.Counter, c.Requests, c.Events, c.Limit.Requests, c.Limit.Events, Unlimited, r.window.Milliseconds(), maxCounters).Int64Slice()
	if err != nil {
		if r.retryAt.CompareAndSwap(retryAt, time.Now().Add(retryRedisIn).UnixNano()) {
			r.logger.Warn("counting rates on this frontend alone", "error", err)
		}
		return r.fallback.Add(ctx, c)
	}
	return Usage{
		Refused: reply[0] == 1, Requests: int(reply[1]), Events: int(reply[2]),
		Reset: time.UnixMilli(reply[3]), Left: time.Duration(reply[3]-reply[4]) * time.Millisecond,
	}
}

// digest gives users' text a fixed size.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return string(sum[:16])
}
