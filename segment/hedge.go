package segment

import (
	"context"
	"errors"
	"math/bits"
	"slices"
	"sync"
	"time"
)

// A store answers most requests in about the same time, and a few very late. A late one is best sent
// again: the copy usually meets another connection and another server, and the first answer counts.
const (
	// A request is late at twice the time that nine in ten of its kind have lately taken, within these bounds.
	// A large one gets longer, by its size at slowRate.
	minLate, maxLate = 100 * time.Millisecond, 2 * time.Second
	slowRate         = 8 << 20 // bytes a second
	// firstLate stands in until minSamples requests of a kind have been timed.
	firstLate              = time.Second
	minSamples, maxSamples = 4, 64

	maxCopies = 3
	// Copies are paid for from a budget, so that they add little to the load of a store that is slow for all.
	// Each request adds hedgeShare to it, and each second one.
	hedgeShare, hedgeBurst = 0.05, 10
)

// Hedged is a Store that sends a late Put, Create or Get again. A copy of a Put that was given up on may still take
// effect later, as an attempt may that the SDK has retried.
type Hedged struct {
	Store

	mu         sync.Mutex
	puts, gets [8]latencies // by size
	budget     float64
	refilled   time.Time
	copies     int64
}

// Hedge wraps a store.
func Hedge(s Store) *Hedged { return &Hedged{Store: s, budget: hedgeBurst, refilled: time.Now()} }

// Copies counts the requests that were sent again. A nil Hedged has sent none.
func (h *Hedged) Copies() int64 {
	if h == nil {
		return 0
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.copies
}

// Put implements Store.
func (h *Hedged) Put(ctx context.Context, name string, data []byte) error {
	_, err := h.send(ctx, &h.puts[sizeClass(len(data))], len(data), func(ctx context.Context) ([]byte, error) {
		return nil, h.Store.Put(ctx, name, data)
	})
	return err
}

// Create implements Store. One copy may meet the object that another has just made.
func (h *Hedged) Create(ctx context.Context, name string, data []byte) error {
	_, err := h.send(ctx, &h.puts[sizeClass(len(data))], len(data), func(ctx context.Context) ([]byte, error) {
		return nil, h.Store.Create(ctx, name, data)
	})
	return err
}

// Get implements Store.
func (h *Hedged) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	return h.send(ctx, &h.gets[sizeClass(size)], max(size, 0), func(ctx context.Context) ([]byte, error) {
		return h.Store.Get(ctx, name, at, size)
	})
}

// sizeClass is 0 below 64 KiB and for Whole, and then rises at each fourfold.
func sizeClass(size int) int { return min((bits.Len(uint(max(size, 0))>>16)+1)/2, 7) }

type reply struct {
	data []byte
	err  error
	took time.Duration
}

// send returns only when every copy has ended, so that none outlives the caller's buffer.
func (h *Hedged) send(ctx context.Context, kind *latencies, size int, call func(context.Context) ([]byte, error)) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	replies := make(chan reply, maxCopies)
	sent, running := 0, 0
	start := func() {
		sent, running = sent+1, running+1
		go func() {
			began := time.Now()
			data, err := call(ctx)
			replies <- reply{data, err, time.Since(began)}
		}()
	}
	defer func() {
		for cancel(); running > 0; running-- {
			<-replies
		}
	}()
	wait := h.begin(kind, size)
	late := time.NewTimer(wait)
	defer late.Stop()
	for start(); ; {
		select {
		case <-late.C:
			if sent < maxCopies && ctx.Err() == nil {
				if h.spend() {
					start()
					wait *= 2
				}
				late.Reset(wait)
			}
		case r := <-replies:
			running--
			if r.err == nil || errors.Is(r.err, ErrMissing) || errors.Is(r.err, ErrExists) {
				h.note(kind, r.took)
				return r.data, r.err
			} else if running == 0 {
				return nil, r.err
			}
		}
	}
}

// begin returns how long a request may take before it is late.
func (h *Hedged) begin(kind *latencies, size int) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.budget = min(h.budget+hedgeShare, hedgeBurst)
	transfer := time.Duration(size) * time.Second / slowRate
	if kind.count < minSamples {
		return firstLate + transfer
	}
	return min(max(2*kind.usual, minLate), maxLate+transfer)
}

func (h *Hedged) spend() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	h.budget, h.refilled = min(h.budget+now.Sub(h.refilled).Seconds(), hedgeBurst), now
	if h.budget < 1 {
		return false
	}
	h.budget, h.copies = h.budget-1, h.copies+1
	return true
}

// latencies are those of the latest requests of one kind.
type latencies struct {
	samples [maxSamples]time.Duration
	count   int
	usual   time.Duration // their 90th percentile
}

func (h *Hedged) note(kind *latencies, took time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	kind.samples[kind.count%maxSamples] = took
	kind.count++
	all := kind.samples
	sorted := all[:min(kind.count, maxSamples)]
	slices.Sort(sorted)
	kind.usual = sorted[(len(sorted)-1)*9/10]
}
