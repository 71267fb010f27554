package index

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// These keys describe Redis as a whole, and belong to no namespace.
const (
	versionKey    = "millrace:version"
	deploymentKey = "millrace:deployment"
	instanceKey   = "millrace:instance"
	replicatedKey = "millrace:replicated"
)

// setScript returns what its key holds, after setting it if it is absent or the second argument says so.
// The removal of the key lets it through a full Redis.
var setScript = redis.NewScript(`
local stored = redis.pcall('GET', KEYS[1])
if type(stored) == 'string' and ARGV[2] ~= '1' then return stored end
redis.call('UNLINK', KEYS[1])
redis.call('SET', KEYS[1], ARGV[1])
return ARGV[1]`)

// peek returns what a key holds, or nothing.
func (r *Redis) peek(ctx context.Context, key string) (stored string, err error) {
	err = persist(ctx, func() (err error) {
		if stored, err = r.client.Get(ctx, key).Result(); errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE") {
			return nil
		}
		return err
	})
	return stored, err
}

func (r *Redis) set(ctx context.Context, key, value string, replace bool) (stored string, err error) {
	err = persist(ctx, func() (err error) {
		stored, err = setScript.Run(ctx, r.client, []string{key}, value, replace).Text()
		return err
	})
	return stored, err
}

// stamp returns what a key holds, after setting it if it was absent.
func (r *Redis) stamp(ctx context.Context, key, value string) (string, error) {
	if stored, err := r.peek(ctx, key); stored != "" || err != nil {
		return stored, err
	}
	return r.set(ctx, key, value, false)
}

func checkStoredVersion(stored string, err error) error {
	if err != nil {
		return err
	}
	version, err := strconv.ParseUint(stored, 10, 64)
	if err != nil {
		return fmt.Errorf("malformed index version %q in the key %s; if no later release has used this Redis, delete the key", stored, versionKey)
	}
	return checkVersion(version)
}

// Upgrade keeps frontends of earlier releases from starting, and fails if a later release has used this Redis.
// Each namespace is brought to this version by its next recovery.
func (r *Redis) Upgrade(ctx context.Context) error {
	stored, err := r.stamp(ctx, versionKey, strconv.Itoa(Version))
	if err := checkStoredVersion(stored, err); err != nil || stored == strconv.Itoa(Version) {
		return err
	}
	_, err = r.set(ctx, versionKey, strconv.Itoa(Version), true)
	return err
}

// Deployment returns the id of the deployment that this Redis belongs to. If it belongs to none, that becomes id.
func (r *Redis) Deployment(ctx context.Context, id string) (string, error) {
	return r.stamp(ctx, deploymentKey, id)
}

// StoredDeployment is Deployment that claims nothing. The id is empty if Redis belongs to none.
func (r *Redis) StoredDeployment(ctx context.Context) (string, error) {
	return r.peek(ctx, deploymentKey)
}

// SetDeployment replaces that id.
func (r *Redis) SetDeployment(ctx context.Context, id string) error {
	_, err := r.set(ctx, deploymentKey, id, true)
	return err
}

// Instance returns the id of this Redis, which its replicas and snapshots share. If it has none, that becomes id.
func (r *Redis) Instance(ctx context.Context, id string) (string, error) {
	return r.stamp(ctx, instanceKey, id)
}

// StoredInstance is Instance that claims nothing.
func (r *Redis) StoredInstance(ctx context.Context) (string, error) { return r.peek(ctx, instanceKey) }

// Replicated reports whether any frontend has seen this Redis with a replica. With seen, this one has.
func (r *Redis) Replicated(ctx context.Context, seen bool) (bool, error) {
	if seen {
		_, err := r.stamp(ctx, replicatedKey, "yes")
		return true, err
	}
	stored, err := r.peek(ctx, replicatedKey)
	return stored != "", err
}
