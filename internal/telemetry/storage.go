package telemetry

import (
	"context"
	"errors"
	"iter"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// operation measures one kind of call to storage.
type operation struct {
	durations metric.Float64Histogram
	label     metric.MeasurementOption
	failures  atomic.Int64
}

// operations returns a maker of those of one backend.
func (t *Telemetry) operations(prefix, backend string) func(name string) *operation {
	durations := t.durations(prefix+".duration", "Calls to "+backend)
	failures := t.counter(prefix+".errors", "{error}", "Calls to "+backend+" that failed")
	return func(name string) *operation {
		op := &operation{durations: durations, label: label("operation", name)}
		t.observe(func(o metric.Observer) { o.ObserveInt64(failures, op.failures.Load(), op.label) }, failures)
		return op
	}
}

func (op *operation) end(ctx context.Context, began time.Time, err error) {
	op.durations.Record(ctx, time.Since(began).Seconds(), op.label)
	op.check(err)
}

// check passes over the answers that the journal asks for, and a caller who left.
func (op *operation) check(err error) {
	if err != nil && !errors.Is(err, segment.ErrMissing) && !errors.Is(err, segment.ErrExists) && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, context.Canceled) {
		op.failures.Add(1)
	}
}

type measuredStore struct {
	store                        segment.Store
	put, get, list, remove, ping *operation
}

// Store returns a store whose calls are measured.
func (t *Telemetry) Store(s segment.Store) segment.Store {
	op := t.operations("millrace.store", "the object store")
	return &measuredStore{s, op("put"), op("get"), op("list"), op("delete"), op("ping")}
}

func (s *measuredStore) Put(ctx context.Context, name string, data []byte) error {
	began := time.Now()
	err := s.store.Put(ctx, name, data)
	s.put.end(ctx, began, err)
	return err
}

func (s *measuredStore) Create(ctx context.Context, name string, data []byte) error {
	began := time.Now()
	err := s.store.Create(ctx, name, data)
	s.put.end(ctx, began, err)
	return err
}

func (s *measuredStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	began := time.Now()
	data, err := s.store.Get(ctx, name, at, size)
	s.get.end(ctx, began, err)
	return data, err
}

// List is not timed, since its caller sets the pace.
func (s *measuredStore) List(ctx context.Context, prefix string) iter.Seq2[segment.Object, error] {
	return func(yield func(segment.Object, error) bool) {
		for object, err := range s.store.List(ctx, prefix) {
			if s.list.check(err); !yield(object, err) {
				return
			}
		}
	}
}

func (s *measuredStore) Delete(ctx context.Context, names ...string) error {
	began := time.Now()
	err := s.store.Delete(ctx, names...)
	s.remove.end(ctx, began, err)
	return err
}

func (s *measuredStore) Ping(ctx context.Context) error {
	began := time.Now()
	err := s.store.Ping(ctx)
	s.ping.end(ctx, began, err)
	return err
}

type measuredIndex struct {
	index.Index
	commit, read, await, ping *operation
	transactions              metric.Int64Histogram
}

// Index returns an index whose calls are measured.
func (t *Telemetry) Index(ix index.Index) index.Index {
	op := t.operations("millrace.index", "the index")
	return &measuredIndex{
		ix, op("commit"), op("read"), op("journal"), op("ping"),
		t.sizes("millrace.commit.transactions", "{transaction}", "Transactions that shared a commit", 1, 1024),
	}
}

func (ix *measuredIndex) Commit(ctx context.Context, namespace string, txns []index.Txn) (index.Result, error) {
	began := time.Now()
	result, err := ix.Index.Commit(ctx, namespace, txns)
	ix.commit.end(ctx, began, err)
	ix.transactions.Record(ctx, int64(len(txns)))
	return result, err
}

func (ix *measuredIndex) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	began := time.Now()
	snapshot, err := ix.Index.Read(ctx, namespace, q)
	ix.read.end(ctx, began, err)
	return snapshot, err
}

func (ix *measuredIndex) Await(ctx context.Context, namespace string, p index.Point) error {
	began := time.Now()
	err := ix.Index.Await(ctx, namespace, p)
	ix.await.end(ctx, began, err)
	return err
}

func (ix *measuredIndex) Ping(ctx context.Context) error {
	began := time.Now()
	err := ix.Index.Ping(ctx)
	ix.ping.end(ctx, began, err)
	return err
}
