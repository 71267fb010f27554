package journal

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Pairing is how a Redis and a bucket stand to each other.
type Pairing int

// The pairings on which a frontend starts.
const (
	BothEmpty Pairing = iota
	Together
	// Unproven is a bucket that another Redis served last: a restore, or a second deployment by mistake.
	Unproven
)

// Pair says what Open would find, and writes nothing. It fails where Open would.
func Pair(ctx context.Context, redis *index.Redis, store segment.Store, timeout time.Duration) (Pairing, error) {
	a, inRedis, err := openAuditor(ctx, redis, store, timeout)
	if errors.Is(err, segment.ErrMissing) {
		if err := checkNoBackup(ctx, store); err != nil {
			return 0, err
		}
		if inRedis, err = redis.StoredDeployment(ctx); err == nil && inRedis != "" && !strings.HasPrefix(inRedis, unbound) {
			err = foreign(inRedis, "none")
		}
		return BothEmpty, err
	} else if err != nil || inRedis == "" {
		return Unproven, err
	}
	h, err := a.j.readHolder(ctx)
	if err != nil || h.Instance == "" {
		return Together, err
	}
	instance, err := redis.StoredInstance(ctx)
	if instance != h.Instance {
		return Unproven, err
	}
	return Together, err
}

// Distrust says why AckAuto would not trust a Redis with express commits, if it would not. It writes nothing.
func Distrust(ctx context.Context, redis *index.Redis) (why string, err error) {
	shown, err := redis.HasHadReplica(ctx)
	noted, noteErr := redis.Replicated(ctx, false)
	syncs, syncErr := redis.SyncsEveryWrite(ctx)
	if shown || noted {
		why = "has had a replica"
	} else if !syncs {
		why = "is not known to sync every write"
	}
	return why, errors.Join(err, noteErr, syncErr)
}
