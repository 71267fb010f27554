package stream

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

var queryable = Config{ContentType: JSON, Queryable: true}

func named(name string) Ref { return Ref{Namespace: DefaultNamespace, Name: name} }

func (f frontend) catalog() *Catalog {
	f.t.Helper()
	c, err := f.Catalog(f.t.Context(), DefaultNamespace)
	require.NoError(f.t, err)
	return c
}

func tails(c *Catalog) map[string]uint64 {
	next := map[string]uint64{}
	for _, v := range c.Views {
		next[v.Name] = v.Next
	}
	return next
}

func (f frontend) setQueryable(name string, to bool) error {
	_, err := f.Reconfigure(named(name), func(_ *state.Tx, s *Stream) error { s.Queryable = to; return nil })
	return err
}

func TestCatalogKeepsStepWithStreams(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.create(orders, Creation{Config: queryable, Prepare: records("1", "2")})
		a.create(named("plain"), Creation{Config: Config{ContentType: JSON}})
		a.create(named(Intake), Creation{Config: Config{ContentType: JSON}})
		a.create(named(Tagged), Creation{})
		a.create(named("fork"), Creation{Fork: &Fork{Source: orders.Name}})
		require.Equal(t, map[string]uint64{"orders": 2, Intake: 0}, tails(b.catalog()))

		requireKind(t, fault.Invalid, a.setQueryable(Tagged, true))
		require.NoError(t, a.setQueryable("fork", true))
		require.NoError(t, a.setQueryable(Intake, false))
		require.NoError(t, a.Delete(orders)) // and kept for its fork
		require.Equal(t, map[string]uint64{"fork": 2}, tails(b.catalog()))

		require.NoError(t, a.Delete(named("fork")))
		for entry, err := range a.state.Scan(t.Context(), DefaultNamespace, state.QueryablePrefix, "", "") {
			t.Errorf("key %q is left (%v)", entry.Name, err)
		}
	})
}

func TestCatalogDropsExpiredStreams(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{Config: Config{ContentType: JSON, Queryable: true, TTL: new(int64(10))}})
		advanceClock(6 * time.Second)
		require.Len(t, f.catalog().Views, 1)
		advanceClock(6 * time.Second)
		require.Empty(t, f.catalog().Views)
	})
}

// hookedIndex calls before ahead of each listing of the queryable streams.
type hookedIndex struct {
	index.Index
	before func()
}

func (h hookedIndex) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	if len(q.Scans) > 0 {
		h.before()
	}
	return h.Index.Read(ctx, namespace, q)
}

func TestCatalogIsOneMomentWhileStreamsJoin(t *testing.T) {
	s := embeddedStorage(t)
	writer, connect, reads := s.frontend(), s.connect, 0
	writer.create(orders, Creation{Config: queryable})
	// Before each read a stream joins, and then orders gets a later record. Only the first three have records.
	s.connect = func() index.Index {
		return hookedIndex{connect(), func() {
			c := Creation{Config: queryable}
			if reads++; reads <= 3 {
				c.Prepare = records("0")
			}
			writer.create(named(fmt.Sprint("new", reads)), c)
			writer.add("0")
		}}
	}
	require.Equal(t, map[string]uint64{"orders": 4, "new1": 1, "new2": 1, "new3": 1}, tails(s.frontend().catalog()))
}

func TestCatalogRefusesTooManyStreams(t *testing.T) {
	f := embeddedStorage(t).frontend()
	var ops []index.Op
	for n := range uint64(MaxQueryable) {
		ops = append(ops, index.Put(state.QueryableKey(n+1, "s"), []byte{1}))
	}
	f.apply(ops...)
	f.catalog()
	f.create(orders, Creation{Config: queryable})
	_, err := f.Catalog(t.Context(), DefaultNamespace)
	require.ErrorContains(t, err, "more than 10000 queryable streams")
}

func TestSearchLamportAgreesWithScan(t *testing.T) {
	f := embeddedStorage(t).frontend()
	f.create(orders, Creation{})
	f.create(named("other"), Creation{})
	grow := func(ref Ref) {
		for n := range 6 {
			for _, ref := range []Ref{ref, named("other")} {
				_, err := f.Append(t.Context(), ref, Append{Prepare: records(numbered(n+1, 1)...)})
				require.NoError(t, err)
			}
		}
	}
	grow(orders)
	f.create(named("fork"), Creation{Fork: &Fork{Source: orders.Name, At: new(uint64(12))}})
	grow(named("fork"))
	f.apply(index.Trim(f.open(orders).Number, 4))
	f.addWithGaps(0, 0, 3, 3, 4, 20, 20)

	for _, v := range []*View{f.open(orders), f.open(named("fork"))} {
		for lamport := range uint64(130) {
			want := v.Next
			for s := v.Scan(Range{From: v.Start, To: AtTail, Reverse: true}); s.Next(t.Context()) && s.Record().Lamport >= lamport; {
				want = s.Record().Seq
			}
			got, err := v.SearchLamport(t.Context(), lamport)
			require.NoError(t, err)
			require.Equal(t, want, got, "%s at %d", v.Name, lamport)
		}
	}
}

// addWithGaps appends an extent such as compaction makes.
func (f frontend) addWithGaps(gaps ...uint64) {
	f.t.Helper()
	_, err := f.Append(f.t.Context(), orders, Append{Prepare: func(*Config) (records []segment.Record, _ error) {
		for _, gap := range gaps {
			records = append(records, segment.Record{LamportGap: gap})
		}
		return records, nil
	}})
	require.NoError(f.t, err)
}
