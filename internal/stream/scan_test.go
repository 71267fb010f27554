package stream

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

// requireRange scans a range in both directions. bodies is the whole stream.
func requireRange(ctx context.Context, t require.TestingT, v *View, bodies []string, from, to int) {
	var scans [2][]Record
	for i := range scans {
		s := v.Scan(Range{From: uint64(from), To: uint64(to), Reverse: i == 1})
		for s.Next(ctx) {
			scans[i] = append(scans[i], *s.Record())
		}
		require.NoError(t, s.Err())
		require.Equal(t, to-from, len(scans[i]), "records in %d..%d", from, to)
	}
	for i, r := range scans[0] {
		back := scans[1][to-from-1-i]
		if r.Seq != uint64(from+i) || string(r.Body) != bodies[from+i] || string(back.Body) != bodies[from+i] ||
			back.Seq != r.Seq || back.Time != r.Time || back.Lamport != r.Lamport {
			require.Failf(t, "wrong record", "at %d of %d..%d: number %d forwards and %d in reverse", from+i, from, to, r.Seq, back.Seq)
		}
		if i > 0 && (r.Time < scans[0][i-1].Time || r.Lamport <= scans[0][i-1].Lamport) {
			require.Failf(t, "a clock went back", "at record %d", r.Seq)
		}
	}
}

func requireRangesBetween(t *testing.T, v *View, bodies []string, points ...int) {
	t.Helper()
	for i, from := range points {
		for _, to := range points[i:] {
			requireRange(t.Context(), t, v, bodies, from, to)
		}
	}
}

// storeSegment uploads one run that is summarised by its records' headers, and returns it unplaced.
func storeSegment(t *testing.T, s storage, bodies []string, tagOf func(i int) string) index.Run {
	b := segment.NewBuilder(segment.NewID(time.Now()), func(dst []segment.Term, h segment.Headers) []segment.Term {
		tag, _ := h.Get("tag")
		return append(dst, segment.NewTerm('t', tag))
	})
	b.StartRun(len(bodies) * len(bodies[0]))
	for i, body := range bodies {
		b.Add(&segment.Record{Headers: segment.AddHeader(nil, "tag", tagOf(i)), Body: []byte(body)})
	}
	built := b.Finish()
	require.NoError(t, s.store.Put(t.Context(), built.ID.Object(DefaultNamespace), built.Bytes))
	return index.Run{Count: uint64(len(bodies)), Locator: built.Runs[0].Encode()}
}

func untagged(int) string { return "" }

func objectOf(t *testing.T, e index.Extent) string {
	l, err := segment.DecodeLocator(e.Locator)
	require.NoError(t, err)
	return l.Segment.Object(DefaultNamespace)
}

func TestScanOverExtentsOfSeveralBlocks(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		writer, bodies := s.frontend(), numbered(24, segment.BlockSize/4)
		writer.create(orders, Creation{})
		// While the slots are taken, the rest gather into one segment, where a run starts inside a block.
		gate := make(chan struct{})
		writer.objects.afterPut = func(int64) error { <-gate; return nil }
		var last func() (Ack, error)
		for _, run := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 5}, {5, 15}, {15, 16}, {16, 24}} {
			last = writer.start(Append{Prepare: records(bodies[run[0]:run[1]]...)}, nil)
		}
		close(gate)
		_, err := last()
		require.NoError(t, err)

		requireRangesBetween(t, s.frontend().open(orders), bodies, 0, 5, 7, 8, 9, 15, 17, 24)
		uncached := s.frontend(func(o *Options) { o.BlockCacheSize = 0 })
		requireRangesBetween(t, uncached.open(orders), bodies, 0, 24)
	})
}

func TestScanOverSeveralPagesOfExtents(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		writer, bodies := s.frontend(), numbered(2*extentPage+10, 4)
		writer.create(orders, Creation{})
		var last func() (Ack, error)
		for _, body := range bodies {
			last = writer.start(Append{Prepare: records(body)}, nil)
		}
		_, err := last()
		require.NoError(t, err)

		v := s.frontend().open(orders)
		writer.add("after the view")
		requireRangesBetween(t, v, bodies, 0, 1, extentPage, extentPage+1, len(bodies))
		got, err := scanBodies(t.Context(), v, Range{To: AtTail})
		require.NoError(t, err)
		require.Equal(t, bodies, got)
	})
}

func TestScanAcrossForkBoundaries(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, child, grandchild := s.frontend(), Ref{Namespace: DefaultNamespace, Name: "child"}, Ref{Namespace: DefaultNamespace, Name: "grandchild"}
		f.create(orders, Creation{Prepare: records("a0", "a1", "a2", "a3")})
		f.create(child, Creation{Fork: &Fork{Source: orders.Name, At: new(uint64(2))}, Prepare: records("b2", "b3", "b4")})
		f.create(grandchild, Creation{Fork: &Fork{Source: child.Name, At: new(uint64(4)), Extra: 1}, Prepare: records("c5")})
		f.add("a4")
		require.NoError(t, f.Delete(orders))
		require.NoError(t, f.Delete(child))
		requireRangesBetween(t, s.frontend().open(grandchild), []string{"a0", "a1", "b2", "b3", "b", "c5"}, 0, 1, 2, 3, 4, 5, 6)
	})
}

