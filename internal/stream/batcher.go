package stream

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/cache"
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

// batcher packs the waiting writes of all a namespace's streams into one segment.
// Uploads overlap, and reach the commit in the order in which they began.
type batcher struct {
	state   *state.Store
	store   segment.Store
	blocks  *cache.Blocks
	options Options

	abandoned abandoned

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
	needsUpload := func(w *write) bool { return len(w.records) > 0 && w.request.Cargo == nil }
	batch = combine(batch)
	full := b.options.Full != nil && b.options.Full()
	uploads := slices.DeleteFunc(slices.Clone(batch), func(w *write) bool { return !needsUpload(w) || now.After(w.request.Deadline) || full && w.grows() })
	id := segment.NewID(b.state.SegmentTime(ln.namespace))
	err := b.upload(ln.namespace, id, uploads)
	if previous != nil {
		<-previous
	}
	requests := make([]*state.Request, len(batch))
	for i, w := range batch {
		switch requests[i] = w.request; {
		case !needsUpload(w) || w.whole.Locator != nil:
		case full && w.grows() || errors.Is(err, segment.ErrFull):
			w.request.Doom(state.NoRoom())
		default:
			w.request.Doom(fault.Wrap(fault.Unavailable, err, "the object store is too slow or unavailable; nothing was written"))
		}
	}
	if len(uploads) > 0 && !errors.Is(err, segment.ErrFull) {
		defer b.settle(ln.namespace, id, uploads, err == nil)
	}
	b.state.Submit(ln.namespace, requests...)
	close(handed)
	b.mu.Lock()
	defer b.mu.Unlock()
	ln.uploads--
	b.dispatch(ln)
}

// upload sets the locator of each write if it succeeds.
func (b *batcher) upload(namespace string, id segment.ID, batch []*write) error {
	if len(batch) == 0 {
		return nil
	}
	began := time.Now()
	s := pack(id, batch, b.options.Manifests)
	last := slices.MaxFunc(batch, func(a, b *write) int { return a.request.Deadline.Compare(b.request.Deadline) })
	ctx, cancel := context.WithDeadline(context.Background(), last.request.Deadline)
	defer cancel()
	object := s.ID.Object(namespace)
	err := b.store.Put(ctx, object, s.Bytes)
	if b.report(batch, &Batch{Began: began, Ended: time.Now(), Object: object, Size: len(s.Bytes), Failed: err != nil}); err != nil {
		return err
	}
	b.blocks.Keep(s)
	locate(batch, s)
	return nil
}

func (b *batcher) report(batch []*write, upload *Batch) {
	if b.options.Observer == nil {
		return
	}
	for _, w := range batch {
		w.batch, upload.Appends = upload, upload.Appends+1+len(w.riders)
		for _, rider := range w.riders {
			rider.batch = upload
		}
	}
	b.options.Observer.Uploaded(upload)
}
