// Package check tries what a frontend needs of its Redis, bucket or directory, and says what will not work.
// It writes only under names of its own, so it can run beside a deployment that is serving.
package check

import (
	"fmt"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/internal/clock"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // frontends will serve, with the drawback that is named
	Problem Level = "problem" // they will not, or records are at risk
)

// Check is one run.
type Check struct {
	// Timeout bounds each step.
	Timeout time.Duration
	Found   func(level Level, text string)

	problems int
	// unidentified is set if Redis was found to keep its replication id from scripts.
	unidentified bool
}

// Problems counts those that have been found.
func (c *Check) Problems() int { return c.problems }

// Say reports a finding.
func (c *Check) Say(level Level, format string, args ...any) {
	if level == Problem {
		c.problems++
	}
	c.Found(level, fmt.Sprintf(format, args...))
}

func (c *Check) compareClock(whose string, ahead time.Duration) {
	if ahead.Abs() > clock.Tolerance {
		c.Say(Warning, "The clock of %s is %s from this machine's. Expiry and retention wait while Redis and the store disagree.", whose, ahead.Abs().Round(time.Second))
	}
}

func median(times []time.Duration) string {
	return fmt.Sprintf("%.1f ms", slices.Sorted(slices.Values(times))[len(times)/2].Seconds()*1000)
}
