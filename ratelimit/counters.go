package ratelimit

import (
	"context"
	"sync"
	"time"
)

const (
	// maxCounters bounds an account's counters in one window, since clients choose the names.
	maxCounters = 10_000
	// overflowCounter is shared by the names that come after those.
	overflowCounter = ""
)

// Counters count use in fixed windows. An account's window opens with its first charge.
type Counters interface {
	// Add applies a charge, unless that would pass its limit. It always has an answer.
	Add(ctx context.Context, c Charge) Usage
}

// Charge is use to be added to one counter of an account.
type Charge struct {
	Account, Counter string
	Requests, Events int
	// Limit also refuses a request when no event is left for it.
	Limit Limit
}

// Usage is what a counter holds after a charge.
type Usage struct {
	Requests, Events int
	Refused          bool
	// Reset is the end of the window by the counters' clock, which is Left away.
	Reset time.Time
	Left  time.Duration
}

// refuses is the rule that count.lua applies too.
func (c Charge) refuses(requests, events int) bool {
	return c.Limit.Requests < Unlimited && requests+c.Requests > c.Limit.Requests ||
		c.Limit.Events < Unlimited && events+max(c.Events, c.Requests) > c.Limit.Events
}

// MemoryCounters count for one frontend.
type MemoryCounters struct {
	window time.Duration

	mu        sync.Mutex
	accounts  map[string]*account
	nextSweep time.Time
}

type account struct {
	end      time.Time
	counters map[string]Limit
}

// NewMemoryCounters returns counters with windows of the given length.
func NewMemoryCounters(window time.Duration) *MemoryCounters {
	return &MemoryCounters{window: window, accounts: map[string]*account{}}
}

// Add implements Counters.
func (m *MemoryCounters) Add(_ context.Context, c Charge) Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	a := m.account(c.Account, now)
	used, known := a.counters[c.Counter]
	if !known && len(a.counters) >= maxCounters {
		c.Counter, used = overflowCounter, a.counters[overflowCounter]
	}
	refused := c.refuses(used.Requests, used.Events)
	if !refused {
		used = Limit{used.Requests + c.Requests, used.Events + c.Events}
		a.counters[c.Counter] = used
	}
	return Usage{Requests: used.Requests, Events: used.Events, Refused: refused, Reset: a.end, Left: a.end.Sub(now)}
}

func (m *MemoryCounters) account(name string, now time.Time) *account {
	if now.After(m.nextSweep) {
		m.nextSweep = now.Add(m.window)
		for name, a := range m.accounts {
			if !now.Before(a.end) {
				delete(m.accounts, name)
			}
		}
	}
	a := m.accounts[name]
	if a == nil || !now.Before(a.end) {
		a = &account{end: now.Add(m.window), counters: map[string]Limit{}}
		m.accounts[name] = a
	}
	return a
}
