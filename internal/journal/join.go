package journal

import (
	"context"
	"errors"
	"math/rand/v2"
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

func raced(err error) bool { return errors.Is(err, errRaced) || errors.Is(err, index.ErrStale) }

// join returns where Redis has the namespace, once that is known to be no less than the bucket has.
func (n *namespace) join(ctx context.Context, k knowledge, create bool) (index.Standing, error) {
	if n.failures > 0 && !n.unrecoverable() {
		if err := pause(ctx, min(joinPause<<min(n.failures, 10), n.Timeout/4)); err != nil {
			return index.Standing{}, err
		}
	}
	for {
		seen, err := n.standing(ctx)
		if err == nil {
			err = errors.Join(n.checkOwner(seen), n.checkGuarded(seen))
		}
		if err != nil {
			return seen, err
		}
		if k.mayUse(seen) {
			if now, sound, err := n.compare(ctx, seen, k.known.History == 0); err != nil || sound {
				return now, errors.Join(err, n.chooseAck(ctx))
			}
		} else if seen.History == 0 && !create {
			if err := n.checkPresent(ctx); err != nil {
				return seen, err
			}
		}
		if err := n.confirmTenure(ctx, seen.Open); err != nil {
			return seen, err
		}
		opened, err := n.underLease(ctx, seen.History, func(ctx context.Context, lease *index.Recovery) (index.Standing, error) {
			return n.recover(ctx, lease, seen, k)
		})
		if err == nil && opened.Open {
			return opened, n.chooseAck(ctx)
		} else if err != nil && !raced(err) {
			n.failures++
			return seen, err
		}
		if err := pause(ctx, joinPause/2+rand.N(joinPause)); err != nil {
			return seen, err
		}
	}
}

// mayUse reports whether nothing but the bucket could speak against a standing.
func (k knowledge) mayUse(s index.Standing) bool {
	same := s.History == k.known.History && s.Token == k.known.Token
	return s.Open && s.Version == index.Version && s.Flaw == "" && (!same || !k.ended && k.damage == nil && s.Commit >= k.known.Seen && s.Shipped >= k.known.Shipped)
}

func (n *namespace) standing(ctx context.Context) (index.Standing, error) {
	return n.standingIn(ctx, index.Fence{})
}

func (n *namespace) standingIn(ctx context.Context, f index.Fence) (index.Standing, error) {
	ctx, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	return n.redis.StandingIn(ctx, n.name, f)
}

// checkPresent returns errAbsent if the bucket has no more of the namespace than a first recovery that was cut short.
func (n *namespace) checkPresent(ctx context.Context) error {
	for object, err := range segment.ListWithin(ctx, n.store, n.name+"/", n.Timeout) {
		base, isMark := strings.CutPrefix(object.Name, historyDir(n.name))
		if m, _ := parseHistoryName(base); err != nil || !isMark || slices.Contains(startKinds, m.kind) {
			return err
		}
	}
	return errAbsent
}

// compare reports whether an open namespace can be trusted. A frontend that has seen nothing of it
// also lists the journal, since it cannot tell whether Redis went back without changing its identity.
func (n *namespace) compare(ctx context.Context, s index.Standing, thoroughly bool) (index.Standing, bool, error) {
	var last, lastSlot uint64
	if thoroughly {
		entries, err := list(ctx, n.Journal, entryDir(n.name), parseEntryName)
		if err != nil {
			return s, false, err
		}
		for _, e := range entries {
			if e.name.History == s.History {
				last, lastSlot = max(last, e.name.Last), max(lastSlot, e.name.Slot)
			}
		}
	}
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err == nil {
		err = n.checkFit(s, latestStart(marks), marks)
	}
	if err != nil {
		return s, false, err
	}
	superseded := slices.ContainsFunc(marks, func(m listed[historyMark]) bool { return m.name.history > s.History })
	now, err := n.standing(ctx) // after the listing, so that a busy Redis is not taken to be behind
	if err != nil || now.History != s.History || now.Token != s.Token {
		return s, false, err
	}
	hasAll := now.Commit >= last && now.Done.Number+uint64(len(now.Assigned)) >= lastSlot
	return now, now.Open && !superseded && latestStart(marks) == s.History && hasAll, nil
}

// underLease returns a standing that is not Open if the work is somebody else's.
func (n *namespace) underLease(ctx context.Context, doubted uint64, work func(context.Context, *index.Recovery) (index.Standing, error)) (index.Standing, error) {
	step, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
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
	standing, err := work(ctx, lease)
	if err != nil {
		release, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseLife)
		defer cancel()
		_ = lease.Release(release) // or it runs out
		return standing, errors.Join(err, context.Cause(ctx))
	}
	return standing, nil
}
