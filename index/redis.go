package index

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const versionKey = "millrace:version"

// Redis is the index that frontends share.
type Redis struct {
	client  redis.UniversalClient
	channel string
	pubsub  *redis.PubSub
	notices chan Notice

	writer  string
	serial  atomic.Uint64
	writing sync.Map // namespace to *semaphore.Weighted: commit.lua needs a writer's commits one at a time
}

// redisKeys are all the keys of a namespace. Their hash tag keeps them on one shard.
type redisKeys struct{ meta, values, listed, extents, changes, upkeep, writer string }

func (r *Redis) keys(namespace string) redisKeys {
	p := "millrace:{" + namespace + "}:"
	return redisKeys{p + "meta", p + "values", p + "listed", p + "extents", p + "changes", p + "upkeep", p + "writer:" + r.writer}
}

// shared leaves out the writer's key, which only a commit uses.
func (k redisKeys) shared() []string {
	return []string{k.meta, k.values, k.listed, k.extents, k.changes}
}

// OpenRedis connects, and checks that the server is fit to hold the index.
// Calls are meant to finish within timeout, which leaves room to re-send one whose reply is lost.
func OpenRedis(ctx context.Context, rawURL string, timeout time.Duration) (*Redis, error) {
	options, err := redis.ParseURL(rawURL)
	if err != nil {
		if parse, ok := errors.AsType[*url.Error](err); ok {
			err = parse.Err // its text would repeat the password
		}
		return nil, fmt.Errorf("the Redis URL is not of the form redis://[user:password@]host:port[/db]: %w", err)
	}
	options.ContextTimeoutEnabled = true
	options.DialTimeout, options.ReadTimeout, options.WriteTimeout = timeout/3, timeout/3, timeout/3
	options.MaxRetries, options.DialerRetries = -1, 1 // persist does the retrying
	r := &Redis{
		client:  redis.NewClient(options),
		channel: noticeChannel(options.DB),
		notices: make(chan Notice, noticeBacklog),
		writer:  rand.Text(),
	}
	if err := r.check(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use Redis at %s: %w", options.Addr, err), r.client.Close())
	}
	r.pubsub = r.client.Subscribe(ctx, r.channel)
	go r.listen()
	return r, nil
}

func (r *Redis) check(ctx context.Context) error {
	// INFO, unlike CONFIG, is open on managed services.
	var info string
	err := persist(ctx, func() (err error) {
		info, err = r.client.Info(ctx, "memory").Result()
		return err
	})
	if err != nil {
		return err
	}
	if policy := infoField(info, "maxmemory_policy"); policy != "" && policy != "noeviction" {
		return fmt.Errorf("its maxmemory-policy is %s, which can evict the index; set it to noeviction", policy)
	}
	return r.stampVersion(ctx)
}

// stamp returns what a key holds, after setting it if it was absent. It writes only if it must,
// so that a frontend can start and read while Redis is full.
func (r *Redis) stamp(ctx context.Context, key, value string) (stored string, err error) {
	err = persist(ctx, func() (err error) {
		if stored, err = r.client.Get(ctx, key).Result(); !errors.Is(err, redis.Nil) {
			return err
		}
		if err = r.client.SetNX(ctx, key, value, 0).Err(); err == nil {
			stored, err = r.client.Get(ctx, key).Result()
		}
		return err
	})
	return stored, err
}

func (r *Redis) stampVersion(ctx context.Context) error {
	stored, err := r.stamp(ctx, versionKey, strconv.Itoa(Version))
	if err != nil {
		return err
	}
	version, err := strconv.ParseUint(stored, 10, 64)
	if err != nil {
		return fmt.Errorf("malformed index version %q", stored)
	}
	return checkVersion(version)
}

func infoField(info, name string) string {
	for line := range strings.Lines(info) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// persist repeats an idempotent call until Redis answers it or ctx ends.
func persist(ctx context.Context, call func() error) error {
	var cause error
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := call()
		if err == nil || !passing(err) {
			return err
		}
		if cause == nil || ctx.Err() == nil {
			cause = err // says more than the deadline that follows it
		}
		select {
		case <-ctx.Done():
			return cause
		case <-time.After(pause):
		}
	}
}

func passing(err error) bool {
	if _, answered := errors.AsType[redis.Error](err); !answered {
		return !errors.Is(err, redis.ErrClosed)
	}
	for _, prefix := range [...]string{"LOADING", "BUSY", "READONLY", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN"} {
		if redis.HasErrorPrefix(err, prefix) {
			return true
		}
	}
	return false
}

// Client is the connection, for state that is shared but is no part of the index.
func (r *Redis) Client() redis.UniversalClient { return r.client }

// Ping implements Index.
func (r *Redis) Ping(ctx context.Context) error { return r.client.Ping(ctx).Err() }

// Close implements Index.
func (r *Redis) Close() error { return errors.Join(r.pubsub.Close(), r.client.Close()) }
