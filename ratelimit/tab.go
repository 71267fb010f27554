package ratelimit

import (
	"context"
	"time"
)

// Status is what a client is told of its limit on requests.
type Status struct {
	Limit, Remaining int
	Reset            time.Time
}

// Tab is one request's use of one counter. The zero Tab has no limit, and calls nothing.
type Tab struct {
	counters Counters
	charge   Charge
	usage    Usage
	ends     time.Time // of the window, by this frontend's clock
}

// NewTab returns the tab of an account's use of a stream. Nothing is counted yet.
func NewTab(counters Counters, limit Limit, account string, m Meter, namespace, stream string) Tab {
	if limit == NoLimit {
		return Tab{}
	}
	name := digest(string(rune(m)) + namespace + "/" + stream)
	return Tab{counters: counters, charge: Charge{Account: account, Counter: name, Limit: limit}}
}

// Limited reports whether anything is counted.
func (t *Tab) Limited() bool { return t.counters != nil }

// Limit is what the window allows.
func (t *Tab) Limit() Limit { return t.charge.Limit.Or(NoLimit) }

// Request counts the request, unless the window has no request or no event left.
func (t *Tab) Request(ctx context.Context) bool {
	return !t.Limited() || t.add(ctx, 1, 0, t.charge.Limit)
}

// Spend counts n events, unless they would pass the limit.
func (t *Tab) Spend(ctx context.Context, n int) bool {
	limit := t.Limit().Events
	return n <= 0 || limit == Unlimited || t.add(ctx, 0, n, Limit{Unlimited, limit})
}

// Count counts n events that have been served already.
func (t *Tab) Count(ctx context.Context, n int) {
	if n > 0 && t.Limit().Events < Unlimited {
		t.add(ctx, 0, n, NoLimit)
	}
}

func (t *Tab) add(ctx context.Context, requests, events int, limit Limit) bool {
	usage := t.counters.Add(ctx, Charge{t.charge.Account, t.charge.Counter, requests, events, limit})
	if requests == 0 && usage.Reset.Equal(t.usage.Reset) {
		usage.Requests = t.usage.Requests // so that concurrent requests each report their own place
	}
	t.usage, t.ends = usage, time.Now().Add(usage.Left)
	return !usage.Refused
}

// current is the last usage seen, unless its window has ended.
func (t *Tab) current() Usage {
	if now := time.Now(); !t.usage.Refused && !now.Before(t.ends) || t.ends.IsZero() {
		return Usage{Reset: now.Truncate(time.Minute).Add(time.Minute)}
	}
	return t.usage
}

// EventsLeft is how many more events the window allows.
func (t *Tab) EventsLeft() int {
	if limit := t.Limit().Events; limit < Unlimited {
		return max(0, limit-t.current().Events)
	}
	return Unlimited
}

// Status is as of when the request was counted.
func (t *Tab) Status() Status {
	usage, limit := t.current(), t.Limit().Requests
	if limit == Unlimited {
		return Status{Unlimited, Unlimited, usage.Reset}
	}
	return Status{limit, max(0, limit-usage.Requests), usage.Reset}
}

// RetryAfter is the whole seconds until the window ends, and at least one.
func (t *Tab) RetryAfter() int {
	return max(1, int((time.Until(t.ends)+time.Second-1)/time.Second))
}
