package journal

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/trouble"
)

// shipper sees to it that the commits of one history which this frontend waits for reach the bucket.
//
// While anything waits, one goroutine takes turns at Redis (index.TakeTurn). In a turn it:
//
//  1. reports the slots that this frontend has written since the last (slot.go);
//  2. is given a slot to write, if one is due or another frontend's is late; and
//  3. learns how far the journal has got, and answers those who wait for that.
//
// It takes a turn when a write ends, when a notice says that the journal has grown, when a slot
// falls due, and every so often in case a notice is lost.
type shipper struct {
	n       *namespace
	history uint64
	nudge   chan struct{}

	mu      sync.Mutex
	running bool
	waiters map[index.Point]*waiter
	// writing has when each slot in progress was asked for, and ended those that are yet to be reported.
	writing map[uint64]time.Time
	ended   []outcome
	// crowd has how many writers each of this frontend's commits has, for those that may be in no slot yet.
	crowd []crowd
	// heard is set by a notice. The rest is from the last turn: when a new slot may be had, and when to ask in any case.
	heard             bool
	shipped, assigned uint64
	dueAt, askAt      time.Time
	// crowded is set if that turn asked for the shorter spacing.
	crowded bool
}

// waiter is shared by all who wait for one commit.
type waiter struct {
	callers int
	done    chan struct{}
	err     error
}

type crowd struct {
	commit  uint64
	writers int
}

type outcome struct {
	slot *index.Slot
	err  error
}

var errUnproven = errors.New("Redis no longer knows whether the journal has this commit or another of its number") //nolint:staticcheck // Redis is a name

func newShipper(n *namespace, history uint64) *shipper {
	return &shipper{n: n, history: history, nudge: make(chan struct{}, 1), waiters: map[index.Point]*waiter{}, writing: map[uint64]time.Time{}}
}

// await returns once a commit and all before it are in the bucket, where any later recovery will find them.
func (s *shipper) await(ctx context.Context, p index.Point) error {
	s.mu.Lock()
	w := s.waiters[p]
	if w == nil {
		w = &waiter{done: make(chan struct{})}
		s.waiters[p] = w
		s.wake()
	}
	w.callers++
	s.mu.Unlock()
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.callers--; w.callers == 0 && s.waiters[p] == w {
		delete(s.waiters, p)
		s.wake()
	}
	return fmt.Errorf("wait for the journal: %w", context.Cause(ctx))
}

// expect is told of a commit whose writers are about to wait. Only as many are kept as make a crowd.
func (s *shipper) expect(commit uint64, writers int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crowd = append(s.crowd[max(len(s.crowd)-crowdSize, 0):], crowd{commit, writers})
}

// unassigned counts the writers whose commits are in no slot.
func (s *shipper) unassigned() (writers int) {
	for _, c := range s.crowd {
		if c.commit > s.assigned {
			writers += c.writers
		}
	}
	return writers
}

// hear is told that the journal has grown.
func (s *shipper) hear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heard = true; s.running {
		s.wake()
	}
}

// wake needs the lock.
func (s *shipper) wake() {
	if !s.running {
		s.running = true
		go s.run()
	}
	select {
	case s.nudge <- struct{}{}:
	default:
	}
}

// finish waits until no slot depends on this frontend.
func (s *shipper) finish(ctx context.Context) {
	for busy := true; busy; busy = busy && pause(ctx, time.Millisecond) == nil {
		s.mu.Lock()
		busy = len(s.writing)+len(s.ended) > 0
		s.mu.Unlock()
	}
}

func (s *shipper) run() {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		turn, ended, wait, more := s.plan()
		if !more {
			return
		} else if wait <= 0 {
			s.take(turn, ended)
			continue
		}
		timer.Reset(wait)
		select {
		case <-timer.C:
		case <-s.nudge:
		}
	}
}

// plan returns the turn to take now, or how long until the next.
func (s *shipper) plan() (turn index.Turn, ended []outcome, wait time.Duration, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running = len(s.waiters)+len(s.writing)+len(s.ended) > 0; !s.running {
		return turn, nil, 0, false
	}
	crowded := s.unassigned() >= crowdSize
	turn = s.n.pace.turn(s.n.FlushInterval, crowded)
	for p := range s.waiters {
		if turn.Wanted = max(turn.Wanted, p.Commit); turn.Oldest == 0 || p.Commit < turn.Oldest {
			turn.Oldest = p.Commit
		}
	}
	// A frontend that is slow or failing leaves the slots to the others.
	if s.isLate(turn.Patience) || slices.ContainsFunc(s.ended, func(o outcome) bool { return o.err != nil }) {
		turn.Wanted = 0
	}
	switch {
	case len(s.ended) > 0:
	case len(s.waiters) == 0:
		wait = math.MaxInt64
	case s.heard || turn.Oldest <= s.shipped || crowded && !s.crowded:
	case turn.Wanted > s.assigned:
		wait = min(time.Until(s.dueAt), time.Until(s.askAt))
	default:
		wait = time.Until(s.askAt)
	}
	if wait <= 0 {
		ended, s.ended, s.heard, s.crowded = s.ended, nil, false, crowded
	}
	return turn, ended, wait, true
}

