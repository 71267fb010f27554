package index

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// rightsKey is never written.
const rightsKey = "millrace:rights"

// neededCommands are those without which a namespace cannot be served or recovered. Each call has no
// effect: it reads or removes what is absent, or has an argument that Redis rejects after it has checked the ACL.
var neededCommands = [][]any{
	{"eval", "return 1", 1, rightsKey},
	{"evalsha", strings.Repeat("0", 40), 1, rightsKey},
	{"get", rightsKey},
	{"set", rightsKey, "", "XX"},
	{"unlink", rightsKey},
	{"hget", rightsKey, ""},
	{"hmget", rightsKey, ""},
	{"hset", rightsKey, "odd", "number", "of"},
	{"hdel", rightsKey, ""},
	{"hlen", rightsKey},
	{"hscan", rightsKey, 0},
	{"zadd", rightsKey, "no score", ""},
	{"zcard", rightsKey},
	{"zrem", rightsKey, ""},
	{"zrangebylex", rightsKey, "-", "+"},
	{"zrevrangebylex", rightsKey, "+", "-"},
	{"zremrangebylex", rightsKey, "-", "+"},
	{"xadd", rightsKey, "no id", "", ""},
	{"xrange", rightsKey, "-", "+"},
	{"xtrim", rightsKey, "MAXLEN", 0},
	{"info", "server"},
	{"time"},
}

// checkAbilities fails if Redis cannot take what a frontend will ask of it. It changes nothing.
func (r *Redis) checkAbilities(ctx context.Context) error {
	// Behind Sentinel or in a cluster, a replica is only a failover in progress.
	if err := r.Ping(ctx); r.topology == single && errors.Is(err, ErrReplica) {
		return err
	}
	return r.checkRights(ctx)
}

// checkRights comes before any write, so that an ACL which is too narrow never stops an upgrade half way.
func (r *Redis) checkRights(ctx context.Context) error {
	var missing, unknown []string
	refused := func(err error) bool { return redis.HasErrorPrefix(err, "NOPERM") }
	err := persist(ctx, func() error {
		missing, unknown = nil, nil
		pipe := r.client.Pipeline()
		for _, command := range neededCommands {
			pipe.Do(ctx, command...)
		}
		replies, _ := pipe.Exec(ctx) // each reply has its own error
		for _, reply := range replies {
			if err := reply.Err(); refused(err) {
				missing = append(missing, "+"+reply.Name())
			} else if redis.HasErrorPrefix(err, "unknown command") {
				unknown = append(unknown, strings.ToUpper(reply.Name()))
			} else if err != nil && passing(err) {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(unknown) > 0 {
		return fmt.Errorf("it lacks commands that Millrace needs, or has them disabled, and nothing was changed: %s", strings.Join(unknown, " "))
	}
	if word := r.missingForTransactions(ctx); word != "" {
		missing = append(missing, word)
	}
	if len(missing) > 0 {
		return fmt.Errorf("its user may not run every command that Millrace needs on the keys millrace:*, and nothing was changed; "+
			"add this to the user's ACL: %s", strings.Join(missing, " "))
	}
	return nil
}

func (r *Redis) missingForTransactions(ctx context.Context) string {
	pipe := r.client.TxPipeline()
	pipe.Get(ctx, rightsKey)
	_, err := pipe.Exec(ctx)
	for _, command := range []string{"multi", "exec"} {
		if err != nil && strings.Contains(err.Error(), "NOPERM") && strings.Contains(err.Error(), "'"+command+"'") {
			return "+" + command
		}
	}
	return ""
}
