package index

import (
	"context"
	_ "embed"
	"errors"
	"iter"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	//go:embed fence.lua
	fenceSource string
	//go:embed history.lua
	historySource string

	historyScript = redis.NewScript(fenceSource + historySource)
)

// ErrStale refuses a call whose Fence does not hold, or whose Recovery has lost its lease.
// The call changed nothing.
var ErrStale = errors.New("the index may have gone back, and must be compared with the bucket")

// Fence is what a caller knows of a namespace. A call is refused unless Redis is in that history,
// has not restarted or failed over since it entered it, and has reached the commit Seen.
//
// Under a Fence the change log is kept until it is marked as shipped. The zero Fence always holds.
type Fence struct{ History, Seen uint64 }

func classify(err error) error {
	if redis.HasErrorPrefix(err, "STALE") {
		return ErrStale
	}
	return err
}

// step runs a step of history.lua that can be repeated.
func (r *Redis) step(ctx context.Context, namespace string, f Fence, args ...any) (cmd *redis.Cmd, err error) {
	if err := checkNamespace(namespace); err != nil {
		return nil, err
	}
	args = append([]any{f.History, f.Seen}, args...)
	err = persist(ctx, func() error {
		cmd = historyScript.Run(ctx, r.client, r.keys(namespace).shared(), args...)
		return cmd.Err()
	})
	return cmd, classify(err)
}

// Standing is where Redis has a namespace.
type Standing struct {
	// History is zero if Redis has nothing whole of the namespace.
	History uint64
	// Open is false if Redis has restarted or failed over since it entered the history, or a recovery has begun.
	Open                     bool
	Commit, Shipped, Lamport uint64
	// Entries counts the keys and extents.
	Entries uint64
}

// Standing needs no fence.
func (r *Redis) Standing(ctx context.Context, namespace string) (Standing, error) {
	cmd, err := r.step(ctx, namespace, Fence{}, "standing")
	if err != nil {
		return Standing{}, err
	}
	n, err := cmd.Uint64Slice()
	if err != nil {
		return Standing{}, err
	}
	return Standing{History: n[0], Open: n[1] == 1, Commit: n[2], Shipped: n[3], Lamport: n[4], Entries: n[5]}, nil
}

// These bound one reply of Redis.
const (
	maxUnshippedCount = 512
	maxUnshippedSize  = 8 << 20
	dumpPage          = 1000
)

// Unshipped returns the stored changes that follow shipped, which is after or the last that was marked.
func (r *Redis) Unshipped(ctx context.Context, namespace string, f Fence, after uint64) (shipped uint64, changes [][]byte, err error) {
	cmd, err := r.step(ctx, namespace, f, "unshipped", after, maxUnshippedCount, maxUnshippedSize)
	if err != nil {
		return 0, nil, err
	}
	reply, err := cmd.Slice()
	if err != nil {
		return 0, nil, err
	}
	for _, change := range reply[1:] {
		changes = append(changes, []byte(change.(string)))
	}
	return uint64(reply[0].(int64)), changes, nil
}

// MarkShipped lets Redis forget the changes up to a commit.
func (r *Redis) MarkShipped(ctx context.Context, namespace string, f Fence, through uint64) error {
	_, err := r.step(ctx, namespace, f, "shipped", through)
	return err
}

// Dump yields all that a namespace holds, a page at a time, each within timeout. It is no snapshot: replaying over it
// the changes made since before it began gives a true state.
func (r *Redis) Dump(ctx context.Context, namespace string, f Fence, timeout time.Duration) iter.Seq2[[]Write, error] {
	return func(yield func([]Write, error) bool) {
		for cursor, more := "0", true; more; more = cursor != "0" {
			var (
				page []Write
				err  error
			)
			if page, cursor, err = r.dumpValues(ctx, namespace, f, cursor, timeout); !yield(page, err) || err != nil {
				return
			}
		}
		for after := "-"; ; {
			page, err := r.dumpExtents(ctx, namespace, f, after, timeout)
			if !yield(page, err) || len(page) < dumpPage {
				return
			}
			after = "(" + string(page[len(page)-1].Key)
		}
	}
}

