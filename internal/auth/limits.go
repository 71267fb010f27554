package auth

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/ratelimit"
)

// maxCustomLimits is bounded because every frontend holds them all.
const maxCustomLimits = 1000

// ErrNoSuchLimit refuses a request for a custom limit that is not set.
var ErrNoSuchLimit = fault.New(fault.NotFound, "no custom limit is set here")

// Subject is what a custom limit applies to: a key, a namespace, or a namespace's stream.
type Subject struct {
	Key       string `json:"key,omitempty"`
	Namespace string `json:"namespace,omitempty"`
	Stream    string `json:"stream,omitempty"`
}

func (s Subject) indexKey() string { return state.LimitKey(s.Namespace, s.Key+s.Stream) }

// customLimit is what the index holds.
type customLimit struct {
	Version int `json:"v"`
	Subject
	ratelimit.Limits
}

// Limit is what a key that passed Check may do to a stream in one window. Each number comes from
// the first that sets it: the custom limit of the key, the stream or the namespace, or the key's plan.
func (g *Gate) Limit(key *Key, m ratelimit.Meter, namespace, stream string) ratelimit.Limit {
	if key == g.admin {
		return ratelimit.NoLimit
	}
	var limit ratelimit.Limit
	if custom := g.policy.Load().limits; len(custom) > 0 {
		for _, s := range [...]Subject{{Key: key.ID}, {Namespace: namespace, Stream: stream}, {Namespace: namespace}} {
			limit = limit.Or(custom[s].On(m))
		}
	}
	plan, _ := key.Plan.Limits()
	return limit.Or(plan.On(m)).Or(ratelimit.NoLimit)
}

// SetLimits replaces a subject's custom limits. A key must exist; a stream or namespace need not yet.
func (g *Gate) SetLimits(ctx context.Context, s Subject, limits ratelimit.Limits) error {
	return g.change(ctx, func(tx *state.Tx) error {
		if s.Key != "" && tx.Get(state.AccessKey(s.Key)) == nil {
			return noSuchKey(s.Key)
		}
		added := 0
		if tx.Get(s.indexKey()) == nil {
			added = 1
			tx.Grow()
		}
		if err := restamp(tx, added); err != nil {
			return err
		}
		return state.Put(tx, s.indexKey(), customLimit{formatVersion, s, limits})
	})
}

// DeleteLimits removes a subject's custom limits.
func (g *Gate) DeleteLimits(ctx context.Context, s Subject) error {
	return g.change(ctx, func(tx *state.Tx) error {
		if tx.Get(s.indexKey()) == nil {
			return ErrNoSuchLimit
		}
		tx.Delete(s.indexKey())
		return restamp(tx, -1)
	})
}

// CustomLimits returns all of them as they stand now. The map must not be changed.
func (g *Gate) CustomLimits(ctx context.Context) (map[Subject]ratelimit.Limits, error) {
	p, err := g.policySince(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	return p.limits, nil
}

func (g *Gate) readLimits(ctx context.Context) (map[Subject]ratelimit.Limits, error) {
	limits := map[Subject]ratelimit.Limits{}
	for entry, err := range g.state.Scan(ctx, state.SystemNamespace, state.LimitPrefix, "", "") {
		if err != nil {
			return nil, err
		}
		custom, err := state.Decode[customLimit](entry.Value)
		if err == nil {
			err = checkVersion("a custom limit", custom.Version)
		}
		if err != nil {
			return nil, err
		}
		limits[custom.Subject] = custom.Limits
	}
	return limits, nil
}
