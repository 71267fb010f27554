// Package bench is a load generator for any Durable Streams or S2 server.
// It reads back all that it wrote, so a figure never comes from a server that lost records.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Load describes a run.
type Load struct {
	// URLs take turns among the writers. Each is what a stream's name is appended to, for Durable
	// Streams, or the endpoint, for S2. ReadURL, if set, takes the followers and the reading back.
	URLs    []string
	ReadURL string
	Key     string
	// Basin selects S2.
	Basin        string
	StorageClass string
	// Prefix starts the name of each stream.
	Prefix string

	Writers, Streams, Followers int
	RecordSize                  int
	// Rate paces the appends of all writers together, if it is above zero.
	Rate float64
	// Pause is how long each writer waits after an answer.
	Pause time.Duration
	// Writing ends after WarmUp and Duration, or if Records is set, once each writer has sent its share.
	WarmUp, Duration time.Duration
	Records          int

	// OnlyWrite neither creates nor reads streams, for a server that stores nothing.
	// OnlyRead checks what an earlier run with the same settings and Records wrote.
	OnlyWrite, OnlyRead bool
}

// Result is what a run measured.
type Result struct {
	Appends          int     `json:"appends"`
	AppendsPerSecond float64 `json:"appends_per_second"`
	MBPerSecond      float64 `json:"mb_per_second"`
	Latency          Spread  `json:"latency_ms"`
	// Refused counts answers of 429 and 503, after which a writer waits as it is told to.
	Refused        int    `json:"refused"`
	RefusalLatency Spread `json:"refusal_latency_ms"`
	// Delivery runs from the sending of an append until a follower has it.
	Delivery Spread `json:"delivery_ms"`
	// Checked counts the records read back, those of the warm-up too.
	Checked         int     `json:"checked"`
	ReadMBPerSecond float64 `json:"read_mb_per_second"`
}

// Run is one use of a Load.
type Run struct {
	Load
	api      api
	payloads payloads
	writers  []*writer
	// began and ended bound the time that counts.
	began, ended time.Time

	// audienceFrom is began in microseconds, for followers, who start before it is known.
	audienceFrom atomic.Int64

	phase atomic.Pointer[string]
	count atomic.Int64
}

// concurrentStreams is how many streams are created, or read back, at once.
const concurrentStreams = 64

// New checks a load.
func New(l Load) (*Run, error) {
	switch {
	case l.RecordSize < MinRecordSize || l.RecordSize > MaxRecordSize:
		return nil, fmt.Errorf("the record size must be from %d to %d bytes", MinRecordSize, MaxRecordSize)
	case l.Streams < 1 || l.Writers < 0 || l.Followers < 0 || l.Writers+l.Followers == 0 || len(l.URLs) == 0:
		return nil, errors.New("a run needs a URL, a stream, and a writer or a follower")
	case l.Records < 0 || l.Rate < 0 || l.Pause < 0 || l.WarmUp < 0 || l.Records == 0 && l.Duration <= 0:
		return nil, errors.New("a run needs a duration or a number of records, and nothing may be negative")
	case l.OnlyRead && (l.Records == 0 || l.OnlyWrite):
		return nil, errors.New("a run that only reads needs the number of records that were written")
	}
	l.ReadURL = cmp.Or(l.ReadURL, l.URLs[0])
	for _, u := range append([]string{l.ReadURL}, l.URLs...) {
		if _, err := newClient(u, ""); err != nil {
			return nil, err
		}
	}
	r := &Run{Load: l, api: durable{}, payloads: newPayloads(l.RecordSize)}
	if l.Basin != "" {
		r.api = s2{l.Basin}
	}
	r.enter("starting")
	return r, nil
}

// Progress says what the run is doing, and how many streams, followers or records of that are done.
func (r *Run) Progress() (phase string, done int64) { return *r.phase.Load(), r.count.Load() }

func (r *Run) enter(phase string) {
	r.count.Store(0)
	r.phase.Store(&phase)
}

func (r *Run) streamName(i int) string { return r.Prefix + strconv.Itoa(i) }

// Do runs the load. Any record that is lost, doubled, reordered or changed is an error.
func (r *Run) Do(ctx context.Context) (result Result, err error) {
	for id := range r.Writers {
		r.writers = append(r.writers, &writer{Run: r, id: id})
	}
	if r.OnlyRead {
		for _, w := range r.writers {
			w.sent = w.share()
		}
		return result, r.check(ctx, &result)
	}
	if !r.OnlyWrite {
		if err := r.create(ctx); err != nil {
			return result, err
		}
	}
	audience, err := r.follow(ctx)
	if err != nil {
		return result, err
	}
	defer func() { _ = audience.stop() }() // finish reports its errors
	if err := r.write(ctx, &result); err != nil {
		return result, err
	}
	if result.Delivery, err = audience.finish(ctx); err != nil || r.OnlyWrite {
		return result, err
	}
	return result, r.check(ctx, &result)
}

// eachStream shares the streams out over a few connections.
func (r *Run) eachStream(ctx context.Context, base string, do func(c *client, stream int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(concurrentStreams, r.Streams) {
		group.Go(func() error {
			c := r.connect(ctx, base)
			defer c.close()
			for i := int(next.Add(1)) - 1; i < r.Streams; i = int(next.Add(1)) - 1 {
				if err := do(c, i); err != nil {
					return fmt.Errorf("stream %s: %w", r.streamName(i), err)
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func (r *Run) create(ctx context.Context) error {
	r.enter("creating streams")
	c := r.connect(ctx, r.URLs[0])
	defer c.close()
	if err := r.api.prepare(c); err != nil {
		return err
	}
	return r.eachStream(ctx, r.URLs[0], func(c *client, i int) error {
		defer r.count.Add(1)
		return r.api.create(c, r.streamName(i), r.StorageClass)
	})
}
