package journal

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// unbound starts the id in Redis until the bucket has it too, so that a frontend which dies
	// between the two writes does not leave a Redis that seems to belong elsewhere.
	unbound = "?"
	// upgraded ends the id in Redis. A frontend of version 1 that is still running then takes that Redis for
	// another deployment's, and so begins no recovery in it.
	upgraded = " (upgraded to version 2)"
)

// errForeign marks a Redis and a bucket of two deployments.
var errForeign = errors.New("this Redis belongs to another bucket or prefix")

type deployment struct {
	ID      string `json:"id"`
	Version int    `json:"version,omitempty"`
}

// readDeployment returns the bucket's id, of which the holder has a second copy. current is false if the object should be written again.
func (j *Journal) readDeployment(ctx context.Context) (id string, current bool, err error) {
	stored, err := get(ctx, j, deploymentName, fromJSON[deployment])
	if !isFlaw(err) {
		return stored.ID, stored.Version == Version, err
	}
	if h, holderErr := get(ctx, j, holderName, fromJSON[holder]); !isFlaw(holderErr) && !errors.Is(err, segment.ErrNewerFormat) {
		return h.Deployment, false, holderErr
	}
	return "", false, err
}

// bind gives Redis and the bucket one id, or finds that they have different ones.
func (j *Journal) bind(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	for {
		id, current, err := j.readDeployment(ctx)
		if j.deployment = id; err == nil {
			if _, err := j.checkRedis(ctx); err != nil || current {
				return err
			}
			return j.putJSON(ctx, deploymentName, deployment{id, Version})
		} else if !errors.Is(err, segment.ErrMissing) {
			return err
		}
		if err := checkNoBackup(ctx, j.store); err != nil {
			return err
		}
		inRedis, err := j.redis.Deployment(ctx, unbound+rand.Text())
		if err != nil {
			return err
		}
		if id, ok := strings.CutPrefix(inRedis, unbound); ok {
			if err := j.putJSON(ctx, deploymentName, deployment{id, Version}); err != nil {
				return err
			}
		} else if _, _, err := j.readDeployment(ctx); errors.Is(err, segment.ErrMissing) {
			return foreign(inRedis, "none") // and not just bound by another frontend
		}
	}
}

// checkNoBackup is for a bucket that has no deployment.
func checkNoBackup(ctx context.Context, store segment.Store) error {
	if _, err := store.Get(ctx, backupName, 0, segment.Whole); !errors.Is(err, segment.ErrMissing) {
		return errors.Join(errors.New("this bucket holds a backup that was never finished; run millrace backup again"), err)
	}
	return nil
}

// checkRedis fails if Redis is another deployment's, and claims it if it has been emptied.
func (j *Journal) checkRedis(ctx context.Context) (r redisState, err error) {
	r.asked = time.Now()
	// The system's namespace is a second witness, in case only the key with the id was lost.
	if r.system, err = j.redis.Standing(ctx, state.SystemNamespace); err != nil {
		return r, err
	}
	r.answered = time.Now()
	if err := j.checkOwner(r.system); err != nil {
		return r, err
	}
	inRedis, err := j.redis.Deployment(ctx, j.deployment+upgraded)
	if err != nil {
		return r, err
	}
	if inRedis != j.deployment+upgraded {
		if err := j.checkSameServer(ctx, r); err != nil {
			return r, err
		}
	}
	// If that witness is for this deployment, it is the key that is wrong.
	if isForeign(inRedis, j.deployment) && r.system.Token == "" {
		return r, foreign(inRedis, j.deployment)
	}
	if err = j.redis.Upgrade(ctx); err == nil && inRedis != j.deployment+upgraded {
		err = j.redis.SetDeployment(ctx, j.deployment+upgraded)
	}
	if err == nil {
		r.instance, err = j.redis.Instance(ctx, rand.Text())
	}
	if held := j.tenure.held.Load(); err == nil && held != nil && held.instance != r.instance {
		err = j.checkSameServer(ctx, r)
	}
	return r, err
}

var errServerChanged = errors.New("the address of Redis led to another server in the middle of a check")

// checkSameServer keeps what one server has said from vouching for the keys of another.
func (j *Journal) checkSameServer(ctx context.Context, r redisState) error {
	now, err := j.redis.Standing(ctx, state.SystemNamespace)
	if err == nil && now.Server != r.system.Server {
		return errServerChanged
	}
	return err
}

// redisState is what checkRedis found.
type redisState struct {
	system          index.Standing
	instance        string
	asked, answered time.Time
}

func isForeign(inRedis, inBucket string) bool {
	return inRedis != "" && !strings.HasPrefix(inRedis, unbound) && strings.TrimSuffix(inRedis, upgraded) != inBucket
}

func foreign(inRedis, inBucket string) error {
	return fmt.Errorf("%w (its deployment id is %s, and the bucket's is %s); "+
		"check --redis-url, --s3-bucket and --s3-prefix, or give this bucket an empty Redis database", errForeign, strings.TrimSuffix(inRedis, upgraded), inBucket)
}
