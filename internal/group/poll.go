package group

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// renewalsPerLease is how often a poll that waits renews its lease. Extending it over the whole wait
// would write less, but would keep the partitions that much longer if the frontend died.
const renewalsPerLease = 3

// Poll is a member's request for its next batch.
type Poll struct {
	Caller
	// Types must be those of the poll that created the group.
	Types []string
	// Start is where the group begins, if this poll creates it.
	Start Start
	Wait  time.Duration
}

// Page is the answer to a poll, in the making.
type Page interface {
	// Fill adds a claim's events from seq on. It returns how many, and how far it examined the stream.
	Fill(ctx context.Context, v *stream.View, c *Claim, seq uint64) (count int, next uint64, err error)
	// Sign gives a filled page its receipt, before the batch counts as sent.
	Sign(Receipt) error
	// Clear undoes both.
	Clear()
}

// Result is the rest of the answer.
type Result struct {
	// HasMore says that this member has more to examine at once.
	HasMore bool
	// Missed counts the events, of any partition, that retention removed from this member's way.
	Missed uint64
}

// Poll acknowledges a member's last batch, and fills page with its next.
// ctx ends when the client goes. live may end sooner, which only cuts the wait short.
func (g *Groups) Poll(ctx, live context.Context, v *stream.View, request Poll, page Page) (Result, error) {
	h, err := g.open(ctx, v, request.Group)
	if err != nil {
		return Result{}, err
	}
	request.Types = slices.Compact(slices.Sorted(slices.Values(request.Types)))
	p := &poller{handle: h, id: request.Member, ticket: rand.Uint64() | 1, page: page}
	defer p.unfollow()
	err = h.run(ctx, func(s *step) (err error) {
		p.claim, err = s.begin(&request, p.ticket)
		return err
	})
	if err != nil || p.claim == nil {
		return Result{}, err
	}
	p.seq = p.claim.From
	live, cancel := context.WithTimeout(live, request.Wait)
	defer cancel()
	if err = p.serve(ctx, live); errors.Is(err, errSuperseded) {
		return Result{}, nil
	}
	return p.result, err
}

// poller is a poll that has begun.
type poller struct {
	*handle
	id     string
	ticket uint64
	page   Page

	claim *Claim
	// seq is how far the claim has been examined. While that finds nothing, it is not worth a write.
	seq    uint64
	result Result

	follower *stream.Follower
	changed  <-chan struct{}
}

func (p *poller) serve(ctx, live context.Context) error {
	for {
		done, err := p.read(ctx, live.Err() != nil)
		switch {
		case errors.Is(err, stream.ErrTrimmed): // since the view was taken
			p.unfollow()
			err = p.reopen(ctx)
		case errors.Is(err, errMoved):
			err = nil
		case err != nil || done:
			return err
		case p.seq >= p.claim.To:
			p.wait(live)
		}
		if err == nil {
			err = p.resume(ctx)
		}
		if err != nil {
			return err
		}
	}
}

// read examines the claim further, and reports whether the poll has its answer.
func (p *poller) read(ctx context.Context, last bool) (done bool, err error) {
	var count int
	c, from := p.claim, max(p.seq, min(p.view.Start, p.claim.To))
	end, missed := from, from-p.seq
	if from < c.To {
		if count, end, err = p.page.Fill(ctx, p.view, c, from); err != nil {
			return false, err
		}
	}
	progressed, sending := c.From < end, count > 0 || missed > 0
	p.result = Result{HasMore: progressed && end < p.view.Next, Missed: missed}
	switch {
	case sending:
		return true, p.send(ctx, end)
	case progressed && (last || c.atGrowth && end == c.To):
		err = p.commit(func(s *step) error { return s.record(p.id, p.ticket, c, end, false) })
	}
	p.seq = end
	return last, err
}

// send puts the page in flight, or clears it.
func (p *poller) send(ctx context.Context, end uint64) error {
	err := p.page.Sign(Receipt{p.claim.session, p.ticket})
	if err == nil {
		err = p.commit(func(s *step) error { return s.record(p.id, p.ticket, p.claim, end, true) })
	}
	if err == nil {
		err = context.Cause(ctx)
	}
	if err == nil {
		return nil
	}
	if p.page.Clear(); ctx.Err() != nil || fault.Is(err, fault.Unavailable) {
		// It may have been recorded. If this fails too, only the member's cursor can show that it was lost.
		_ = p.commit(func(s *step) error { s.withdraw(p.id, p.ticket); return nil })
	}
	return err
}

// wait returns when the stream or the group may have changed, or a lease needs attention.
func (p *poller) wait(live context.Context) {
	if p.follower == nil {
		p.follower = p.view.Follow()
		return // what changed before now would wake nobody
	}
	pause := p.lease / renewalsPerLease
	for id, m := range p.seen {
		if left := time.UnixMilli(m.Until).Sub(p.log.Now()); id != p.id && p.stored.place(id) >= 0 {
			pause = min(pause, left)
		}
	}
	timer := time.NewTimer(max(pause, time.Millisecond))
	defer timer.Stop()
	select {
	case <-p.changed:
	case <-timer.C:
	case <-live.Done():
	}
}

func (p *poller) resume(ctx context.Context) (err error) {
	if p.follower != nil {
		var v *stream.View
		if v, p.changed, err = p.follower.Latest(); err != nil {
			return err
		}
		if err := p.setView(ctx, v); err != nil {
			return err
		}
	}
	before := p.claim
	err = p.run(ctx, func(s *step) (err error) {
		p.claim, err = s.resume(p.id, p.ticket)
		return err
	})
	if err == nil && !p.claim.continues(before) {
		p.seq = p.claim.From
	}
	return err
}

func (p *poller) reopen(ctx context.Context) error {
	v, err := p.log.Stat(ctx, p.view.Ref)
	if err != nil {
		return err
	}
	return p.setView(ctx, v)
}

func (p *poller) unfollow() {
	if p.follower != nil {
		p.follower.Close()
		p.follower = nil
	}
}
