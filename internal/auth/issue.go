package auth

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/ratelimit"
)

// MaxIDSize is in bytes.
const MaxIDSize = 96

// ErrNoSuchKey is the cause of a NotFound for a key's id.
var ErrNoSuchKey = errors.New("no such key")

func noSuchKey(id string) error {
	return fault.Wrap(fault.NotFound, ErrNoSuchKey, "there is no key with the id %.96q", id)
}

func decodeKey(v *state.Value) (*Key, error) {
	key, err := state.Decode[Key](v)
	if err != nil || key == nil {
		return nil, err
	}
	return key, checkVersion("a key", key.Version)
}

// Issue stores a key and returns its secret, which cannot be had again. The key gets an id if it has
// none, and takes from its issuer what it leaves unset. It cannot have more than its issuer has.
func (g *Gate) Issue(by *Key, key Key) (issued *Key, secret string, err error) {
	key.Version, key.CreatedAt = formatVersion, g.Now().UTC().Truncate(time.Millisecond)
	if key.ID == "" {
		key.ID = "key_" + strings.ToLower(rand.Text()[:16])
	}
	if len(key.ID) > MaxIDSize {
		return nil, "", fault.New(fault.Invalid, "a key's id must be at most %d bytes long", MaxIDSize)
	}
	if key.AutoPrefix && (len(key.Scope.Streams) != 1 || !key.Scope.Streams[0].Prefix) {
		return nil, "", fault.New(fault.Invalid, "streams can be prefixed automatically only if their scope is a prefix")
	}
	if err := by.bequeath(&key); err != nil {
		return nil, "", err
	}
	random := make([]byte, randomSize)
	_, _ = rand.Read(random) // never fails
	token, err := g.sealer.Seal(secretPurpose, slices.Concat(random, []byte(key.ID)))
	if err != nil {
		return nil, "", err
	}
	secret = secretPrefix + token
	sum := sha256.Sum256([]byte(secret))
	key.Hash = sum[:]
	return &key, secret, g.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
		if tx.Get(state.AccessKey(key.ID)) != nil {
			return fault.New(fault.Conflict, "there is a key with the id %q already", key.ID)
		}
		tx.Grow()
		return state.Put(tx, state.AccessKey(key.ID), key)
	})
}

func (k *Key) bequeath(heir *Key) error {
	heir.Namespace, heir.Plan = cmp.Or(heir.Namespace, k.Namespace), cmp.Or(heir.Plan, k.Plan)
	if heir.ExpiresAt.IsZero() {
		heir.ExpiresAt = k.ExpiresAt
	}
	if len(heir.Networks) == 0 {
		heir.Networks = k.Networks
	}
	switch err := k.allowKey(IssueKey, heir.ID); {
	case err != nil:
		return err
	case !k.Scope.covers(heir.Scope):
		return fault.New(fault.Forbidden, "a key cannot have rights that its issuer lacks")
	case k.expired(heir.ExpiresAt.Add(-time.Nanosecond)):
		return fault.New(fault.Forbidden, "a key cannot expire after its issuer")
	case k.Plan != ratelimit.DefaultPlan && heir.Plan != k.Plan, len(k.Networks) > 0 && !slices.Equal(heir.Networks, k.Networks):
		return fault.New(fault.Forbidden, "a key must have the plan and the allowlist of its issuer")
	}
	return nil
}

func (k *Key) allowKey(op Op, id string) error {
	if err := k.Allow(op); err != nil || k.Scope.Keys.Has(id) {
		return err
	}
	return fault.New(fault.Forbidden, "the key may not manage a key with this id")
}

// Revoke deletes a key, with its custom limit.
func (g *Gate) Revoke(ctx context.Context, by *Key, id string) error {
	if err := by.allowKey(RevokeKey, id); err != nil {
		return err
	}
	if len(id) > MaxIDSize {
		return noSuchKey(id)
	}
	return g.change(ctx, func(tx *state.Tx) error {
		if tx.Get(state.AccessKey(id)) == nil {
			return noSuchKey(id)
		}
		tx.Delete(state.AccessKey(id))
		if limit := (Subject{Key: id}).indexKey(); tx.Get(limit) != nil {
			tx.Delete(limit)
			return restamp(tx, -1)
		}
		return restamp(tx, 0)
	})
}

// Key returns the key with an id, even if it has expired.
func (g *Gate) Key(ctx context.Context, by *Key, id string) (*Key, error) {
	if err := by.allowKey(ListKeys, id); err != nil {
		return nil, err
	}
	if len(id) > MaxIDSize {
		return nil, noSuchKey(id)
	}
	value, err := g.state.Fresh(ctx, state.SystemNamespace, state.AccessKey(id))
	switch {
	case err != nil:
		return nil, err
	case value == nil:
		return nil, noSuchKey(id)
	}
	return decodeKey(value)
}

// Keys returns up to limit of the keys that by may list, in the order of their ids.
func (g *Gate) Keys(ctx context.Context, by *Key, prefix, after string, limit int) (keys []*Key, more bool, err error) {
	if err := by.Allow(ListKeys); err != nil {
		return nil, false, err
	}
	for entry, err := range g.state.Scan(ctx, state.SystemNamespace, state.AccessKeyPrefix, prefix, after) {
		switch {
		case err != nil:
			return nil, false, err
		case !by.Scope.Keys.Has(entry.Name):
			continue
		case len(keys) == limit:
			return keys, true, nil
		}
		key, err := decodeKey(entry.Value)
		if err != nil {
			return nil, false, err
		}
		keys = append(keys, key)
	}
	return keys, false, nil
}
