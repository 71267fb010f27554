// Package clock gives the time that expiry, retention and the sweep go by.
//
// That is the index's time, which all frontends share. It is checked against the object store's, and while
// the two differ, the one that keeps data longer counts. A frontend's own clock only measures how much time has
// passed since it last asked them, so no single wrong clock is a reason to delete anything.
package clock

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/internal/trouble"
)

// Tolerance is how far two clocks may be apart and still agree.
const Tolerance = 30 * time.Second

// Reading is the time in Unix milliseconds. Its three fields are equal while the clocks agree.
type Reading struct {
	// Now is the likeliest time, for showing and for ordering.
	Now int64
	// Earliest decides whether a deadline has passed.
	Earliest int64
	// Latest is what a deadline is counted from.
	Latest int64
}

// At is a Reading that is in no doubt.
func At(millis int64) Reading { return Reading{millis, millis, millis} }

// Sample says that another clock showed From or up to Spread more, when this process's time.Now was Taken.
type Sample struct {
	From   time.Time
	Spread time.Duration
	Taken  time.Time
}

// at prefers the frontend's own time if the sample allows for it, so that clocks which agree give no jitter.
func (s Sample) at(now time.Time) time.Time {
	ahead := s.Taken.Round(0).Sub(s.From.Round(0))
	return s.From.Round(0).Add(min(max(ahead, 0), s.Spread)).Add(now.Sub(s.Taken))
}

// Clock is one frontend's. If it is nil, or has not been Set, it gives the machine's time.
type Clock struct {
	Troubles *trouble.Board
	anchor   atomic.Pointer[anchor]
}

type anchor struct {
	taken                 time.Time
	now, earliest, latest time.Time
}

// Read asks no other machine.
func (c *Clock) Read() Reading {
	if c == nil || c.anchor.Load() == nil {
		return At(time.Now().UnixMilli())
	}
	a := c.anchor.Load()
	passed := time.Since(a.taken)
	return Reading{a.now.Add(passed).UnixMilli(), a.earliest.Add(passed).UnixMilli(), a.latest.Add(passed).UnixMilli()}
}

// Now is the likeliest time.
func (c *Clock) Now() time.Time { return time.UnixMilli(c.Read().Now) }

// Set takes the index's time and that of a witness, whose names are for the log.
func (c *Clock) Set(index, witness Sample, indexName, witnessName string) {
	if c == nil {
		return
	}
	taken := time.Now()
	own, ofIndex, ofWitness := taken.Round(0), index.at(taken), witness.at(taken)
	a := &anchor{taken, ofIndex, ofIndex, ofIndex}
	var disagreement, wrong error
	if apart := ofIndex.Sub(ofWitness); apart.Abs() > Tolerance {
		byTime := func(times ...time.Time) []time.Time {
			return slices.SortedFunc(slices.Values(times), time.Time.Compare)
		}
		both := byTime(ofIndex, ofWitness)
		a.now, a.earliest, a.latest = byTime(own, ofIndex, ofWitness)[1], both[0], both[1]
		disagreement = fmt.Errorf("a clock is wrong: %s is %s %s; nothing expires until both say so", indexName, distance(apart), witnessName)
	} else if apart := own.Sub(ofIndex); apart.Abs() > Tolerance {
		wrong = fmt.Errorf("this frontend's clock is wrong: it is %s %s and %s, and it goes by those", distance(apart), indexName, witnessName)
	}
	c.anchor.Store(a)
	c.Troubles.Set(trouble.StorageClock, "", disagreement)
	c.Troubles.Set(trouble.FrontendClock, "", wrong)
}

func distance(d time.Duration) string {
	if d < 0 {
		return (-d).Round(time.Second).String() + " behind"
	}
	return d.Round(time.Second).String() + " ahead of"
}
