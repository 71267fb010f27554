package stream

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/state"
)

// Observer is told what a Log does. It must not block.
type Observer interface {
	// Uploaded is called once for each upload, even one that failed.
	Uploaded(*Batch)
	// Settled is called with the writer's context, when a write's outcome is known.
	Settled(context.Context, Passage)
}

// Batch is one upload, as all the writes in it saw it.
type Batch struct {
	Began, Ended time.Time
	Appends      int
	// Object and Size are the segment's.
	Object string
	Size   int
	Failed bool
}

// Passage is the way that one write took.
type Passage struct {
	Submitted      time.Time
	Records, Bytes uint64
	Express        bool
	// Batch is nil for a write that was not uploaded.
	Batch   *Batch
	Commits state.Commits
	Err     error
}

// settled counts a write whose request is done. It may have stored nothing without an error, as a repeat does.
func (l *Log) settled(ctx context.Context, w *write, stored bool, err error) {
	if stored && err == nil {
		l.appendedRecords.Add(int64(w.run.Count))
		l.appendedBytes.Add(int64(w.run.Bytes))
	}
	if observer := l.batcher.options.Observer; observer != nil {
		observer.Settled(ctx, Passage{
			Submitted: w.request.Deadline.Add(-l.state.Timeout()), Records: w.run.Count, Bytes: w.run.Bytes,
			Express: w.request.Express, Batch: w.batch, Commits: w.request.Commits(), Err: err,
		})
	}
}

// Stats are this frontend's figures.
type Stats struct {
	// Records and Bytes were appended.
	Records, Bytes int64
	Followers      int64
	// ExpressBacklog is how much of the ExpressBuffer is taken. ExpressDiverted counts the appends that it did not admit.
	ExpressBacklog, ExpressDiverted int64
	// InlineBacklog is how much of the InlineBuffer is taken.
	InlineBacklog          int64
	Blocks, Frames, Values cache.Stats
}

// Stats waits for no storage.
func (l *Log) Stats() Stats {
	free, diverted := l.express.stats()
	inlineFree, _ := l.standard.stats()
	return Stats{
		Records: l.appendedRecords.Load(), Bytes: l.appendedBytes.Load(), Followers: int64(l.tails.Followers()),
		ExpressBacklog: l.batcher.options.ExpressBuffer - free, ExpressDiverted: diverted, InlineBacklog: l.batcher.options.InlineBuffer - inlineFree,
		Blocks: l.blocks.Stats(), Frames: l.frames.Stats(), Values: l.state.CacheStats(),
	}
}