func (s *shipper) isLate(patience time.Duration) bool {
	for _, asked := range s.writing {
		if time.Since(asked) >= patience {
			return true
		}
	}
	return false
}

func (s *shipper) take(turn index.Turn, ended []outcome) {
	for _, o := range ended {
		turn.Reports = append(turn.Reports, index.Report{SlotEnd: o.slot.SlotEnd, Written: o.err == nil})
	}
	ctx, cancel := context.WithTimeout(context.Background(), s.n.Timeout)
	defer cancel()
	var p index.Progress
	asked := time.Now()
	f, err := s.n.fenceOf(s.history)
	if err == nil {
		p, err = s.n.redis.TakeTurn(ctx, s.n.name, f, turn)
	}
	// A slot that has failed here matters only if no other frontend has written it.
	ended = slices.DeleteFunc(ended, func(o outcome) bool { return o.err == nil || err == nil && o.slot.Last <= p.Shipped })
	if i := slices.IndexFunc(ended, func(o outcome) bool { return errors.Is(o.err, errSlotTaken) }); i >= 0 {
		s.n.Logger.Warn("Redis has gone back, or has been replaced, and will be compared with the bucket", "namespace", s.n.name, "cause", ended[i].err)
		s.n.end(s.history)
		err = index.ErrStale
	}
	switch {
	case errors.Is(err, index.ErrStale):
		s.n.doubt(s.history)
	case errors.Is(err, index.ErrDamaged):
		s.n.end(s.history) // the recovery replaces the change log by a checkpoint
		err = fmt.Errorf("%w: %s", index.ErrStale, err.Error())
	case err == nil:
		s.n.saw(index.Fence{History: s.history, Seen: p.Assigned, Shipped: p.Shipped}, 0)
	}
	if p.Refusal != "" {
		s.n.Troubles.SetFor(trouble.RedisRefuses, "", fmt.Errorf("the change log in Redis cannot be trimmed, and grows: %s", p.Refusal), time.Minute)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.failFrom(0, err)
		return
	}
	s.settle(turn, &p)
	for _, o := range ended {
		s.failFrom(o.slot.First, o.err)
	}
	if s.schedule(turn, &p); p.Slot != nil {
		s.start(f, p.Slot, asked)
	}
}

// settle answers those whose commit the journal has passed. Its stamp shows whether it is there.
func (s *shipper) settle(turn index.Turn, p *index.Progress) {
	for point := range s.waiters {
		if turn.Oldest == 0 || point.Commit < turn.Oldest || point.Commit > p.Shipped {
			continue
		}
		switch stamp, known := p.Stamp(point.Commit); {
		case !known:
			s.answer(point, fmt.Errorf("%w: %w", index.ErrStale, errUnproven))
		case stamp != point.Stamp:
			s.answer(point, index.ErrStale)
		default:
			s.answer(point, nil)
		}
	}
}

func (s *shipper) failFrom(commit uint64, err error) {
	for point := range s.waiters {
		if point.Commit >= commit {
			s.answer(point, err)
		}
	}
}

func (s *shipper) answer(p index.Point, err error) {
	w := s.waiters[p]
	delete(s.waiters, p)
	w.err = err
	close(w.done)
}

func (s *shipper) schedule(turn index.Turn, p *index.Progress) {
	now := time.Now()
	s.shipped, s.assigned, s.askAt = p.Shipped, p.Assigned, now.Add(s.n.pace.poll())
	// A commit that Redis does not have is never due.
	if s.dueAt = s.askAt; p.Due > 0 || p.Due == 0 && (p.Slot != nil || turn.Wanted <= p.Assigned) {
		s.dueAt = now.Add(p.Due)
	}
	if turn.Wanted > 0 && p.Late >= 0 && now.Add(p.Late).Before(s.askAt) {
		s.askAt = now.Add(p.Late)
	}
}

func (s *shipper) start(f index.Fence, slot *index.Slot, asked time.Time) {
	if _, already := s.writing[slot.Number]; already {
		return
	}
	s.writing[slot.Number] = asked
	go func() {
		err := s.n.writeSlot(f, slot)
		s.n.failing.Store(err != nil && !errors.Is(err, errSlotTaken) && !errors.Is(err, index.ErrStale))
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.writing, slot.Number)
		s.ended = append(s.ended, outcome{slot, err})
		s.wake()
	}()
}
