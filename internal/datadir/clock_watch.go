package datadir

import (
	"time"

	"github.com/millrace-streams/millrace/internal/clock"
)

const (
	// The machine's clock is believed at once if it has gone on by no more than this, since the machine
	// may have been asleep, or the server stopped.
	likelySleep = 24 * time.Hour
	likelyStop  = 7 * 24 * time.Hour
	// doubtFor is how long an operator has to correct a clock that has jumped. After that it is believed.
	doubtFor = time.Hour
)

// clockWatch checks the machine's clock against the only other witness that there is: the time that
// it showed before, and how much has passed since.
type clockWatch struct {
	clock *clock.Clock
	// believed is the last time that was not in doubt.
	believed clock.Sample
	allowed  time.Duration
}

// newClockWatch starts from the time of the last run, in Unix milliseconds, or zero.
func newClockWatch(c *clock.Clock, last int64) *clockWatch {
	now := time.Now()
	w := &clockWatch{clock: c, believed: clock.Sample{From: now, Taken: now}, allowed: likelyStop}
	if last != 0 {
		w.believed.From = time.UnixMilli(last)
	}
	w.look()
	return w
}

func (w *clockWatch) look() {
	now := time.Now()
	own, passed := clock.Sample{From: now, Taken: now}, now.Sub(w.believed.Taken)
	if jump := now.Round(0).Sub(w.believed.From.Round(0).Add(passed)); -clock.Tolerance <= jump && jump <= w.allowed || passed > doubtFor {
		w.believed, w.allowed = own, likelySleep
	}
	w.clock.Set(own, w.believed, "this machine's", "the time that it showed before, which counts for an hour")
}
