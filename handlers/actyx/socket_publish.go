package actyx

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/query"
)

// A WebSocket is not read while this much waits to be published.
const (
	maxWaitingBytes     = 16 << 20
	maxWaitingPublishes = 1024
)

// publishQueue keeps a socket's publishes in the order that they were sent, which apps that do not
// await each one rely on.
type publishQueue struct {
	waiting chan waitingPublish
	// window is in bytes. Each publish takes enough of it that waiting is never full.
	window *semaphore.Weighted
}

type waitingPublish struct {
	*request
	drafts []query.Draft
	weight int64
}

func newPublishQueue() publishQueue {
	return publishQueue{make(chan waitingPublish, maxWaitingPublishes), semaphore.NewWeighted(maxWaitingBytes)}
}

func (n *session) queuePublish(r *request) error {
	if err := r.Allow(auth.Append, query.Tagged); err != nil {
		return err
	}
	if err := r.MeterStream(handlers.MeterPublish, query.Tagged); err != nil {
		return err
	}
	drafts, err := parsePublish(r.payload)
	if err != nil {
		return asMalformed(err)
	}
	if err := admitDrafts(r.Call, drafts); err != nil {
		return err
	}
	weight := int64(min(max(len(r.Bytes)+len(drafts)*draftCost, maxWaitingBytes/maxWaitingPublishes), maxWaitingBytes))
	if err := n.publishes.window.Acquire(n.live, weight); err != nil {
		return err
	}
	n.publishes.waiting <- waitingPublish{r, drafts, weight}
	return nil
}

// publishInOrder makes one append at a time, of all the publishes that came during the last one.
func (n *session) publishInOrder() {
	var (
		group  []waitingPublish
		events int
	)
	for p := range n.publishes.waiting {
		if events+len(p.drafts) > query.MaxEvents {
			n.publishTogether(group)
			group, events = nil, 0
		}
		if group, events = append(group, p), events+len(p.drafts); len(n.publishes.waiting) == 0 {
			n.publishTogether(group)
			group, events = nil, 0
		}
	}
}

// publishTogether sees accepted publishes through, whatever has ended the session.
func (n *session) publishTogether(group []waitingPublish) {
	var drafts []query.Draft
	for _, p := range group {
		drafts = append(drafts, p.drafts...)
	}
	published, _, err := n.publish(context.WithoutCancel(n.live), group[0].Call, drafts, query.Once{})
	if len(group) > 1 && err != nil && !fault.Is(err, fault.Internal) && !fault.Is(err, fault.Unavailable) {
		// Nothing was written, and the refusal may be of only one.
		n.publishTogether(group[:len(group)/2])
		n.publishTogether(group[len(group)/2:])
		return
	}
	for _, p := range group {
		if err == nil {
			answer := appendPublished([]byte(nextOpening(p.id)), published[:len(p.drafts)])
			published = published[len(p.drafts):]
			_ = n.socket.Send(p.Call, append(answer, nextClosing...)) // as in finish
		}
		n.finish(p.request, err)
		n.publishes.window.Release(p.weight)
	}
}
