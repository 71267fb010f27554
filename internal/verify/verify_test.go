package verify

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const ns = namespace.Default

// fixture writes the index directly, so that it can be made wrong. It starts with the empty stream "s" in log 1.
type fixture struct {
	*testing.T
	index index.Index
	segment.Store
	beforeGet func() error
}

func newFixture(t *testing.T) *fixture {
	ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	store, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	f := &fixture{T: t, index: ix, Store: store, beforeGet: func() error { return nil }}
	f.putStream("s", stream.Stream{Number: 1})
	return f
}

func (f *fixture) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	if err := f.beforeGet(); err != nil {
		return nil, err
	}
	return f.Store.Get(ctx, name, at, size)
}

func (f *fixture) do(ops ...index.Op) {
	_, err := f.index.Commit(f.Context(), ns, []index.Txn{{Ops: ops}})
	require.NoError(f, err)
}

func (f *fixture) putStream(name string, s stream.Stream) {
	require.NoError(f, state.New(f.index, 1<<10, time.Minute).Update(ns, func(tx *state.Tx) error { return state.Put(tx, state.StreamKey(name), &s) }))
}

// upload stores records of a size as one run.
func (f *fixture) upload(count, size int) (*segment.Segment, index.Run) {
	b := segment.NewBuilder(segment.NewID(time.Now()), event.Terms)
	b.StartRun(count * size)
	for range count {
		b.Add(&segment.Record{Body: make([]byte, size)})
	}
	s := b.Finish()
	f.rewrite(s)
	return s, index.Run{Count: uint64(count), Locator: s.Runs[0].Encode()}
}

func (f *fixture) rewrite(s *segment.Segment) {
	require.NoError(f, f.Put(f.Context(), s.ID.Object(ns), s.Bytes))
}

func (f *fixture) add(count, size int) *segment.Segment {
	s, run := f.upload(count, size)
	f.do(index.Append(1, run))
	return s
}

func (f *fixture) try() (found []string, totals Totals, err error) {
	v := &Verifier{Index: f.index, Store: f, Timeout: time.Minute, Found: func(d Damage) error {
		found = append(found, d.String())
		return nil
	}}
	err = v.Run(f.Context())
	return found, v.Totals(), err
}

// require takes a pattern for each damage, in order.
func (f *fixture) require(want ...string) Totals {
	f.Helper()
	found, totals, err := f.try()
	require.NoError(f, err)
	require.Len(f, found, len(want))
	for i := range want {
		require.Regexp(f, want[i], found[i])
	}
	return totals
}

func TestGapsAreFoundWhereverPagesEnd(t *testing.T) {
	const count = 2*extentPage + 1
	for _, at := range []uint64{0, extentPage - 1, extentPage, count - 1} {
		f := newFixture(t)
		_, run := f.upload(1, 1)
		var ops []index.Op
		for range count {
			ops = append(ops, index.Append(1, run))
		}
		f.do(ops...)
		totals := f.require()
		require.EqualValues(t, count, totals.Records)
		require.Equal(t, 1, totals.Segments)

		f.do(index.DropExtents(1, at, at+1))
		f.require(Damage{Namespace: ns, Stream: "s", Records: &Range{at, at}, Problem: "the index has no extent"}.String())
		f.do(index.Trim(1, at+1))
		require.Equal(t, count-at-1, f.require().Records)
	}
}

