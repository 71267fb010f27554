package aql

import (
	"context"
	"fmt"
)

// MaxLength is the most bytes of a query, pragmas included.
const MaxLength = 1 << 20

// The parser's limits. Evaluation recurses only over nesting and stages, so they bound the stack.
const (
	maxTerms         = 100_000
	maxNesting       = 128
	maxStages        = 256
	maxSubQueryDepth = 8
)

// The evaluator's limits.
const (
	maxHeld       = 16 << 20 // bytes of values built and still needed
	maxValueDepth = 1024
	maxSteps      = 10_000_000 // for one input of the outermost query
	maxScans      = 100_000    // sub-queries of one query that read events
	maxScanned    = 20_000_000 // events that they read
)

const (
	bytesPerStep    = 64
	stepsPerScanned = 100     // a sub-query's allowance for each event, so that a plain scan fits
	stepsPerCheck   = 1 << 14 // between looks at the context
)

// problem is an evaluation error: a warning for one input, which ?? can catch. Any other error
// ends the query.
type problem string

func (p problem) Error() string { return string(p) }

func problemf(format string, args ...any) error { return problem(fmt.Sprintf(format, args...)) }

func isProblem(err error) bool {
	_, ok := err.(problem) //nolint:errorlint // problems are never wrapped, and this runs for each event
	return ok
}

// overwork is a broken limit on work.
type overwork string

func (o overwork) Error() string { return string(o) }

var (
	errTooLarge = problemf("value too large: a query may hold %d MiB of computed values at once", maxHeld>>20)
	errTooDeep  = problemf("value nested more than %d levels deep", maxValueDepth)
)

// run is the state that a query shares with its sub-queries.
type run struct {
	ctx    context.Context
	source Source
	slots  []value
	recent lookup

	steps, stepLimit, nextCheck int64
	scans, scanned              int

	built int // bytes that the stages in progress hold; each gives its share back as it returns
	kept  int // bytes that outlive an input: aggregates, and the results of unfinished sub-queries
}

func newRun(ctx context.Context, slots int) *run {
	return &run{ctx: ctx, slots: make([]value, slots), stepLimit: maxSteps}
}

// refuel starts the allowance of a new input.
func (r *run) refuel() { r.stepLimit = r.steps + maxSteps }

func (r *run) spend(steps int) error {
	if r.steps += int64(steps); r.steps < r.nextCheck {
		return nil
	}
	return r.check()
}

func (r *run) check() error {
	if r.steps > r.stepLimit {
		return overwork(fmt.Sprintf("too much work: one input took more than %d steps", maxSteps))
	}
	r.nextCheck = r.steps + stepsPerCheck
	return r.ctx.Err()
}

// room fails unless that many more bytes may be held.
func (r *run) room(bytes int) error {
	if r.built+r.kept+bytes > maxHeld {
		return errTooLarge
	}
	return nil
}

func (r *run) countScan() error {
	if r.scans++; r.scans > maxScans {
		return overwork(fmt.Sprintf("too much work: more than %d sub-queries", maxScans))
	}
	return r.ctx.Err()
}

func (r *run) countScanned() error {
	if r.scanned++; r.scanned > maxScanned {
		return overwork(fmt.Sprintf("too much work: sub-queries read more than %d events", maxScanned))
	}
	r.stepLimit += stepsPerScanned
	return nil
}
