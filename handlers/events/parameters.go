package events

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	defaultLimit   = 100
	maxLimit       = 1000
	maxWaitMillis  = 30_000
	maxFilterTypes = 100
)

// parameters reads a query, and notes every problem on its way.
type parameters struct {
	url.Values
	problems handlers.Problems
}

func parseParameters(c *handlers.Call) (*parameters, error) {
	query, err := c.Query()
	return &parameters{Values: query}, err
}

func (p *parameters) text(name string) string {
	if len(p.Values[name]) > 1 {
		p.problems.Add(name, "is given more than once", "Send it once.")
	}
	return p.Get(name)
}

// number returns nil for a parameter that is absent or refused.
func (p *parameters) number(name string, least, most uint64) *uint64 {
	if !p.Has(name) {
		return nil
	}
	n, err := strconv.ParseUint(p.text(name), 10, 64)
	if err != nil || n < least || n > most {
		p.problems.Add(name, fmt.Sprintf("must be a whole number from %d to %d, not %.40q", least, most, p.Get(name)), "Send a number in that range.")
		return nil
	}
	return &n
}

func (p *parameters) limit() int {
	if n := p.number("limit", 1, maxLimit); n != nil {
		return int(*n)
	}
	return defaultLimit
}

// time is in Unix milliseconds, rounded up because events before it must not match.
func (p *parameters) time(name string) *uint64 {
	if !p.Has(name) {
		return nil
	}
	t, _, err := isotime.Parse(p.text(name))
	if err != nil {
		p.problems.Add(name, err.Error(), "Send a time such as 2026-03-14T10:23:45Z.")
		return nil
	}
	return new(ceilMillis(t))
}

func ceilMillis(t time.Time) uint64 {
	return uint64(max(t.Add(time.Millisecond-time.Nanosecond).UnixMilli(), 0))
}

// consumption is what a consume asks for. At most one of its first three fields names a place.
type consumption struct {
	cursor              string
	startSeq, startTime *uint64

	limit     int
	wait      time.Duration
	partition *uint64
	types     []string
}

func (p *parameters) consumption() consumption {
	q := consumption{
		cursor: p.text("cursor"), startSeq: p.number("start_sequence", 0, stream.AtTail), startTime: p.time("start_timestamp"),
		limit: p.limit(), partition: p.number("partition_id", 0, event.MaxPartitions-1), types: p.types(),
	}
	if wait := p.number("wait_timeout_ms", 0, maxWaitMillis); wait != nil {
		q.wait = time.Duration(*wait) * time.Millisecond
	}
	var starts []string
	// In a group this cursor names no place: it only acknowledges nothing.
	placeless := q.cursor == noBatch && p.Has("consumer_group")
	for _, name := range [...]string{"cursor", "start_sequence", "start_timestamp"} {
		if p.Get(name) != "" && (name != "cursor" || !placeless) {
			starts = append(starts, name)
		}
	}
	if len(starts) > 1 {
		p.problems.Add(starts[0], "cannot be sent with "+strings.Join(starts[1:], " or "), "Send only one of cursor, start_sequence and start_timestamp.")
	}
	return q
}

func (p *parameters) types() (types []string) {
	for _, list := range p.Values["event_type"] {
		for name := range strings.SplitSeq(list, ",") {
			if name = strings.TrimSpace(name); name != "" {
				types = append(types, name)
			}
		}
	}
	if p.Has("event_type") && (len(types) == 0 || len(types) > maxFilterTypes) {
		p.problems.Add("event_type", fmt.Sprintf("must name 1 to %d types", maxFilterTypes), "Separate types with commas, or leave it out for all.")
	}
	return types
}

// filter checks the partition against the stream.
func (q *consumption) filter(v *stream.View) (f event.Filter, err error) {
	if q.types != nil {
		f = f.WithTypes(q.types...)
	}
	if q.partition == nil {
		return f, nil
	}
	var p handlers.Problems
	if n := v.PartitionCount(); *q.partition >= uint64(n) {
		p.Add("partition_id", fmt.Sprintf("is %d, and the stream has %d partitions", *q.partition, n), fmt.Sprintf("Use 0 to %d.", n-1))
	}
	return f.WithPartitions(int(*q.partition)), p.Err()
}
