package stream

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxBatchSize is the uncompressed size past which a segment takes no further append.
	maxBatchSize = 8 << 20
	// A PUT costs as much CPU as dozens of appends, so a batch below overlapSize joins an upload
	// in progress only once that has run for overlapDelay. A fast store then gets one large batch
	// at a time, and a slow one still gets several at once.
	overlapSize  = 1 << 20
	overlapDelay = 20 * time.Millisecond
)

// write is records that must be in a segment before their request is committed.
type write struct {
	stream  string
	records []segment.Record
	// run describes the records. It gets its locator from the upload.
	run     index.Run
	request *state.Request
	made    uint64 // the time in its segment's id
}

// appendTo gives the records their place in a log.
func (w *write) appendTo(tx *state.Tx, log uint64) {
	if tx.Do(index.Append(log, w.run)); w.run.Count > 0 {
		tx.Names(w.made)
	}
}

// submit runs a rule once the write's records, if it has any, are durable.
func (l *Log) submit(namespace string, w *write, chain *state.Chain, rule state.Rule) *state.Request {
	w.request = l.state.NewRequest(rule, chain)
	if len(w.records) == 0 && chain == nil { // in a chain it must queue behind the others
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
	size      uint64 // of the waiting records
	uploads   int
	started   time.Time     // when the latest upload began
	last      chan struct{} // closed once the latest batch has been handed on
	timer     *time.Timer
	wakeAt    time.Time
}

func (b *batcher) add(namespace string, w *write) {
	b.mu.Lock()
	defer b.mu.Unlock()
	ln := b.lanes[namespace]
	if ln == nil {
		ln = &lane{namespace: namespace}
		b.lanes[namespace] = ln
	}
	ln.waiting, ln.size = append(ln.waiting, w), ln.size+w.run.Bytes
	b.dispatch(ln)
}

// spacing is how long after the latest upload began the next may begin.
func (b *batcher) spacing(ln *lane) time.Duration {
	switch {
	case ln.size >= maxBatchSize:
		return 0 // waiting would save no PUT
	case ln.uploads > 0 && ln.size < overlapSize:
		return max(b.options.FlushInterval, overlapDelay)
	}
	return b.options.FlushInterval
}

// dispatch starts what uploads it can, and arranges to be called again. The caller holds the lock.
func (b *batcher) dispatch(ln *lane) {
	for ln.uploads < b.options.UploadSlots && (len(ln.waiting) > 0 || ln.uploads == 0) {
		now := time.Now()
		if due := ln.started.Add(b.spacing(ln)); now.Before(due) {
			b.wake(ln, due)
			return
		}
		if len(ln.waiting) == 0 {
			delete(b.lanes, ln.namespace)
			return
		}
		previous, handed := ln.last, make(chan struct{})
		ln.uploads, ln.started, ln.last = ln.uploads+1, now, handed
		go b.flush(ln, ln.take(), previous, handed)
	}
}

func (b *batcher) wake(ln *lane, at time.Time) {
	switch {
	case at.Equal(ln.wakeAt):
	case ln.timer != nil:
		ln.timer.Reset(time.Until(at))
	default:
		ln.timer = time.AfterFunc(time.Until(at), func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			if b.lanes[ln.namespace] == ln {
				b.dispatch(ln)
			}
		})
	}
	ln.wakeAt = at
}

func (ln *lane) take() []*write {
	n, size := 0, uint64(0)
	for ; n < len(ln.waiting) && size < maxBatchSize; n++ {
		size += ln.waiting[n].run.Bytes
	}
	batch := slices.Clone(ln.waiting[:n])
	ln.waiting, ln.size = slices.Delete(ln.waiting, 0, n), ln.size-size
	return batch
}

func (b *batcher) flush(ln *lane, batch []*write, previous <-chan struct{}, handed chan<- struct{}) {
	now := time.Now()
	live := slices.DeleteFunc(slices.Clone(batch), func(w *write) bool { return len(w.records) == 0 || now.After(w.request.Deadline) })
	err := b.upload(ln.namespace, live)
	if previous != nil {
		<-previous
	}
	requests := make([]*state.Request, len(batch))
	for i, w := range batch {
		if requests[i] = w.request; len(w.records) > 0 && w.run.Locator == nil {
			w.request.Doom(fault.Wrap(fault.Unavailable, err, "the object store is too slow or unavailable; nothing was written"))
		}
	}
	b.state.Submit(ln.namespace, requests...)
	close(handed)
	b.mu.Lock()
	defer b.mu.Unlock()
	ln.uploads--
	b.dispatch(ln)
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
	builder := segment.NewBuilder(segment.NewID(b.state.SegmentTime(namespace)), event.Terms)
	builder.KeepBlocks(records, size)
	for _, w := range batch {
		builder.StartRun(int(w.run.Bytes))
		for i := range w.records {
			builder.Add(&w.records[i])
		}
	}
	if b.options.MayLoseCommits != nil && b.options.MayLoseCommits() {
		addManifest(builder, batch)
	}
	s := builder.Finish()
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	if err := b.store.Put(ctx, s.ID.Object(namespace), s.Bytes); err != nil {
		return err
	}
	b.blocks.Keep(s)
	for i, w := range batch {
		w.run.Locator, w.made = s.Runs[i].Encode(), uint64(s.ID.Time().UnixMilli())
	}
	return nil
}
