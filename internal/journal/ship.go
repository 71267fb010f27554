package journal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// maxBacklog bounds what one frontend adds to Redis's change log while the bucket takes nothing.
const maxBacklog = 64 << 20

// ship returns once the commits of f's history up to f.Seen are in the bucket, where any later
// recovery will find them. Frontends may ship the same commits, which does no harm.
func (n *namespace) ship(ctx context.Context, f index.Fence) error {
	if durable, err := n.durableIn(f.History); err != nil || durable >= f.Seen {
		return err
	}
	if err := n.shipping.Acquire(ctx, 1); err != nil {
		return err
	}
	defer n.shipping.Release(1)
	for {
		durable, err := n.durableIn(f.History)
		if err != nil || durable >= f.Seen {
			return err
		}
		began, backlog := time.Now(), n.backlog()
		if durable, err = n.shipNext(ctx, f, durable); errors.Is(err, index.ErrStale) {
			n.doubt(f.History)
		} else if errors.Is(err, index.ErrDamaged) {
			n.end(f.History) // the recovery replaces the change log by a checkpoint
			err = fmt.Errorf("%w: %s", index.ErrStale, err.Error())
		}
		if err != nil {
			return err
		}
		n.mu.Lock()
		if n.known.History == f.History {
			if n.durable, n.behindFrom = max(n.durable, durable), began; durable >= f.Seen {
				n.unshipped = max(n.unshipped-backlog, 0)
			}
			if n.durable >= n.known.Seen { // the object may hold commits that were counted after it was begun
				n.unshipped = 0
			}
		}
		n.mu.Unlock()
		if durable >= f.Seen {
			return nil
		}
	}
}

func (n *namespace) durableIn(history uint64) (uint64, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History != history {
		return 0, index.ErrStale
	}
	return n.durable, nil
}

// shipNext writes at most one object, and returns the commit that the bucket then reaches.
func (n *namespace) shipNext(ctx context.Context, f index.Fence, after uint64) (uint64, error) {
	shipped, changes, err := n.redis.Unshipped(ctx, n.name, f, after)
	if err != nil || shipped >= f.Seen {
		return shipped, err
	}
	entry := entryName{History: f.History, First: shipped + 1, Last: shipped + uint64(len(changes))}
	if err := n.put(ctx, entry.in(n.name), joinChanges(changes)); err != nil {
		return 0, fmt.Errorf("ship the journal: %w", err)
	}
	if err := n.checkFence(ctx, f.History); err != nil {
		return 0, err
	}
	// If this fails the commits are safe all the same, and the next mark covers them.
	if err := n.redis.MarkShipped(ctx, n.name, f, entry.Last); index.Refused(err) {
		n.Troubles.SetFor(trouble.RedisRefuses, "", fmt.Errorf("the change log in Redis cannot be trimmed, and grows: %w", err), time.Minute)
	}
	return entry.Last, nil
}

// checkFence proves that no later history had begun before now. A recovery writes the fence and then
// lists the journal; a shipper writes the journal and then reads the fence. So one sees the other,
// with no conditional PUT and whichever Redis each of them is talking to.
func (n *namespace) checkFence(ctx context.Context, history uint64) error {
	began := time.Now()
	_, err := n.store.Get(ctx, fenceName(n.name, history+1), 0, segment.Whole)
	if err != nil && !errors.Is(err, segment.ErrMissing) {
		return fmt.Errorf("read the journal's fence: %w", err)
	}
	if err == nil {
		n.end(history)
		return index.ErrStale
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history {
		n.checked = began
	}
	return nil
}

// end makes sure that a history is not used again.
func (n *namespace) end(history uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history {
		n.trusted, n.ended = false, true
	}
}
