package journal

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/index"
)

const (
	// Slots overlap at four fifths of the store's round trip. A lone writer is then never early, and
	// others wait for two fifths of one on average. A PUT costs as much CPU as dozens of appends,
	// so with minSpacing a store that is near gets one at a time.
	spacingFifths, minSpacing = 4, 20 * time.Millisecond
	// Once crowdSize writers of one frontend wait for a slot, its PUT costs each little, and it may come after a fifth.
	crowdSize = 64
	// Others take a slot over only after its owner's own second copy has had time to succeed.
	patienceTrips, minPatience, firstPatience = 5, 250 * time.Millisecond, time.Second
	maxPoll                                   = 100 * time.Millisecond
)

// pace follows how long the store takes to write a slot.
type pace struct {
	mu      sync.Mutex
	samples [16]time.Duration
	count   int
	// trip is the least of the samples, which neither a stall nor a busy frontend moves.
	trip time.Duration
}

func (p *pace) note(took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.samples[p.count%len(p.samples)] = took
	p.count++
	p.trip = slices.Min(p.samples[:min(p.count, len(p.samples))])
}

func (p *pace) roundTrip() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.trip
}

func (p *pace) turn(interval time.Duration, crowded bool) index.Turn {
	trip := p.roundTrip()
	spacing := max(trip*spacingFifths/5, minSpacing)
	if crowded && trip > minSpacing {
		spacing = trip / 5
	}
	return index.Turn{Interval: interval, Spacing: spacing, Patience: p.patience()}
}

// patience is how long a request may take before it counts as late.
func (p *pace) patience() time.Duration {
	return max(cmp.Or(patienceTrips*p.roundTrip(), firstPatience), minPatience)
}

// poll is how often a frontend that waits asks Redis, in case a notice is lost.
func (p *pace) poll() time.Duration { return min(max(p.roundTrip(), minSpacing), maxPoll) }
