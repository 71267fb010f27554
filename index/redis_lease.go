package index

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// The key holds the lease's end as well as its holder, so that nothing else under that name passes for a lease.
// Its removal lets the script through a full Redis.
var holdScript = redis.NewScript(fenceSource + `
local held, now = redis.pcall('GET', KEYS[6]), tonumber(call('TIME')[1])
local ends, holder = string.match(type(held) == 'string' and held or '', '^(%d+) (.+)$')
if ends and holder ~= ARGV[3] and tonumber(ends) >= now then return 0 end
call('UNLINK', KEYS[6])
call('SET', KEYS[6], digits(now + ARGV[4] / 1000 + 1) .. ' ' .. ARGV[3], 'PX', ARGV[4])
return 1`)

// Hold takes or renews the lease on a namespace's upkeep. A lease only saves work from being done
// twice, so it is no part of the index and is not journaled.
func (r *Redis) Hold(ctx context.Context, namespace string, life time.Duration) (bool, error) {
	return r.HoldIn(ctx, namespace, Fence{}, life)
}

// HoldIn is Hold under a fence.
func (r *Redis) HoldIn(ctx context.Context, namespace string, f Fence, life time.Duration) (bool, error) {
	if err := checkNamespace(namespace); err != nil {
		return false, err
	}
	k := r.keys(namespace)
	held, err := holdScript.Run(ctx, r.client, append(k.shared(), k.upkeep), f.name(), f.proof(), r.writer, max(life.Milliseconds(), 1)).Bool()
	return held, classify(err)
}
