package stream

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxExpressSize sends larger appends to the bucket: they gain little, and would hold Redis up.
	maxExpressSize = 256 << 10
	// extentCost is about what an append takes in Redis besides its records.
	extentCost = 256
	// expressPoll is how often a frontend looks at how far compaction has got.
	expressPoll = time.Second
	// maxExpressAge stops express appends to a namespace whose compaction is not keeping up or not running.
	// That also bounds what frontends leave in Redis as they come and go.
	maxExpressAge = 5 * time.Minute
)

// express puts records in their commit, for as long as compaction keeps taking them out of the index.
type express struct {
	state  *state.Store
	blocks *cache.Blocks

	mu      sync.Mutex
	free    int64
	waiting map[string][]charge // by namespace, oldest first
	stuck   map[string]bool
	polled  time.Time
	polling bool
	// diverted counts the runs that were not admitted.
	diverted int64
}

// charge is what was admitted within one second.
type charge struct{ second, bytes int64 }

// admit reports whether a run may go by express.
func (e *express) admit(namespace string, run index.Run) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	charges, cost, second := e.waiting[namespace], int64(run.Bytes+run.Count)+extentCost, e.state.Clock.Now().Unix()
	admitted := run.Bytes <= maxExpressSize && cost <= e.free && !e.stuck[namespace]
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
func (e *express) stats() (free, diverted int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.waiting) > 0 {
		e.pollIfDue()
	}
	return e.free, e.diverted
}

func (e *express) pollIfDue() {
	if !e.polling && time.Since(e.polled) >= expressPoll {
		e.polling = true
		go e.poll(slices.AppendSeq(slices.Collect(maps.Keys(e.waiting)), maps.Keys(e.stuck)))
	}
}

// poll gives back the charges from before each namespace's oldest express segment.
func (e *express) poll(namespaces []string) {
	stuck := map[string]bool{}
	for _, namespace := range namespaces {
		oldest := e.state.Clock.Now()
		snapshot, err := e.state.Read(context.Background(), namespace, index.Query{Scans: []index.Scan{{Prefix: state.ExpressPrefix, Limit: 1}}})
		if err != nil {
			continue
		}
		for _, key := range snapshot.Scans[0] {
			oldest = state.ParseSegmentKey(key).Time()
		}
		if e.state.Clock.Now().Sub(oldest) > maxExpressAge {
			stuck[namespace] = true
		}
		e.release(namespace, oldest.Unix())
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stuck, e.polled, e.polling = stuck, time.Now(), false
}

func (e *express) release(namespace string, oldest int64) {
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
	*express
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
	s := pack(segment.NewExpressID(c.state.Clock.Now()), writes, false)
	c.blocks.Keep(s)
	locate(writes, s)
	// The writes that remain are in the order of their requests.
	batch = slices.DeleteFunc(batch, func(r *state.Request) bool {
		if len(writes) > 0 && writes[0].request == r {
			writes = writes[1:]
			return false
		}
		return r.Cargo != nil
	})
	return index.Put(state.ExpressKey(s.ID), s.Bytes), batch
}

// Segments is a store that also finds express segments, in the index.
func Segments(ix IndexReader, store segment.Store) segment.Store { return withExpress{store, ix} }

// IndexReader is an index.Index or a state.Store.
type IndexReader interface {
	Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error)
}

type withExpress struct {
	segment.Store
	index IndexReader
}

func (s withExpress) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	namespace, _, _ := strings.Cut(name, "/")
	id, err := segment.ParseID(strings.TrimPrefix(name, segment.ObjectPrefix(namespace)))
	if err != nil || !id.Express() {
		return s.Store.Get(ctx, name, at, size)
	}
	snapshot, err := s.index.Read(ctx, namespace, index.Query{Keys: []string{state.ExpressKey(id)}})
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
