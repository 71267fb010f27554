package index

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Redis is the index that frontends share.
type Redis struct {
	client   redis.UniversalClient
	topology topology
	channel  string
	pubsub   *redis.PubSub
	notices  chan Notice

	writer  string
	serial  atomic.Uint64
	writing sync.Map // namespace to *writerState
}

// redisKeys are all the keys of a namespace. Their hash tag keeps them on one shard.
type redisKeys struct{ meta, values, listed, extents, changes, stamps, upkeep, writer string }

func (r *Redis) keys(namespace string) redisKeys {
	p := "millrace:{" + namespace + "}:"
	return redisKeys{p + "meta", p + "values", p + "listed", p + "extents", p + "changes", p + "stamps", p + "upkeep", p + "writer:" + r.writer}
}

// shared are those that every script is given. Most take one more.
func (k redisKeys) shared() []string {
	return []string{k.meta, k.values, k.listed, k.extents, k.changes}
}

func (k redisKeys) withStamps() []string { return append(k.shared(), k.stamps) }

// OpenRedis connects, and checks that every primary is fit to hold the index and allows every command that it needs.
// redis_url.go has the forms of the URL.
// Calls are meant to finish within timeout, which leaves room to re-send one whose reply is lost.
func OpenRedis(ctx context.Context, rawURL string, timeout time.Duration) (*Redis, error) {
	return openRedisWith(ctx, rawURL, timeout, func(r *Redis) (string, error) {
		if err := r.checkAbilities(ctx); err != nil {
			return "", err
		}
		return r.stamp(ctx, versionKey, strconv.Itoa(Version))
	})
}

// ViewRedis is OpenRedis for a caller that only reads. It leaves an empty Redis empty.
func ViewRedis(ctx context.Context, rawURL string, timeout time.Duration) (*Redis, error) {
	return openRedisWith(ctx, rawURL, timeout, func(r *Redis) (string, error) {
		stored, err := r.peek(ctx, versionKey)
		return cmp.Or(stored, strconv.Itoa(Version)), err
	})
}

// NewRedis uses a client of a single server as it is. It checks nothing, and receives no notices.
func NewRedis(client redis.UniversalClient) *Redis {
	return &Redis{client: client, topology: single, channel: noticeChannel(0), notices: make(chan Notice, noticeBacklog), writer: rand.Text()}
}

func openRedisWith(ctx context.Context, rawURL string, timeout time.Duration, version func(*Redis) (string, error)) (*Redis, error) {
	target, err := parseRedisURL(rawURL)
	if err != nil {
		return nil, err
	}
	if err := target.loadTLS(); err != nil {
		return nil, fmt.Errorf("the Redis URL's %w", err)
	}
	r := NewRedis(target.connect(timeout))
	r.topology, r.channel = target.topology, noticeChannel(target.options.DB)
	if err = r.checkPrimaries(ctx); err == nil {
		err = checkStoredVersion(version(r))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use %s: %w", target, err), r.client.Close())
	}
	r.pubsub = r.client.Subscribe(ctx, r.channel)
	go r.listen()
	return r, nil
}

func (r *Redis) checkPrimaries(ctx context.Context) error {
	var unfit atomic.Pointer[error]
	err := persist(ctx, func() error {
		return r.eachPrimary(ctx, func(node redis.Cmdable) error {
			// INFO, unlike CONFIG, is open on managed services.
			info, err := node.Info(ctx).Result()
			if redis.HasErrorPrefix(err, "NOPERM") {
				return cmp.Or(r.checkRights(ctx), err)
			} else if err != nil {
				return err
			}
			if err := r.checkInfo(info); err != nil {
				unfit.Store(&err) // and not returned, which would have it tried again
			}
			return nil
		})
	})
	if cause := unfit.Load(); cause != nil {
		return *cause
	} else if r.topology == sentinel && errors.Is(err, redis.Nil) {
		return errors.New("they know no primary of that name")
	}
	return err
}

func (r *Redis) checkInfo(info string) error {
	switch policy := infoField(info, "maxmemory_policy"); {
	case infoField(info, "sentinel_masters") != "":
		return errors.New("it is a Sentinel, so the URL must be " + urlForms[sentinel])
	case infoField(info, "cluster_enabled") == "1" && r.topology != cluster:
		return errors.New("it is a node of a cluster, so the URL must be " + urlForms[cluster])
	case policy != "" && policy != "noeviction":
		return fmt.Errorf("maxmemory-policy is %s, which can evict the index; set it to noeviction on every node", policy)
	}
	return nil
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
		_, distrusted := errors.AsType[*tls.CertificateVerificationError](err)
		return !distrusted && !errors.Is(err, redis.ErrClosed)
	}
	for _, prefix := range [...]string{"LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN", "MOVED", "ASK"} {
		if redis.HasErrorPrefix(err, prefix) {
			return true
		}
	}
	return redis.IsReadOnlyError(err)
}

// Client is the connection, for state that is shared but is no part of the index.
func (r *Redis) Client() redis.UniversalClient { return r.client }

// ErrReplica marks an address that leads to no primary.
var ErrReplica = errors.New("the address of Redis leads to a read-only replica; give --redis-url the primary's")

// Ping implements Index.
func (r *Redis) Ping(ctx context.Context) error {
	return r.eachPrimary(ctx, func(node redis.Cmdable) error {
		// INFO is answered also by a Redis that is loading or cannot save.
		if info, err := node.Info(ctx, "replication").Result(); err != nil {
			return err
		} else if infoField(info, "role") == "slave" {
			return ErrReplica
		}
		return node.Ping(ctx).Err()
	})
}

// Close implements Index.
func (r *Redis) Close() (err error) {
	if r.pubsub != nil {
		err = r.pubsub.Close()
	}
	return errors.Join(err, r.client.Close())
}