func (r *Redis) dumpValues(ctx context.Context, namespace string, f Fence, cursor string, timeout time.Duration) (page []Write, next string, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	cmd, err := r.step(ctx, namespace, f, "values", cursor, dumpPage)
	if err != nil {
		return nil, "", err
	}
	reply := cmd.Val().([]any)
	for pairs := reply[1].([]any); len(pairs) > 0; pairs = pairs[2:] {
		page = append(page, Write{WritePut, []byte(pairs[0].(string)), []byte(pairs[1].(string))})
	}
	return page, reply[0].(string), nil
}

func (r *Redis) dumpExtents(ctx context.Context, namespace string, f Fence, after string, timeout time.Duration) (page []Write, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	cmd, err := r.step(ctx, namespace, f, "extents", after, dumpPage)
	if err != nil {
		return nil, err
	}
	members, err := cmd.StringSlice()
	for _, member := range members {
		page = append(page, Write{Kind: WriteAddExtent, Key: []byte(member)})
	}
	return page, err
}

// Recovery is the lease on a namespace that Redis refuses to serve until it is opened again.
type Recovery struct {
	redis             *Redis
	namespace, holder string
}

// Recover takes the lease. It returns nil if another has it, or if the namespace is open
// in a history other than the one that the caller doubts.
func (r *Redis) Recover(ctx context.Context, namespace string, doubted uint64, life time.Duration) (*Recovery, error) {
	holder := r.writer + strconv.FormatUint(r.serial.Add(1), 10)
	cmd, err := r.step(ctx, namespace, Fence{}, "lease", holder, life.Milliseconds(), doubted)
	if err != nil || cmd.Val() != int64(1) {
		return nil, err
	}
	return &Recovery{r, namespace, holder}, nil
}

// step is sent only once: if a copy arrived late, it could undo the steps that follow. After an error
// the caller must give up, and the next lease then keeps a late step out.
func (c *Recovery) step(ctx context.Context, name string, args ...any) error {
	args = append([]any{0, 0, name, c.holder}, args...)
	return classify(historyScript.Run(ctx, c.redis.client, c.redis.keys(c.namespace).shared(), args...).Err())
}

// Renew makes the lease last for life from now.
func (c *Recovery) Renew(ctx context.Context, life time.Duration) error {
	return c.step(ctx, "renew", life.Milliseconds())
}

// Release gives up, and leaves the namespace closed.
func (c *Recovery) Release(ctx context.Context) error { return c.step(ctx, "release") }

// Wipe empties the namespace.
func (c *Recovery) Wipe(ctx context.Context) error { return c.step(ctx, "wipe") }

// Load applies writes in order.
func (c *Recovery) Load(ctx context.Context, writes []Write) error {
	args := make([]any, 0, 3*len(writes))
	for _, w := range writes {
		args = append(args, string(rune(w.Kind)), w.Key, w.Value)
	}
	return c.step(ctx, "load", args...)
}

// Count sets the counters of a namespace that has been loaded.
func (c *Recovery) Count(ctx context.Context, commit, lamport uint64) error {
	return c.step(ctx, "count", commit, lamport)
}

// Open ends the recovery: the namespace is served in a history, whose commits up to shipped are in the bucket.
// A put, if given, becomes its next commit in the same step.
func (c *Recovery) Open(ctx context.Context, history, shipped uint64, put *Write) error {
	if put == nil {
		return c.step(ctx, "open", history, shipped)
	}
	return c.step(ctx, "open", history, shipped, put.Key, put.Value)
}

const deploymentKey = "millrace:deployment"

// Deployment returns the id of the deployment that this Redis belongs to. If it belongs to none, that becomes id.
func (r *Redis) Deployment(ctx context.Context, id string) (string, error) {
	return r.stamp(ctx, deploymentKey, id)
}

// SetDeployment replaces that id.
func (r *Redis) SetDeployment(ctx context.Context, id string) error {
	return persist(ctx, func() error { return r.client.Set(ctx, deploymentKey, id, 0).Err() })
}
