package journal

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/millrace-streams/millrace/segment"
)

// unbound starts the id in Redis until the bucket has it too, so that a frontend which dies
// between the two writes does not leave a Redis that seems to belong elsewhere.
const unbound = "?"

type deployment struct {
	ID string `json:"id"`
}

// bind gives Redis and the bucket one id, or finds that they have different ones.
func (j *Journal) bind(ctx context.Context) error {
	for {
		stored, err := get(ctx, j, deploymentName, fromJSON[deployment])
		if err == nil {
			j.deployment = stored.ID
			return j.checkDeployment(ctx)
		} else if !errors.Is(err, segment.ErrMissing) {
			return err
		}
		inRedis, err := j.redis.Deployment(ctx, unbound+rand.Text())
		if err != nil {
			return err
		}
		if id, ok := strings.CutPrefix(inRedis, unbound); ok {
			if err := j.putJSON(ctx, deploymentName, deployment{id}); err != nil {
				return err
			}
		} else if _, err := get(ctx, j, deploymentName, fromJSON[deployment]); errors.Is(err, segment.ErrMissing) {
			return foreign(inRedis, "none") // and not just bound by another frontend
		}
	}
}

// checkDeployment also claims a Redis that has been emptied.
func (j *Journal) checkDeployment(ctx context.Context) error {
	inRedis, err := j.redis.Deployment(ctx, j.deployment)
	switch {
	case err != nil || inRedis == j.deployment:
		return err
	case strings.HasPrefix(inRedis, unbound):
		return j.redis.SetDeployment(ctx, j.deployment)
	}
	return foreign(inRedis, j.deployment)
}

func foreign(inRedis, inBucket string) error {
	return fmt.Errorf("this Redis belongs to another bucket or prefix (its deployment id is %s, and the bucket's is %s); "+
		"check --s3-bucket and --s3-prefix, or give this bucket an empty Redis database", inRedis, inBucket)
}
