package stream

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// An append that is small travels inline: its commit packs it into a segment, and stores that under a key of the index.
// It reaches the bucket in the commit's slot, and again when compaction takes it out of the index. Any other is uploaded first.
const (
	// Larger appends gain little, and would hold Redis up. Express ones have more to gain.
	maxInlineSize, maxExpressSize = 32 << 10, 256 << 10
	// extentCost is about what an append takes in Redis besides its records.
	extentCost = 256
	// inlinePoll is how often a frontend looks at how far compaction has got.
	inlinePoll = time.Second
	// maxInlineAge stops inline appends to a namespace whose compaction is not keeping up or not running.
	// That also bounds what frontends leave in Redis as they come and go.
	maxInlineAge = 5 * time.Minute
)

// inlineBudget admits the appends of one storage class, for as long as compaction keeps taking them out of the index.
type inlineBudget struct {
	state   *state.Store
	maxSize uint64
	// allows, if set, has the last word.
	allows func(namespace string, size int64) bool

	mu      sync.Mutex
	free    int64
	waiting map[string][]charge // by namespace, oldest first
	stuck   map[string]bool
	polled  time.Time
	polling bool
	// diverted counts the runs that were not admitted.
	diverted int64
}

func newInlineBudget(st *state.Store, size int64, maxSize uint64) *inlineBudget {
	return &inlineBudget{state: st, maxSize: maxSize, free: size, waiting: map[string][]charge{}}
}

// charge is what was admitted within one second.
type charge struct{ second, bytes int64 }

// admit reports whether a run may travel inline.
func (e *inlineBudget) admit(namespace string, run index.Run) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	charges, cost, second := e.waiting[namespace], int64(run.Bytes+run.Count)+extentCost, e.state.Clock.Now().Unix()
	admitted := run.Bytes <= e.maxSize && cost <= e.free && !e.stuck[namespace] && (e.allows == nil || e.allows(namespace, cost))
	if admitted {
		if len(charges) == 0 || charges[len(charges)-1].second < second {
			charges = append(charges, charge{second: second})
			e.waiting[namespace] = charges
		}
		charges[len(charges)-1].bytes += cost
		e.free -= cost
	} else {
		e.diverted++
	}
	e.pollIfDue()
	return admitted
}

// stats also starts a poll, or the backlog would seem to stay once appends have stopped.
func (e *inlineBudget) stats() (free, diverted int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.waiting) > 0 {
		e.pollIfDue()
	}
	return e.free, e.diverted
}

func (e *inlineBudget) pollIfDue() {
	if !e.polling && time.Since(e.polled) >= inlinePoll {
		e.polling = true
		go e.poll(slices.AppendSeq(slices.Collect(maps.Keys(e.waiting)), maps.Keys(e.stuck)))
	}
}

// poll gives back the charges from before each namespace's oldest inline segment.
func (e *inlineBudget) poll(namespaces []string) {
	stuck := map[string]bool{}
	for _, namespace := range namespaces {
		oldest := e.state.Clock.Now()
		snapshot, err := e.state.Peek(context.Background(), namespace, index.Query{Scans: []index.Scan{{Prefix: state.InlinePrefix, Limit: 1}}})
		if err != nil {
			continue
		}
		for _, key := range snapshot.Scans[0] {
			oldest = state.ParseSegmentKey(key).Time()
		}
		if e.state.Clock.Now().Sub(oldest) > maxInlineAge {
			stuck[namespace] = true
		}
		e.release(namespace, oldest.Unix())
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stuck, e.polled, e.polling = stuck, time.Now(), false
}

func (e *inlineBudget) release(namespace string, oldest int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	charges := e.waiting[namespace]
	// A charge is made just before its segment, which may be in the next second.
	for ; len(charges) > 0 && charges[0].second < oldest-1; charges = charges[1:] {
		e.free += charges[0].bytes
	}
	if e.waiting[namespace] = charges; len(charges) == 0 {
		delete(e.waiting, namespace)
	}
}

// cargo is a write that travels in its commit.
type cargo struct {
	log   *Log
	write *write
}

// Pack implements state.Cargo.
func (c cargo) Pack(_ string, batch []*state.Request) (index.Op, []*state.Request) {
	var writes []*write
	for _, r := range batch {
		if r.Cargo != nil {
			writes = append(writes, r.Cargo.(cargo).write)
		}
	}
	writes = combine(writes)
	s := pack(segment.NewInlineID(c.log.state.Clock.Now()), writes, false)
	c.log.blocks.Keep(s)
	locate(writes, s)
	// The writes that remain are in the order of their requests.
	batch = slices.DeleteFunc(batch, func(r *state.Request) bool {
		if len(writes) > 0 && writes[0].request == r {
			writes = writes[1:]
			return false
		}
		return r.Cargo != nil
	})
	return index.Put(state.InlineKey(s.ID), s.Bytes), batch
}

// Segments is a store that also finds inline segments, with read. They never change, so that need not wait for the journal.
func Segments(read IndexReader, store segment.Store) segment.Store { return withInline{store, read} }

// IndexReader is the Read of an index.Index, or the Peek of a state.Store.
type IndexReader func(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error)

type withInline struct {
	segment.Store
	read IndexReader
}

func (s withInline) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	namespace, _, _ := strings.Cut(name, "/")
	id, err := segment.ParseID(strings.TrimPrefix(name, segment.ObjectPrefix(namespace)))
	if err != nil || !id.Inline() {
		return s.Store.Get(ctx, name, at, size)
	}
	snapshot, err := s.read(ctx, namespace, index.Query{Keys: []string{state.InlineKey(id)}})
	if err != nil {
		return nil, err
	}
	stored := snapshot.Values[0]
	if stored == nil {
		return nil, segment.ErrMissing
	}
	if stored = stored[min(at, int64(len(stored))):]; size != segment.Whole {
		stored = stored[:min(size, len(stored))]
	}
	return stored, nil
}
