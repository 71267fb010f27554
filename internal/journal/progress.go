package journal

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/index"
)

// maxBacklog bounds what one frontend adds to Redis's change log while the bucket takes nothing.
const maxBacklog = 64 << 20

// backlog is what this frontend has committed to a namespace and does not know to be journaled.
type backlog struct {
	bytes int
	runs  []backlogRun // oldest first
}

// backlogRun is the commits of one tick.
type backlogRun struct {
	began time.Time
	last  uint64
	bytes int
}

func (b *backlog) add(commit uint64, bytes int) {
	if len(b.runs) == 0 || time.Since(b.runs[len(b.runs)-1].began) > tick {
		b.runs = append(b.runs, backlogRun{began: time.Now()})
	}
	run := &b.runs[len(b.runs)-1]
	run.last, run.bytes, b.bytes = commit, run.bytes+bytes, b.bytes+bytes
}

func (b *backlog) drop(shipped uint64) {
	for ; len(b.runs) > 0 && b.runs[0].last <= shipped; b.runs = b.runs[1:] {
		b.bytes -= b.runs[0].bytes
	}
}

func (n *namespace) backlog() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.unshipped.bytes
}

func (n *namespace) sawHead(h index.Head, size int) bool {
	return n.saw(index.Fence{History: h.Last.History, Seen: h.Last.Commit, Shipped: h.Shipped}, size)
}

// saw notes how far Redis and the journal have got, and reports whether that history is still the trusted one.
// size is what this frontend has added with the commit f.Seen.
func (n *namespace) saw(f index.Fence, size int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History != f.History {
		return false
	}
	if n.fallBehind(); f.Shipped > n.known.Shipped {
		n.known.Shipped, n.behindFrom = f.Shipped, time.Now()
	}
	if n.known.Seen = max(n.known.Seen, f.Seen); size > 0 {
		n.unshipped.add(f.Seen, size)
	}
	n.unshipped.drop(n.known.Shipped)
	return n.trusted
}

func (n *namespace) hint(commit uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fallBehind()
	n.hinted = commit
}

func (n *namespace) fallBehind() {
	if max(n.known.Seen, n.hinted) <= n.known.Shipped {
		n.behindFrom = time.Now()
	}
}

// lag counts the commits that may not be in the bucket, and says since when the journal has not grown.
func (n *namespace) lag() (f index.Fence, since time.Time, behind uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.known, n.behindFrom, max(n.known.Seen, n.hinted, n.known.Shipped) - n.known.Shipped
}

func (n *namespace) currentShipper() *shipper {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.shipper
}

func (n *namespace) await(ctx context.Context, p index.Point) error {
	s := n.currentShipper()
	if s == nil || s.history != p.History {
		return index.ErrStale
	}
	return s.await(ctx, p)
}

// catchUp returns once all that Redis has now is in the bucket, with a fence that has seen just that.
func (n *namespace) catchUp(ctx context.Context, f index.Fence) (index.Fence, error) {
	_, head, err := n.redis.ReadIn(ctx, n.name, f, index.Query{})
	if err != nil {
		return f, err
	}
	if n.sawHead(head, 0); head.Last.Commit > head.Shipped {
		err = n.await(ctx, head.Last)
	}
	f.Seen, f.Shipped = head.Last.Commit, head.Last.Commit
	return f, err
}
