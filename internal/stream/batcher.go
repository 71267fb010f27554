package stream

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// maxBatchSize is the uncompressed size past which a segment takes no further append.
const maxBatchSize = 8 << 20

// write is records that must be in a segment before their request is committed.
type write struct {
	records []segment.Record
	// run describes the records. It gets its locator from the upload.
	run     index.Run
	request *state.Request
}

// stamp gives the records their time, and sums them up in the run.
func (w *write) stamp(now int64) error {
	w.run = index.Run{Count: uint64(len(w.records)), Arrived: uint64(now)}
	for i := range w.records {
		r := &w.records[i]
		if r.Size() > segment.MaxRecordSize {
			return fault.New(fault.TooLarge, "a record may hold at most %d bytes", segment.MaxRecordSize)
		}
		r.Time = uint64(now)
		w.run.MaxTime = r.Time
		w.run.Bytes += uint64(r.Size())
	}
	return nil
}

// submit runs a rule once the write's records, if it has any, are durable.
func (l *Log) submit(namespace string, w *write, chain *state.Chain, rule state.Rule) *state.Request {
	w.request = l.state.NewRequest(rule, chain)
	if len(w.records) == 0 {
		l.state.Submit(namespace, w.request)
	} else {
		l.batcher.add(namespace, w)
	}
	return w.request
}

// batcher packs the waiting writes of all a namespace's streams into one segment.
// Uploads overlap, and reach the commit in the order in which they began.
type batcher struct {
	state   *state.Store
	store   segment.Store
	blocks  *cache.Blocks
	options Options

	mu    sync.Mutex
	lanes map[string]*lane
}

// lane is the work of one namespace. It exists only while there is some.
type lane struct {
	namespace string
	waiting   []*write
	uploads   int
	resting   bool          // the flush interval since the last upload began has not passed
	last      chan struct{} // closed once the latest batch has been handed on
}

func (b *batcher) add(namespace string, w *write) {
	b.mu.Lock()
	defer b.mu.Unlock()
	ln := b.lanes[namespace]
	if ln == nil {
		ln = &lane{namespace: namespace}
		b.lanes[namespace] = ln
	}
	ln.waiting = append(ln.waiting, w)
	b.dispatch(ln)
}

// dispatch starts what uploads it can. The caller holds the lock.
func (b *batcher) dispatch(ln *lane) {
	for len(ln.waiting) > 0 && ln.uploads < b.options.UploadSlots && !ln.resting {
		previous, handed := ln.last, make(chan struct{})
		ln.uploads, ln.last = ln.uploads+1, handed
		go b.flush(ln, ln.take(), previous, handed)
		if ln.resting = b.options.FlushInterval > 0 && len(ln.waiting) == 0; ln.resting {
			time.AfterFunc(b.options.FlushInterval, func() { b.change(ln, func() { ln.resting = false }) })
		}
	}
	if ln.uploads == 0 && !ln.resting {
		delete(b.lanes, ln.namespace)
	}
}

func (b *batcher) change(ln *lane, change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	b.dispatch(ln)
}

func (ln *lane) take() []*write {
	n, size := 0, uint64(0)
	for ; n < len(ln.waiting) && size < maxBatchSize; n++ {
		size += ln.waiting[n].run.Bytes
	}
	batch := slices.Clone(ln.waiting[:n])
	ln.waiting = slices.Delete(ln.waiting, 0, n)
	return batch
}

func (b *batcher) flush(ln *lane, batch []*write, previous <-chan struct{}, handed chan<- struct{}) {
	now := time.Now()
	live := slices.DeleteFunc(slices.Clone(batch), func(w *write) bool { return now.After(w.request.Deadline) })
	err := b.upload(ln.namespace, live)
	if previous != nil {
		<-previous
	}
	requests := make([]*state.Request, len(batch))
	for i, w := range batch {
		if requests[i] = w.request; w.run.Locator == nil {
			w.request.Doom(fault.Wrap(fault.Unavailable, err, "the object store is too slow or unavailable; nothing was written"))
		}
	}
	b.state.Submit(ln.namespace, requests...)
	close(handed)
	b.change(ln, func() { ln.uploads-- })
}

// upload sets the locator of each write if it succeeds.
func (b *batcher) upload(namespace string, batch []*write) error {
	if len(batch) == 0 {
		return nil
	}
	var (
		records, size int
		deadline      time.Time
	)
	for _, w := range batch {
		records, size = records+len(w.records), size+int(w.run.Bytes)
		if w.request.Deadline.After(deadline) {
			deadline = w.request.Deadline
		}
	}
	builder := segment.NewBuilder(segment.NewID(time.Now()), nil)
	builder.KeepBlocks(records, size)
	for _, w := range batch {
		builder.StartRun(int(w.run.Bytes))
		for i := range w.records {
			builder.Add(&w.records[i])
		}
	}
	s := builder.Finish()
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	if err := b.store.Put(ctx, s.ID.Object(namespace), s.Bytes); err != nil {
		return err
	}
	b.blocks.Keep(s)
	for i, w := range batch {
		w.run.Locator = s.Runs[i].Encode()
	}
	return nil
}
