package ratelimit

import (
	"cmp"
	"math"
)

// Unlimited stands for no limit. It is what clients are told, so it fits their 32-bit integers.
const Unlimited = math.MaxInt32

// Meter is a kind of use that is counted on its own. Zero is use that is not counted.
type Meter byte

// The values are part of a counter's name.
const (
	Publish Meter = 'p'
	Consume Meter = 'c'
)

// Limit is what one key may do to one stream in one window. A field that is zero is not set.
type Limit struct {
	Requests int `json:"requests,omitempty"`
	Events   int `json:"events,omitempty"`
}

// NoLimit is never reached, and is not counted against.
var NoLimit = Limit{Unlimited, Unlimited}

// Or takes the fields that l leaves unset from other.
func (l Limit) Or(other Limit) Limit {
	return Limit{cmp.Or(l.Requests, other.Requests), cmp.Or(l.Events, other.Events)}
}

// Limits has a Limit for each Meter.
type Limits struct {
	Publish Limit `json:"publish,omitzero"`
	Consume Limit `json:"consume,omitzero"`
}

// On returns the limit of one meter.
func (l Limits) On(m Meter) Limit {
	if m == Publish {
		return l.Publish
	}
	return l.Consume
}

// Plan names a set of limits.
type Plan string

// DefaultPlan is that of a key that was given none.
const DefaultPlan Plan = "unlimited"

var plans = map[Plan]Limits{
	"free":       {Publish: Limit{60, 6_000}, Consume: Limit{120, 12_000}},
	"pro":        {Publish: Limit{1_000, 100_000}, Consume: Limit{2_000, 200_000}},
	"enterprise": {Publish: Limit{5_000, 1_000_000}, Consume: Limit{10_000, 2_000_000}},
	DefaultPlan:  {Publish: NoLimit, Consume: NoLimit},
}

// Limits returns the plan's limits, if there is such a plan.
func (p Plan) Limits() (Limits, bool) {
	limits, ok := plans[p]
	return limits, ok
}
