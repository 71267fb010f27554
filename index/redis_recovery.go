package index

import (
	"context"
	"strconv"
	"time"
)

// Recovery is the lease on a namespace that Redis refuses to serve until it is opened again.
type Recovery struct {
	// Token is that of the history which Open begins.
	Token             string
	redis             *Redis
	namespace, holder string
	// steps counts those that have changed the namespace.
	steps int
}

// Fence holds for as long as Redis has the lease.
func (c *Recovery) Fence() Fence { return Fence{lease: c.holder} }

// Recover takes the lease. It returns nil if another has it, or if the namespace is open
// in a history other than the one that the caller doubts.
func (r *Redis) Recover(ctx context.Context, namespace string, doubted uint64, life time.Duration) (*Recovery, error) {
	holder := r.writer + strconv.FormatUint(r.serial.Add(1), 10)
	cmd, err := r.step(ctx, namespace, Fence{}, "lease", holder, life.Milliseconds(), doubted)
	if err != nil || cmd.Val() != int64(1) {
		return nil, err
	}
	return &Recovery{redis: r, namespace: namespace, holder: holder}, nil
}

// step is sent only once: if a copy arrived late, it could undo the steps that follow. After an error
// the caller must give up, and the next lease then keeps a late step out.
func (c *Recovery) step(ctx context.Context, name string, args ...any) error {
	args = append([]any{0, c.holder, name}, args...)
	return classify(historyScript.Run(ctx, c.redis.client, c.redis.keys(c.namespace).withStamps(), args...).Err())
}

// change is step for one that Redis must not lose.
func (c *Recovery) change(ctx context.Context, name string, args ...any) error {
	c.steps++
	return c.step(ctx, name, append([]any{c.steps - 1}, args...)...)
}

// Renew makes the lease last for life from now.
func (c *Recovery) Renew(ctx context.Context, life time.Duration) error {
	return c.step(ctx, "renew", "", life.Milliseconds())
}

// Release gives up, and leaves the namespace closed.
func (c *Recovery) Release(ctx context.Context) error { return c.step(ctx, "release") }

// Wipe empties the namespace.
func (c *Recovery) Wipe(ctx context.Context) error { return c.change(ctx, "wipe") }

// Load applies writes in order.
func (c *Recovery) Load(ctx context.Context, writes []Write) error {
	args := make([]any, 0, 3*len(writes))
	for _, w := range writes {
		w = w.sealed()
		args = append(args, string(rune(w.Kind)), w.Key, w.Value)
	}
	return c.change(ctx, "load", args...)
}

// Count sets the counters of a namespace that has been loaded.
func (c *Recovery) Count(ctx context.Context, commit, lamport uint64) error {
	return c.change(ctx, "count", commit, lamport)
}

// Open ends the recovery: the namespace is served in a history, whose commits up to shipped are in the bucket.
// A put, if given, becomes its next commit in the same step.
func (c *Recovery) Open(ctx context.Context, history, shipped uint64, put *Write) error {
	if put == nil {
		return c.change(ctx, "open", history, c.Token, shipped)
	}
	return c.change(ctx, "open", history, c.Token, shipped, put.Key, put.sealed().Value)
}