func TestScanOfATrimmedLog(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, bodies := s.frontend(), numbered(6, 1)
		f.create(orders, Creation{Prepare: records(bodies[:2]...)})
		number := f.add(bodies[2:]...).Stream.Number
		before, err := f.Stat(t.Context(), orders)
		require.NoError(t, err)
		f.apply(index.Trim(number, 3), index.DropExtents(number, 0, 3))

		v := f.open(orders)
		requireRangesBetween(t, v, bodies, 3, 4, 6)
		for _, view := range []*View{v, before} {
			for _, reverse := range []bool{false, true} {
				_, err := scanBodies(t.Context(), view, Range{To: AtTail, Reverse: reverse})
				require.ErrorIs(t, err, ErrTrimmed)
			}
		}

		fork := Ref{Namespace: DefaultNamespace, Name: "fork"}
		_, err = f.Create(t.Context(), fork, Creation{Fork: &Fork{Source: orders.Name, At: new(uint64(2))}})
		requireKind(t, fault.Invalid, err)
		f.create(fork, Creation{Fork: &Fork{Source: orders.Name}})
		require.EqualValues(t, 3, f.open(fork).Start)
		requireRangesBetween(t, f.open(fork), bodies, 3, 6)
	})
}

func TestScanPassesOverBlocksThatCannotMatch(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, bodies := s.frontend(), numbered(8, segment.BlockSize/2)
		f.create(orders, Creation{})
		f.apply(index.Append(f.open(orders).Number, storeSegment(t, s, bodies, func(i int) string {
			return map[int]string{3: "wanted"}[i]
		})))
		r := Range{To: AtTail, MayMatch: func(s segment.Summary) bool { return s.MayHold(segment.NewTerm('t', []byte("wanted"))) }}
		for _, r.Reverse = range []bool{false, true} {
			scanner, want := f.open(orders).Scan(r), []uint64{2, 3}
			var got []uint64
			for scanner.Next(t.Context()) {
				got = append(got, scanner.Record().Seq)
			}
			require.NoError(t, scanner.Err())
			if r.Reverse {
				slices.Reverse(want)
			} else {
				require.EqualValues(t, len(bodies), scanner.Position())
			}
			require.Equal(t, want, got)
		}
		require.EqualValues(t, 2, f.objects.gets.Load(), "the directory and one block")
	})
}

func TestScanFindsRecordsThatWereMovedUnderIt(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		writer, bodies := s.frontend(), numbered(4, 1)
		writer.create(orders, Creation{Prepare: records(bodies[:2]...)})
		writer.add(bodies[2:]...)
		v := s.frontend().open(orders)
		merged := index.Extent{Run: storeSegment(t, s, bodies, untagged)}
		writer.apply(index.DropExtents(v.Number, 0, 4), index.AddExtent(v.Number, merged))
		require.NoError(t, s.store.Delete(t.Context(), objectOf(t, v.extents[1])))

		got, err := scanBodies(t.Context(), v, Range{To: AtTail})
		require.NoError(t, err)
		require.Equal(t, bodies, got)
	})
}

func TestScanStopsAtDamageAndNamesIt(t *testing.T) {
	damages := map[string]func(t *testing.T, s storage, f frontend, v *View) (named string){
		"object gone": func(t *testing.T, s storage, _ frontend, v *View) string {
			require.NoError(t, s.store.Delete(t.Context(), objectOf(t, v.extents[1])))
			return objectOf(t, v.extents[1])
		},
		"object swapped": func(t *testing.T, s storage, _ frontend, v *View) string {
			other, err := s.store.Get(t.Context(), objectOf(t, v.extents[2]), 0, segment.Whole)
			require.NoError(t, err)
			require.NoError(t, s.store.Put(t.Context(), objectOf(t, v.extents[1]), other))
			return objectOf(t, v.extents[1])
		},
		"extent longer than its records": func(t *testing.T, _ storage, f frontend, v *View) string {
			long := v.extents[1]
			long.Count++
			f.apply(index.DropExtents(v.Number, 1, 3), index.AddExtent(v.Number, long))
			return objectOf(t, long)
		},
		"extent gone": func(_ *testing.T, _ storage, f frontend, v *View) string {
			f.apply(index.DropExtents(v.Number, 1, 2))
			return `of stream "orders"`
		},
	}
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			s := embeddedStorage(t)
			f := s.frontend()
			f.create(orders, Creation{Prepare: records("0")})
			f.add("1")
			f.add("2")
			f.add("3")
			named := damage(t, s, f, f.open(orders))
			for _, reverse := range []bool{false, true} {
				got, err := scanBodies(t.Context(), s.frontend().open(orders), Range{To: AtTail, Reverse: reverse})
				requireKind(t, fault.Internal, err)
				require.Contains(t, fault.Of(err).Message, named)
				if reverse {
					require.Contains(t, [][]string{{"3"}, {"3", "2"}}, got)
				} else {
					require.Equal(t, []string{"0"}, got)
				}
			}
		})
	}
}
