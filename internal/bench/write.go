package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

// writer has one connection, and one append in flight.
type writer struct {
	*Run
	id   int
	sent int
	// refused appends may or may not have been stored.
	refused map[int]bool
}

func (w *writer) share() int {
	if w.Records == 0 {
		return math.MaxInt32
	}
	return (w.Records + w.Writers - 1 - w.id) / w.Writers
}

// streamOf moves a writer on to another stream with each append, if there are more streams than writers.
func (r *Run) streamOf(writer, n int) int {
	if r.Streams <= r.Writers {
		return writer % r.Streams
	}
	return (writer + n*r.Writers) % r.Streams
}

func (r *Run) write(ctx context.Context, result *Result) error {
	r.enter("appending")
	start := time.Now()
	if r.began, r.ended = start, start.Add(math.MaxInt64); r.Records == 0 {
		r.began, r.ended = start.Add(r.WarmUp), start.Add(r.WarmUp+r.Duration)
	}
	r.audienceFrom.Store(r.began.UnixMicro())
	var latencies, refusals histogram
	writers, writing := errgroup.WithContext(ctx)
	for _, w := range r.writers {
		writers.Go(func() error { return w.run(writing, start, &latencies, &refusals) })
	}
	err := writers.Wait()
	if r.Records > 0 {
		r.ended = time.Now()
	} else if err == nil {
		err = sleep(ctx, time.Until(r.ended)) // followers stay for the whole time, even with no writers
	}
	result.Appends, result.Refused = latencies.total(), refusals.total()
	result.Latency, result.RefusalLatency = latencies.spread(), refusals.spread()
	result.AppendsPerSecond = float64(result.Appends) / r.ended.Sub(r.began).Seconds()
	result.MBPerSecond = result.AppendsPerSecond * float64(r.RecordSize) / 1e6
	return err
}

func (w *writer) run(ctx context.Context, start time.Time, latencies, refusals *histogram) error {
	c := w.connect(ctx, w.URLs[w.id%len(w.URLs)])
	defer c.close()
	var payload, scratch []byte
	for ; w.sent < w.share(); w.sent++ {
		if w.Rate > 0 {
			due := start.Add(time.Duration(float64(w.sent*w.Writers+w.id) / w.Rate * float64(time.Second)))
			if err := sleep(ctx, min(time.Until(due), time.Until(w.ended))); err != nil {
				return err
			}
		}
		if w.Pause > 0 && w.sent > 0 {
			if err := sleep(ctx, min(w.Pause, time.Until(w.ended))); err != nil {
				return err
			}
		}
		sent := time.Now()
		if !sent.Before(w.ended) {
			return nil
		}
		name := w.streamName(w.streamOf(w.id, w.sent))
		payload = w.payloads.fill(payload, label{uint32(w.id), uint32(w.sent), sent.UnixMicro()})
		err := w.api.add(c, name, payload, &scratch)
		answered, into := time.Now(), latencies
		// A fixed number of records must all be there for a later run to check.
		if w.Records == 0 && hasStatus(err, http.StatusTooManyRequests, http.StatusServiceUnavailable) {
			into, err = refusals, w.backOff(ctx, err)
		} else {
			w.count.Add(1)
		}
		if err != nil {
			return fmt.Errorf("append to %s: %w", name, err)
		}
		if answered.After(w.began) && answered.Before(w.ended) {
			into.add(answered.Sub(sent))
		}
	}
	return nil
}

func (w *writer) backOff(ctx context.Context, err error) error {
	if w.refused == nil {
		w.refused = map[int]bool{}
	}
	w.refused[w.sent] = true
	r, _ := errors.AsType[*refusal](err)
	return sleep(ctx, min(r.retryAfter, time.Until(w.ended)))
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
