package journal

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"
)

// A stale Redis can assign a slot that has been pruned, and its PUT then succeeds. Two rules keep that from counting:
//
//   - A slot is pruned only under a checkpoint that has been in the bucket for the history's keep (prune.go).
//   - A writer counts its PUT only with a listing that shows no checkpoint over the slot, and that
//     began after the PUT had ended, or at most a quarter of the keep before.
//
// One listing serves many slots, and it runs beside the PUT. Each side times itself, so no two clocks need agree.

// MaxKeep is the keep of a history, unless the frontend that begins it is given a shorter one.
const MaxKeep = 2 * time.Minute

// terms are what all frontends must agree on within a history. They end the name of its claim, and so its token.
type terms struct {
	keep time.Duration
	// conditional is set if a recovery will seal the history, so that writers need not read the fence.
	conditional bool
}

func (t terms) String() string {
	if t.conditional {
		return fmt.Sprintf("%d-sealed", t.keep.Milliseconds())
	}
	return fmt.Sprintf("%d-fenced", t.keep.Milliseconds())
}

// termsOfClaim gives zero for a claim of version 1, whose history has no slots.
func termsOfClaim(kind string) (t terms) {
	var (
		millis int64
		end    string
	)
	_, after, _ := strings.Cut(strings.TrimPrefix(kind, kindClaim+"-"), "-")
	_, _ = fmt.Sscanf(after, "%d-%s", &millis, &end)
	return terms{time.Duration(millis) * time.Millisecond, end == "sealed"}
}

func termsOfToken(token string) terms {
	_, claim := splitToken(token)
	return termsOfClaim(claim)
}

// window is for how long a look at the checkpoints holds.
func (t terms) window() time.Duration { return t.keep / 4 }

// sighting is one look at a namespace's checkpoints, and at the fence after a history.
type sighting struct {
	history uint64
	began   time.Time
	done    chan struct{}
	latest  checkpointName
	err     error
}

// holdsAt goes by both clocks, since the monotonic one may stand still while a machine is suspended.
func (s *sighting) holdsAt(history uint64, t time.Time, window time.Duration) bool {
	return s != nil && s.history == history && (!t.After(s.began) || max(t.Sub(s.began), t.Round(0).Sub(s.began.Round(0))) <= window)
}

// lookAhead begins a look if the last will soon be too old.
func (n *namespace) lookAhead(history uint64, window time.Duration) {
	n.lookFor(history, time.Now(), window*3/4)
}

// maxLooksAtOnce keeps a store that lists slowly from getting a listing for each slot, and so becoming slower still.
const maxLooksAtOnce = 2

// lookFor returns a look that holds at a time, or the latest if no more may begin. It may still be in progress.
func (n *namespace) lookFor(history uint64, at time.Time, window time.Duration) *sighting {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range []*sighting{n.looked, n.looking} {
		if s.holdsAt(history, at, window) {
			return s
		}
	}
	if n.looks >= maxLooksAtOnce && n.looking != nil {
		return n.looking
	}
	s := &sighting{history: history, began: time.Now(), done: make(chan struct{})}
	n.looking, n.looks = s, n.looks+1
	go n.sight(s)
	return s
}

func (n *namespace) sight(s *sighting) {
	defer close(s.done)
	ctx, cancel := context.WithTimeout(context.Background(), n.Timeout)
	defer cancel()
	fence := make(chan error, 1)
	go func() { fence <- n.checkFence(ctx, s.history) }()
	checkpoints, err := list(ctx, n.Journal, checkpointDir(n.name), parseCheckpointName)
	for _, c := range checkpoints {
		if s.latest.before(c.name) {
			s.latest = c.name
		}
	}
	s.err = cmp.Or(<-fence, err)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.looks--; s.err == nil {
		n.looked = s
	}
	if n.looking == s {
		n.looking = nil
	}
}

// checkNotPruned proves that the slot which begins with a commit had not been pruned when its PUT ended.
func (n *namespace) checkNotPruned(ctx context.Context, history, first uint64, ended time.Time, window time.Duration) error {
	var s *sighting
	for !s.holdsAt(history, ended, window) {
		var err error
		if s, err = n.awaitLook(ctx, n.lookFor(history, ended, window)); err != nil {
			return fmt.Errorf("list the checkpoints: %w", err)
		}
	}
	if s.err == nil && s.latest.covers(entryName{History: history, Last: first}) {
		return fmt.Errorf("%w: a checkpoint has replaced it", errSlotTaken)
	}
	return s.err
}

// awaitLook begins a second look if the first is late, since the store does not send a listing again.
func (n *namespace) awaitLook(ctx context.Context, first *sighting) (*sighting, error) {
	late := time.NewTimer(time.Until(first.began.Add(n.pace.patience())))
	defer late.Stop()
	select {
	case <-first.done:
		return first, nil
	default:
	}
	second := new(sighting) // which is never done
	for {
		select {
		case <-first.done:
			return first, nil
		case <-second.done:
			return second, nil
		case <-late.C:
			second = n.lookFor(first.history, time.Now(), 0)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
