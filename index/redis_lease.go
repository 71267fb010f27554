package index

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

var holdScript = redis.NewScript(`
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)

// Hold takes or renews the lease on a namespace's upkeep. A lease only saves work from being done
// twice, so it is no part of the index and is not journaled.
func (r *Redis) Hold(ctx context.Context, namespace string, life time.Duration) (bool, error) {
	if err := checkNamespace(namespace); err != nil {
		return false, err
	}
	return holdScript.Run(ctx, r.client, []string{r.keys(namespace).upkeep}, r.writer, max(life.Milliseconds(), 1)).Bool()
}
