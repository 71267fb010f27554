package index

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// slotsLife is how long a map of a cluster's slots is used if nothing casts doubt on it.
const slotsLife = 5 * time.Second

// connect returns a client that talks only to primaries, and never re-sends a script that may have run.
func (t *redisTarget) connect(timeout time.Duration) redis.UniversalClient {
	o := t.options
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true // from 7.2 on, CLIENT SETINFO would fill the log of an ACL that lacks it
	o.DialTimeout, o.ReadTimeout, o.WriteTimeout = timeout/3, timeout/3, timeout/3
	o.MaxRetries, o.DialerRetries = -1, 1 // persist does the retrying
	if t.topology == single {
		return redis.NewClient(o)
	}
	shared := &redis.UniversalOptions{
		Addrs: t.addrs, DB: o.DB, Username: o.Username, Password: o.Password, TLSConfig: o.TLSConfig,
		MasterName: t.primaryName, SentinelUsername: t.sentinelUser, SentinelPassword: t.sentinelPassword,
		ClientName: o.ClientName, Protocol: o.Protocol, PoolSize: o.PoolSize,
		ContextTimeoutEnabled: true, DialTimeout: o.DialTimeout, ReadTimeout: o.ReadTimeout, WriteTimeout: o.WriteTimeout,
		MaxRetries: o.MaxRetries, DialerRetries: o.DialerRetries, DisableIdentity: true,
	}
	if t.topology == sentinel {
		return redis.NewFailoverClient(shared.Failover())
	}
	options := shared.Cluster()
	options.DisableRoutingPolicies, options.ClusterStateReloadInterval = true, slotsLife
	client := redis.NewClusterClient(options)
	client.OnNewNode(func(node *redis.Client) { node.AddHook(nodeHook{client}) })
	return client
}

// nodeHook stands between a cluster's client and each node. That client follows MOVED and ASK in the same loop
// in which it re-sends after a broken connection, and one setting governs both. But a commit must know that
// it may have run, and a step of recovery or a rate count must not run twice. So the hook hides from the
// loop why a script went unanswered.
type nodeHook struct{ cluster *redis.ClusterClient }

func (nodeHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h nodeHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if shards, ok := cmd.(*redis.ClusterShardsCmd); ok && err == nil {
			// Redis 7.0 goes on listing a primary that has been replaced, as a shard without slots.
			shards.SetVal(slices.DeleteFunc(shards.Val(), func(s redis.ClusterShard) bool { return len(s.Slots) == 0 }))
		}
		return h.final(ctx, err, cmd)
	}
}

// ProcessPipelineHook sees a script that follows ASKING.
func (h nodeHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { return h.final(ctx, next(ctx, cmds), cmds...) }
}

func (h nodeHook) final(ctx context.Context, err error, cmds ...redis.Cmder) error {
	if !unanswered(err) || !slices.ContainsFunc(cmds, isScript) || errors.Is(err, context.Canceled) {
		return err
	}
	h.cluster.ReloadState(ctx) // a node that hangs sends no MOVED
	return fmt.Errorf("no answer from the cluster: %s", err.Error())
}

func isScript(cmd redis.Cmder) bool { return strings.HasPrefix(cmd.Name(), "eval") }

// eachPrimary calls do, perhaps concurrently, on every server that holds a part of the index.
func (r *Redis) eachPrimary(ctx context.Context, do func(redis.Cmdable) error) error {
	shards, ok := r.client.(*redis.ClusterClient)
	if !ok {
		return do(r.client)
	}
	return shards.ForEachMaster(ctx, func(_ context.Context, node *redis.Client) error {
		if err := do(node); err != nil {
			return fmt.Errorf("primary %s: %w", node.Options().Addr, err)
		}
		return nil
	})
}

// Full reports whether a primary has reached its maxmemory.
func (r *Redis) Full(ctx context.Context) (bool, error) {
	return r.anyPrimary(ctx, "memory", func(info string) bool {
		limit := infoNumber(info, "maxmemory")
		return limit > 0 && infoNumber(info, "used_memory")-infoNumber(info, "mem_not_counted_for_evict") > limit
	})
}

// Headroom is how many bytes each primary can take before it is half full. With no maxmemory it is math.MaxInt64.
func (r *Redis) Headroom(ctx context.Context) (int64, error) {
	var (
		mu    sync.Mutex
		least int64 = math.MaxInt64
	)
	_, err := r.anyPrimary(ctx, "memory", func(info string) bool {
		mu.Lock()
		defer mu.Unlock()
		if limit := infoNumber(info, "maxmemory"); limit > 0 {
			least = min(least, max(limit/2-infoNumber(info, "used_memory"), 0))
		}
		return false
	})
	return least, err
}

// HasHadReplica reports whether a primary shows that it has had a replica, or been one, since it started.
// A replica that is gone from its list may have been promoted.
func (r *Redis) HasHadReplica(ctx context.Context) (bool, error) {
	return r.anyPrimary(ctx, "default", func(info string) bool {
		return infoNumber(info, "connected_slaves") > 0 || infoNumber(info, "sync_full") > 0 || infoNumber(info, "second_repl_offset") > 0
	})
}

func (r *Redis) anyPrimary(ctx context.Context, section string, shows func(info string) bool) (bool, error) {
	var shown atomic.Bool
	err := r.eachPrimary(ctx, func(node redis.Cmdable) error {
		info, err := node.Info(ctx, section).Result()
		if shows(info) {
			shown.Store(true)
		}
		return err
	})
	return shown.Load(), err
}

func infoNumber(info, name string) int64 {
	n, _ := strconv.ParseInt(infoField(info, name), 10, 64)
	return n
}

// SyncsEveryWrite reports whether Redis is known to fsync before it answers, and to have no
// replica that could take over without a write that it has answered.
func (r *Redis) SyncsEveryWrite(ctx context.Context) (bool, error) {
	switch r.topology {
	case sentinel:
		return false, nil // a replica that is cut off from its primary can still be promoted
	case cluster:
		return r.everyShardSyncs(ctx), nil
	}
	return syncsEveryWrite(ctx, r.client)
}

// everyShardSyncs takes a shard that does not answer for one that does not sync, so that it holds up no other.
func (r *Redis) everyShardSyncs(ctx context.Context) bool {
	// Unlike a primary's own count of its replicas, this includes those that are cut off.
	info, err := r.client.ClusterInfo(ctx).Result()
	if err != nil || infoField(info, "cluster_known_nodes") != infoField(info, "cluster_size") {
		return false
	}
	return r.eachPrimary(ctx, func(node redis.Cmdable) error {
		syncs, err := syncsEveryWrite(ctx, node)
		if err == nil && !syncs {
			return errors.New("does not sync every write")
		}
		return err
	}) == nil
}

func syncsEveryWrite(ctx context.Context, node redis.Cmdable) (bool, error) {
	config, err := node.ConfigGet(ctx, "*append*").Result()
	if _, refused := errors.AsType[redis.Error](err); refused && !passing(err) {
		return false, nil // as managed services do
	} else if err != nil {
		return false, fmt.Errorf("ask Redis for its settings: %w", err)
	}
	info, err := node.Info(ctx, "replication").Result()
	always := config["appendonly"] == "yes" && config["appendfsync"] == "always" && config["no-appendfsync-on-rewrite"] != "yes"
	return always && infoField(info, "connected_slaves") == "0", err
}
