package journal

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// leaseLife is how long the others wait for a frontend that died while it was recovering.
	leaseLife = 3 * time.Second
	// joinPause is about how often they look.
	joinPause = 40 * time.Millisecond
)

// errRaced is another recovery at work. It has lost its lease, or this one has.
var errRaced = errors.New("another recovery has begun")

// join returns where Redis has the namespace, once that is known to be no less than the bucket has.
// known is what this frontend last saw, and ended whether the bucket has shown that to be over.
func (n *namespace) join(ctx context.Context, known index.Fence, ended, create bool) (index.Standing, error) {
	if n.failures > 0 {
		if err := pause(ctx, min(joinPause<<min(n.failures, 10), n.Timeout/4)); err != nil {
			return index.Standing{}, err
		}
	}
	for {
		standing, err := n.standing(ctx)
		if err != nil {
			return standing, err
		}
		sound := standing.Open && (standing.History != known.History || !ended && standing.Commit >= known.Seen)
		if sound {
			if standing, sound, err = n.compare(ctx, standing, known.History == 0); err != nil || sound {
				return standing, errors.Join(err, n.rechooseAck(ctx))
			}
		} else if standing.History == 0 && !create {
			marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
			if err != nil {
				return standing, err
			} else if latestStart(marks) == 0 {
				return standing, errAbsent
			}
		}
		opened, err := n.recoverUnderLease(ctx, standing.History, known)
		if err == nil && opened.Open {
			return opened, n.rechooseAck(ctx)
		} else if err != nil && !errors.Is(err, errRaced) && !errors.Is(err, index.ErrStale) {
			return standing, err
		}
		if err := pause(ctx, joinPause/2+mathrand.N(joinPause)); err != nil {
			return standing, err
		}
	}
}

func (n *namespace) standing(ctx context.Context) (index.Standing, error) {
	ctx, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	return n.redis.Standing(ctx, n.name)
}

// rechooseAck comes before the first commit to what may be another Redis.
func (n *namespace) rechooseAck(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	return n.chooseAck(ctx)
}

// compare reports whether an open namespace can be trusted. A frontend that has seen nothing of it
// also lists the journal, since it cannot tell whether Redis went back without changing its identity.
func (n *namespace) compare(ctx context.Context, s index.Standing, thoroughly bool) (index.Standing, bool, error) {
	var last uint64
	if thoroughly {
		entries, err := list(ctx, n.Journal, entryDir(n.name), parseEntryName)
		if err != nil {
			return s, false, err
		}
		for _, e := range entries {
			if e.name.History == s.History {
				last = max(last, e.name.Last)
			}
		}
	}
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err != nil {
		return s, false, err
	}
	superseded := slices.ContainsFunc(marks, func(m listed[historyMark]) bool { return m.name.history > s.History })
	now, err := n.standing(ctx) // after the listing, so that a busy Redis is not taken to be behind
	if err != nil || now.History != s.History {
		return s, false, err
	}
	return now, now.Open && !superseded && latestStart(marks) == s.History && now.Commit >= last, nil
}

// recoverUnderLease returns a standing that is not Open if the work is somebody else's.
func (n *namespace) recoverUnderLease(ctx context.Context, doubted uint64, known index.Fence) (index.Standing, error) {
	step, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	if err := n.checkDeployment(step); err != nil {
		return index.Standing{}, err
	}
	lease, err := n.redis.Recover(step, n.name, doubted, leaseLife)
	if err != nil || lease == nil {
		return index.Standing{}, err
	}
	ctx, lose := context.WithCancelCause(ctx)
	defer lose(nil)
	go func() {
		for pause(ctx, leaseLife/4) == nil {
			if err := lease.Renew(ctx, leaseLife); errors.Is(err, index.ErrStale) {
				lose(errRaced)
			}
		}
	}()
	standing, err := n.recover(ctx, lease, known)
	if err != nil {
		if !errors.Is(err, errRaced) && !errors.Is(err, index.ErrStale) {
			n.failures++
		}
		release, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseLife)
		defer cancel()
		_ = lease.Release(release) // or it runs out
		return standing, errors.Join(err, context.Cause(ctx))
	}
	return standing, nil
}

// recover begins a new history, with what Redis has if that is all that the bucket has, and else from the bucket.
// Interrupted at any point, it leaves the namespace closed and the bucket as good as before.
func (n *namespace) recover(ctx context.Context, lease *index.Recovery, known index.Fence) (index.Standing, error) {
	began := time.Now()
	had, err := n.standing(ctx)
	if err != nil {
		return had, err
	}
	// Each claim leaves objects behind, so a recovery that keeps failing must fail before it.
	if n.failures > 0 {
		if err := n.rehearse(ctx, had); err != nil {
			return had, err
		}
	}
	history, parent, err := n.claim(ctx, had)
	if err != nil {
		return had, err
	}
	l, reload, err := n.weigh(ctx, had, parent, had.History != 0)
	if err != nil {
		return had, err
	}
	s := start{History: history, Parent: parent, Base: l.last, First: l.last + 1, Reloaded: reload}
	now := index.Standing{History: history, Open: true, Commit: had.Commit, Shipped: l.last}
	var mark *index.Write
	if n.mayHaveLost(s, had, known) {
		if mark, err = n.lossMark(history, l, began); err != nil {
			return had, err
		}
	}
	lossy := mark != nil
	if reload {
		s.First = l.last + commitJump
		if err := n.reload(ctx, lease, l, s, mark); err != nil {
			return had, err
		}
		now.Commit, now.Shipped, mark = s.First, s.First, nil
	} else if lossy {
		now.Commit++
	}
	if err := n.putJSON(ctx, historyName(n.name, history, kindStart), s); err != nil {
		return had, err
	}
	// A later recovery has either seen this start, or is seen here.
	step, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	if err := n.checkFence(step, history); err != nil {
		return had, err
	}
	if err := lease.Open(step, history, now.Shipped, mark); err != nil {
		return had, err
	}
	n.report(s, had, lossy, time.Since(began))
	return now, nil
}