func TestAWrongIndexIsDamage(t *testing.T) {
	_, run := newFixture(t).upload(1, 1)
	for want, spoil := range map[string]func(*fixture, index.Run){
		"records 2 to 2: .*malformed locator": func(f *fixture, r index.Run) { f.do(index.Append(1, index.Run{Count: 1, Locator: r.Locator[:9]})) },
		"records 2 to 4, .*does not fit":      func(f *fixture, r index.Run) { f.do(index.Append(1, index.Run{Count: 3, Locator: r.Locator})) },
		"records 2 to 2, .*missing":           func(f *fixture, _ index.Run) { f.do(index.Append(1, run)) },
		"records 0 to 1: .*past the stream's": func(f *fixture, _ index.Run) { f.do(index.DeleteLog(1)) },
		`stream "t": malformed`:               func(f *fixture, _ index.Run) { f.do(index.Put(state.StreamKey("t"), []byte("{"))) },
		"records 1 to 1: .*two extents": func(f *fixture, r index.Run) {
			f.do(index.SetLog(1, index.Log{Next: 1}), index.Append(1, r))
		},
	} {
		f := newFixture(t)
		_, own := f.upload(2, 1)
		f.do(index.Append(1, own))
		spoil(f, own)
		f.require(want)
	}
}

func TestDamageIsNarrowedToItsBlock(t *testing.T) {
	f := newFixture(t)
	s := f.add(3, segment.BlockSize)
	directory, err := segment.DecodeDirectory(s.ID, s.Bytes)
	require.NoError(t, err)
	s.Bytes[directory.HeadSize+int(directory.Entries[1].At)+2] ^= 1
	f.rewrite(s)
	f.require(`stream "s", records 1 to 1, object ` + s.ID.Object(ns) + ": damaged: block")
	f.do(index.Trim(1, 2))
	f.require("^namespace millrace, object " + s.ID.Object(ns) + ": damaged: block")
}

func TestEveryByteOfASegmentIsChecked(t *testing.T) {
	f := newFixture(t)
	s := f.add(2, 10)
	for i := range s.Bytes {
		s.Bytes[i] ^= 0x80
		f.rewrite(s)
		f.require("records 0 to 1, object " + s.ID.Object(ns))
		s.Bytes[i] ^= 0x80
	}
	s.Bytes = append(s.Bytes, 0)
	f.rewrite(s)
	f.require("goes on after")
}

func TestAForkChecksWhatItInheritsFromADeletedStream(t *testing.T) {
	f := newFixture(t)
	inherited, dead := f.add(2, 1), f.add(1, 1)
	f.putStream("s", stream.Stream{Number: 1, Deleted: true, Forks: 1})
	f.putStream("fork", stream.Stream{Number: 2, Origin: &stream.Origin{Source: "s", Lineage: []stream.Ancestor{{Log: 1, End: 1}}}})
	_, own := f.upload(4, 1)
	f.do(index.SetLog(2, index.Log{Next: 1}), index.Append(2, own))
	require.NoError(t, f.Delete(t.Context(), dead.ID.Object(ns)))
	require.EqualValues(t, 5, f.require().Records)
	require.NoError(t, f.Delete(t.Context(), inherited.ID.Object(ns)))
	f.require(`stream "fork", records 0 to 0, .*missing`)
}

func TestASegmentSweptDuringTheCheckIsNoDamage(t *testing.T) {
	for name, free := range map[string]func(*fixture){
		"trimmed": func(f *fixture) { f.do(index.Trim(1, 2), index.DropExtents(1, 0, 2)) },
		"deleted": func(f *fixture) { f.do(index.Delete(state.StreamKey("s")), index.DeleteLog(1)) },
		"compacted": func(f *fixture) {
			_, run := f.upload(2, 1)
			f.do(index.DropExtents(1, 0, 2), index.AddExtent(1, index.Extent{Run: run}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			a, b := f.add(1, 1), f.add(1, 1)
			f.beforeGet = sync.OnceValue(func() error {
				free(f)
				return f.Delete(t.Context(), a.ID.Object(ns), b.ID.Object(ns))
			})
			require.Equal(t, name == "compacted", f.require().Records == 2)
		})
	}
}

func TestAStoreThatFailsIsNoDamage(t *testing.T) {
	f := newFixture(t)
	f.add(1, 1)
	down := errors.New("down")
	f.beforeGet = func() error { return down }
	found, _, err := f.try()
	require.ErrorIs(t, err, down)
	require.Empty(t, found)
}
