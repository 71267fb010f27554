package journal

import (
	"context"
	"errors"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/trouble"
)

// troubleLife keeps a state of Redis, such as being at its limit, from seeming to come and go.
const troubleLife = 5 * time.Second

// watchRedis follows Redis's settings, role, replicas and memory.
func (j *Journal) watchRedis() {
	for pause(j.running, j.LookInterval) == nil {
		if j.refusal() != nil {
			continue
		}
		ctx, cancel := context.WithTimeout(j.running, j.Timeout)
		if full, _ := j.redis.Full(ctx); full {
			j.noteFull()
		}
		j.measureRoom(ctx)
		if err := j.redis.Ping(ctx); errors.Is(err, index.ErrReplica) {
			j.Troubles.SetFor(trouble.RedisRefuses, "", err, troubleLife)
		}
		if j.Ack == AckAuto && !j.trustsRedis.Load() {
			_, _ = j.hasHadReplica(ctx) // which is remembered for when Redis seems to be alone
		}
		_ = j.chooseAck(ctx) // while Redis is away the last choice stands, and a recovery chooses anew
		cancel()
	}
}

func (j *Journal) noteFull() {
	j.Troubles.SetFor(trouble.Full, "", errors.New("Redis is out of memory (maxmemory), so appends and creations are refused; "+ //nolint:staticcheck // Redis is a name
		"raise the limit, or delete or trim streams"), troubleLife)
}

// chooseAck decides whether AckAuto trusts Redis. It comes before the first commit to what may be another Redis.
func (j *Journal) chooseAck(ctx context.Context) error {
	if j.Ack != AckAuto {
		j.trustsRedis.Store(j.Ack == AckClass)
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	trusted, err := j.redis.SyncsEveryWrite(ctx)
	if err != nil {
		return err
	}
	if trusted {
		replicated, err := j.hasHadReplica(ctx)
		trusted = !replicated && err == nil
	}
	switch was := j.trustsRedis.Swap(trusted); {
	case trusted && !was:
		j.Logger.Info("express appends are answered once Redis has them, since it syncs every write and has never had a replica")
	case !trusted && was:
		j.Logger.Info("express appends now wait for the journal, since Redis may not sync every write, or has had a replica")
	}
	return nil
}

func (j *Journal) logAck() {
	switch j.Ack {
	case AckIndex:
		j.Logger.Info("answering once Redis has committed: if Redis loses data, the last second's commits are lost", "ack", j.Ack)
	case AckClass:
		j.Logger.Info("answering once commits are in the bucket, and for express streams once Redis has them: "+
			"if Redis loses data, the last second's express appends are lost", "ack", j.Ack)
	case AckJournal, AckAuto:
		j.Logger.Info("answering once commits are in the bucket", "ack", j.Ack)
	}
}

// hasHadReplica never goes back to false. A primary whose replica has just been promoted looks like one that has none.
func (j *Journal) hasHadReplica(ctx context.Context) (bool, error) {
	shown, err := j.redis.HasHadReplica(ctx)
	if shown {
		j.replicated.Store(true)
	}
	noted, noteErr := j.redis.Replicated(ctx, j.replicated.Load())
	if noted {
		j.replicated.Store(true)
	}
	return j.replicated.Load(), errors.Join(err, noteErr)
}