// weigh reads the lineage that ends in parent, and decides whether Redis must be reloaded from it. With prove it
// then reads it all, so that a Redis which holds something is not wiped for a journal that turns out to be damaged.
func (n *namespace) weigh(ctx context.Context, had index.Standing, parent uint64, prove bool) (l *lineage, reload bool, err error) {
	if l, err = n.trace(ctx, parent); err != nil {
		return nil, false, err
	}
	switch {
	case had.History == parent && had.Shipped > l.last:
		return nil, false, behindRedis(fmt.Sprintf("commit %d, and the bucket ends at %d", had.Shipped, l.last))
	case parent == 0 && had.Commit == 0:
		return l, false, n.checkUnused(ctx)
	case l.heldBy(had.History, had.Commit):
		return l, false, nil
	case parent == 0:
		return nil, false, behindRedis("commits of a namespace that the bucket does not know")
	case prove:
		for _, err := range n.replay(ctx, l) {
			if err != nil {
				return nil, false, err
			}
		}
	}
	return l, true, nil
}

// rehearse does a recovery's reading, and writes nothing.
func (n *namespace) rehearse(ctx context.Context, had index.Standing) error {
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err == nil {
		_, _, err = n.weigh(ctx, had, latestStart(marks), true)
	}
	return err
}

func (n *namespace) report(s start, had index.Standing, lossy bool, took time.Duration) {
	const consequence = "; commits acknowledged under --ack index that Redis lost before they were journaled are gone, " +
		"and their uploaded records will appear in the stream lost+found"
	log := n.Logger.With("namespace", n.name, "history", s.History, "redis_commit", had.Commit, "bucket_commit", s.Base, "took", took)
	switch {
	case s.Reloaded && lossy:
		log.Warn("recovered Redis from the bucket" + consequence)
	case s.Reloaded:
		log.Warn("recovered Redis from the bucket")
	case lossy:
		log.Warn("Redis has restarted or failed over, and has all that the bucket has" + consequence)
	case s.Parent != 0:
		log.Info("Redis has restarted or failed over, and has all that the bucket has")
	}
}

// checkUnused keeps a namespace that has lost both Redis and its journal from starting empty,
// after which the sweep would take all its segments for orphans. An upload may come just before the first commit.
func (n *namespace) checkUnused(ctx context.Context) error {
	segments, err := list(ctx, n.Journal, segment.ObjectPrefix(n.name), func(base string) (segment.ID, bool) {
		id, err := segment.ParseID(base)
		return id, err == nil && time.Since(id.Time()) > n.lossMargin()
	})
	if len(segments) > 0 {
		return fmt.Errorf("the bucket has segments, such as %s, but no journal, and Redis is empty; restore the journal, or move the segments away", segments[0].Name)
	}
	return err
}

// behindRedis refuses to destroy what may be the only copy.
func behindRedis(has string) error {
	return fmt.Errorf("the bucket has lost journal objects: Redis has shipped %s; restore them, or empty Redis to accept the bucket as it is", has)
}

// claim takes a history number that nobody else will start, and ends all earlier ones.
// It returns the latest that was started.
func (n *namespace) claim(ctx context.Context, had index.Standing) (history, parent uint64, err error) {
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err != nil {
		return 0, 0, err
	}
	if had.History > latestStart(marks) {
		return 0, 0, behindRedis(fmt.Sprintf("history %d, and the bucket ends at %d", had.History, latestStart(marks)))
	}
	// Numbers are dense, so that a shipper need only look for the fence after its own.
	for _, m := range marks {
		history = max(history, m.name.history)
	}
	history++
	mine := kindClaim + "-" + rand.Text()
	for _, kind := range []string{kindFence, mine} {
		if err := n.putJSON(ctx, historyName(n.name, history, kind), struct{}{}); err != nil {
			return 0, 0, err
		}
	}
	if marks, err = list(ctx, n.Journal, historyDir(n.name), parseHistoryName); err != nil {
		return 0, 0, err
	}
	for _, m := range marks {
		if m.name.history > history || m.name.history == history && m.name.kind != mine && strings.HasPrefix(m.name.kind, kindClaim) {
			return 0, 0, errRaced
		}
	}
	return history, latestStart(marks), nil
}
