package bench

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"
)

// expected counts the acknowledged records of each stream.
func (r *Run) expected() []int {
	counts := make([]int, r.Streams)
	for _, w := range r.writers {
		for n := range w.sent {
			if !w.refused[n] {
				counts[r.streamOf(w.id, n)]++
			}
		}
	}
	return counts
}

// check reads back each stream that was written to.
func (r *Run) check(ctx context.Context, result *Result) error {
	r.enter("reading back")
	expected, began := r.expected(), time.Now()
	var checked atomic.Int64
	err := r.eachStream(ctx, r.ReadURL, func(c *client, stream int) error {
		if expected[stream] == 0 {
			return nil
		}
		a := audit{Run: r, stream: stream, last: map[uint32]uint32{}}
		if err := r.api.readAll(c, r.streamName(stream), a.read); err != nil {
			return err
		}
		if checked.Add(int64(a.found)); a.found != expected[stream] {
			return fmt.Errorf("%d records were acknowledged, and %d of them can be read", expected[stream], a.found)
		}
		return nil
	})
	result.Checked = int(checked.Load())
	result.ReadMBPerSecond = float64(result.Checked*r.RecordSize) / 1e6 / time.Since(began).Seconds()
	return err
}

// audit follows one stream. If each writer's numbers only rise and the count is right, nothing is missing.
type audit struct {
	*Run
	stream, found int
	last          map[uint32]uint32
}

func (a *audit) read(data []byte) error {
	for l, rest := range labels(data) {
		writer, n := int(l.writer), int(l.n)
		last, seen := a.last[l.writer]
		switch {
		case writer >= a.Writers || n >= a.writers[writer].sent || a.streamOf(writer, n) != a.stream:
			return fmt.Errorf("record %d of writer %d was never sent here", n, writer)
		case !a.payloads.intact(l, rest):
			return fmt.Errorf("record %d of writer %d has changed", n, writer)
		case a.writers[writer].refused[n]:
			continue
		case seen && l.n <= last:
			return fmt.Errorf("record %d of writer %d comes after its record %d", n, writer, last)
		}
		a.last[l.writer], a.found = l.n, a.found+1
		a.count.Add(1)
	}
	return nil
}
