package s2

import (
	"context"
	"errors"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// recordRun is a scan that lasts over several batches, so that its read-ahead does.
type recordRun struct {
	scanner   *stream.Scanner
	next, end uint64
	// held says that the scanner's record did not fit the last batch.
	held bool
}

func newRecordRun(v *stream.View, seq, end uint64) *recordRun {
	return &recordRun{scanner: v.Scan(stream.Range{From: seq, To: end, Commands: true}), next: seq, end: end}
}

// batch encodes the next records that the bounds allow, which may be none. A record larger than a batch,
// as other APIs can write, goes alone. A failure after the first record ends the batch, and the next one meets it.
func (run *recordRun) batch(ctx context.Context, codec batchCodec, left bounds, tail position, buf *handlers.Buffer) (stream.Frame, error) {
	err := codec.begin(buf)
	var taken amount
	for err == nil && taken.count < maxBatchRecords {
		if run.held = run.held || run.scanner.Next(ctx); !run.held {
			if err = run.scanner.Err(); err == nil {
				run.next = max(run.next, run.scanner.Position()) // past the positions that a repair skipped
				run.end = run.next
			}
			break
		}
		r := run.scanner.Record()
		with := amount{taken.count + 1, taken.bytes + uint64(meteredSize(&segment.Record{Headers: r.Headers, Body: r.Body}))}
		if !left.allow(with, r.Time) || taken.count > 0 && with.bytes > maxBatchBytes {
			break
		}
		if err = codec.add(buf, r); err == nil {
			taken, run.next, run.held = with, r.Seq+1, false
		}
	}
	switch {
	case err != nil && taken.count == 0:
	case run.next == tail.SeqNum:
		err = codec.end(buf, &tail)
	default:
		err = codec.end(buf, nil)
	}
	return stream.Frame{Bytes: buf.Bytes, Next: run.next, Count: taken.count, Size: taken.bytes}, err
}

// nextBatch encodes records from r.seq on, of at most reach in all, and counts them as delivered.
// It returns none if the bounds rule out the first.
func (r *reading) nextBatch(reach uint64) (stream.Frame, error) {
	for {
		batch, err := r.encode(reach)
		if err == nil && batch.Count == 0 && r.seq < batch.Next && batch.Next < r.view.Next {
			r.seq = batch.Next
			continue
		} else if err == nil {
			r.seq = batch.Next
			r.deliver(amount{batch.Count, batch.Size})
			r.CountEvents(int(batch.Count))
		}
		if !errors.Is(err, stream.ErrTrimmed) {
			return batch, err
		}
		// In S2, a read goes on at the first record that is left.
		v, err := r.log.Open(r.Context(), r.view.Ref, r.seq)
		if err != nil {
			return stream.Frame{}, err
		}
		r.seq = max(r.seq, v.Start)
		r.see(v)
	}
}

func (r *reading) encode(reach uint64) (stream.Frame, error) {
	left := r.left
	if allowed := uint64(max(r.EventsLeft(), 1)); within(left.count, allowed) {
		left.count = &allowed
	}
	v, codec := r.view, r.codec
	// The shared frame knows nothing of this reader, who takes it only if all of it is in bounds.
	if v.Recent(r.seq) && left.allow(amount{count: v.Next - r.seq}, v.Time) {
		batch, err := r.LiveFrame(v, r.seq, codec.name(), func(ctx context.Context, v *stream.View, seq uint64, buf *handlers.Buffer) (stream.Frame, error) {
			return newRecordRun(v, seq, v.Next).batch(ctx, codec, bounds{}, tailOf(v), buf)
		})
		if err != nil || within(left.bytes, batch.Size) {
			r.rest()
			return batch, err
		}
	}
	if r.run == nil || r.run.next != r.seq || r.run.next == r.run.end {
		r.run = newRecordRun(v, r.seq, r.seq+min(v.Next-r.seq, *left.count, reach))
	}
	// Sending the last batch gave back what its buffer had reserved.
	if err := r.Reserve(cap(r.spare)); err != nil {
		return stream.Frame{}, err
	}
	batch, err := r.run.batch(r.Context(), codec, left, tailOf(v), &handlers.Buffer{Bytes: r.spare[:0], Reserve: r.Reserve})
	if r.spare = batch.Bytes; err != nil || r.run.next == r.run.end {
		r.rest()
		return batch, err
	}
	// A reader who stalls keeps the scanner's block alive.
	return batch, r.Reserve(r.run.scanner.Footprint())
}

// rest drops what only a reader who is catching up needs.
func (r *reading) rest() { r.run, r.spare = nil, nil }
