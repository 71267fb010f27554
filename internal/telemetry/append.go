package telemetry

import (
	"context"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxTraceAppends keeps the trace of a session, which may last for days, to a size that can be viewed.
// Each later append starts a trace of its own, with a link to the session's.
const maxTraceAppends = 200

// appendCount is the context key of a sampled request's *atomic.Int64.
type appendCount struct{}

type batchInstruments struct {
	appends, bytes metric.Int64Histogram
	uploads        metric.Float64Histogram
}

func (t *Telemetry) measureBatches() {
	t.batches = batchInstruments{
		appends: t.sizes("millrace.batch.appends", "{append}", "Appends that shared an upload", 1, 4096),
		bytes:   t.sizes("millrace.batch.size", "By", "Uploaded segments of appends, compressed", 256, 16<<20),
		uploads: t.durations("millrace.upload.duration", "Packing and uploading a batch"),
	}
}

// Uploaded implements stream.Observer.
func (t *Telemetry) Uploaded(b *stream.Batch) {
	ctx := context.Background()
	t.batches.appends.Record(ctx, int64(b.Appends))
	t.batches.bytes.Record(ctx, int64(b.Size))
	t.batches.uploads.Record(ctx, b.Ended.Sub(b.Began).Seconds())
}

// Settled implements stream.Observer. A batch and a commit serve many requests, so each request that
// is sampled gets its own spans for them, made afterwards from their times. Its trace is then whole
// whatever became of the others', and the batcher and the commit know nothing of tracing.
func (t *Telemetry) Settled(ctx context.Context, p stream.Passage) {
	if t.tracer == nil {
		return
	}
	count, sampled := ctx.Value(appendCount{}).(*atomic.Int64)
	if !sampled {
		return
	}
	options := []trace.SpanStartOption{trace.WithTimestamp(p.Submitted), trace.WithAttributes(
		attribute.Int64("millrace.records", int64(p.Records)), attribute.Int64("millrace.bytes", int64(p.Bytes)), attribute.Bool("millrace.express", p.Express),
	)}
	if count.Add(1) > maxTraceAppends {
		options = append(options, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	ctx, span := t.tracer.Start(ctx, "append", options...)
	defer span.End()
	// A refusal, such as that of a stale producer, is the append working as it should.
	if fault.Is(p.Err, fault.Unavailable) {
		span.SetStatus(codes.Error, "")
	}
	ready := p.Submitted
	if b := p.Batch; b != nil {
		t.step(ctx, "batch", ready, b.Began, false, attribute.Int("millrace.batch.appends", b.Appends))
		t.step(ctx, "upload", b.Began, b.Ended, b.Failed, attribute.String("millrace.segment", b.Object), attribute.Int("millrace.segment.size", b.Size))
		ready = b.Ended
	}
	if c := p.Commits; c.Count > 0 {
		t.step(ctx, "queue", ready, c.First.Began, false)
		t.step(ctx, "commit", c.First.Began, c.Last.Ended, c.Last.Failed,
			attribute.Int("millrace.commit.attempts", c.Count), attribute.Int("millrace.commit.transactions", c.Last.Transactions))
	}
	if w := p.Commits.Journal; w != nil {
		t.step(ctx, "journal", p.Commits.Last.Ended, w.Ended, w.Failed)
	}
}

func (t *Telemetry) step(ctx context.Context, name string, began, ended time.Time, failed bool, attributes ...attribute.KeyValue) {
	_, span := t.tracer.Start(ctx, name, trace.WithTimestamp(began), trace.WithAttributes(attributes...))
	if failed {
		span.SetStatus(codes.Error, "")
	}
	span.End(trace.WithTimestamp(ended))
}
