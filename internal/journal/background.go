package journal

import (
	"context"
	"errors"
	"time"

	"github.com/millrace-streams/millrace/index"
)

const (
	tick = 100 * time.Millisecond
	// shipAfter leaves the rest of a second for the PUT.
	shipAfter = 400 * time.Millisecond
	// standInAfter is when a frontend ships the commits of another, which has probably died.
	standInAfter = 700 * time.Millisecond
	// recheckAfter is how often a namespace in use is checked for a primary that has been replaced.
	recheckAfter = 2 * time.Second
	// forgetAfter is how long an unused namespace stays in memory.
	forgetAfter = time.Hour
)

func (j *Journal) run() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case notice := <-j.redis.Notices():
			j.pass(notice)
		case now := <-ticker.C:
			for _, n := range j.all() {
				if n.forgetIfIdle(now); n.due(now) && n.tending.CompareAndSwap(false, true) {
					j.work.Go(n.tend)
				}
			}
		case <-j.running.Done():
			return
		}
	}
}

func (j *Journal) pass(notice index.Notice) {
	if notice.Namespace != "" && notice.Commit == 0 {
		if n := j.existing(notice.Namespace); n != nil && n.currentShipper() != nil {
			n.currentShipper().hear()
		}
		return
	}
	select {
	case j.notices <- notice:
	default: // the receiver sees the gap in commit numbers
	}
	if notice.Namespace != "" && j.AcksEarly() && j.refusal() == nil {
		j.namespace(notice.Namespace).hint(notice.Commit)
	}
}

func (n *namespace) due(now time.Time) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.unshipped.runs) > 0 && now.Sub(n.unshipped.runs[0].began) >= shipAfter ||
		max(n.known.Seen, n.hinted) > n.known.Shipped && now.Sub(n.behindFrom) >= standInAfter ||
		n.trusted && n.used.After(n.checked) && now.Sub(n.checked) >= recheckAfter
}

// tend ships what is due, and shows that the history still goes on.
func (n *namespace) tend() {
	defer n.tending.Store(false)
	n.mu.Lock()
	hinted := n.hinted
	n.mu.Unlock()
	if _, err := n.flush(n.running, n.name); err != nil && !errors.Is(err, errAbsent) {
		if n.running.Err() == nil && n.refusal() == nil {
			n.Logger.Warn("cannot bring the journal up to date", "namespace", n.name, "error", err)
		}
		_ = pause(n.running, shipAfter)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.hinted == hinted {
		n.hinted = 0 // it may have been of a history that is lost
	}
}

func pause(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
