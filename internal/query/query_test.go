package query

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const all = "FROM allEvents"

func mayCreate() error { return nil }

func TestPublishTellsWhereQueriesFindEvents(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	drafts := []Draft{{Tags: []string{"z", "e\u0301", "z"}, Payload: []byte("{\r\n\"a\":\"\\n\"\n}")}, {Payload: []byte("2")}}
	refused := fault.New(fault.Forbidden, "no")
	_, _, err := f.Publish(t.Context(), everyone, drafts, Once{}, func() error { return refused })
	require.ErrorIs(t, err, refused)
	published, _, err := f.Publish(t.Context(), everyone, drafts, Once{}, mayCreate)
	require.NoError(t, err)

	got := f.query(Request{Text: all})
	require.Equal(t, []string{`{"a":"\n"}`, "2", "offsets"}, got.lines)
	require.Equal(t, Offsets{f.id(Tagged): 1}, got.offsets)
	for i, e := range got.events {
		require.Equal(t, Published{e.Key, e.Time}, published[i])
	}
	require.Equal(t, "[z \u00e9] com.example.test", fmt.Sprintf("%s %s", got.events[0].Tags, got.events[0].App))

	for why, bad := range map[string][]Draft{
		"at most 10000 events": make([]Draft, MaxEvents+1),
		"payload of event 1":   {drafts[1], {Payload: make([]byte, event.MaxDataSize+1)}},
		"257 tags":             {{Tags: make([]string, MaxTags+1)}},
		"1 to 1024 bytes":      {{Tags: []string{""}}},
	} {
		_, _, err := f.Publish(t.Context(), everyone, bad, Once{}, mayCreate)
		require.ErrorContains(t, err, why)
	}
	f.setQueryable(Tagged, false)
	_, _, err = f.Publish(t.Context(), everyone, drafts, Once{}, mayCreate)
	require.ErrorContains(t, err, "no query would find")
	require.EqualValues(t, 2, f.view(Tagged).Next)
}

func TestOffsetsNeverPassThePresent(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a", "empty")
	f.add("a", typed("t", 0), typed("t", 1))
	foreign := streamID(NodeID("other"), 2)
	got := f.query(Request{Text: all, Upper: Offsets{f.id("a"): 1, f.id("empty"): -1, foreign: -1}})
	require.Equal(t, Offsets{f.id("a"): 1}, got.offsets)
	for _, beyond := range []Offsets{{f.id("a"): 2}, {f.id("a"): math.MaxInt64}, {f.id("a"): 1, f.id("empty"): 0}, {f.id("a"): 1, foreign: 0}} {
		got := f.query(Request{Text: all, Upper: beyond})
		require.Len(t, got.lines, 1, beyond)
		require.Contains(t, got.lines[0], "within the known present")
	}
	for _, bad := range []Offsets{{"a": 1}, {f.id("a"): -2}} {
		require.True(t, fault.Is(f.Query(t.Context(), everyone, Request{Text: all, Lower: bad}, nil), fault.Invalid))
	}
}

func TestStreamIDsRoundTrip(t *testing.T) {
	require.Equal(t, "SBf.Iy/Z9COByWprOX4VSKbFat77KzCr6mla2zU7abc", NodeID(stream.DefaultNamespace))
	rapid.Check(t, func(t *rapid.T) {
		node, number := NodeID(rapid.String().Draw(t, "namespace")), rapid.Uint64().Draw(t, "number")
		gotNode, gotNumber, ok := parseStreamID(streamID(node, number))
		require.Equal(t, []any{node, number, true}, []any{gotNode, gotNumber, ok})
	})
}

func FuzzParseStreamID(f *testing.F) {
	f.Add(streamID(NodeID("a"), 7))
	f.Add("-1")
	f.Fuzz(func(t *testing.T, id string) {
		if node, number, ok := parseStreamID(id); ok {
			require.Regexp(t, fmt.Sprintf(`^[./0-9A-Za-z]{43}-0*%d$`, number), id)
			require.True(t, strings.HasPrefix(id, node))
		}
	})
}

func TestRemovedEventsArePassedOverWithAWarning(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a", "b")
	// More extents than one read of the index gets, so that the second read finds them gone.
	var writers errgroup.Group
	for i := range 298 {
		writers.Go(func() error {
			a := appending(typed("a", 0))
			a.Producer = &stream.Producer{ID: fmt.Sprint(i)} // a condition gives it an extent of its own
			_, err := f.log.Append(t.Context(), ref("a"), a)
			return err
		})
	}
	require.NoError(t, writers.Wait())
	f.add("a", typed("a", 298), typed("a", 299))
	f.add("b", slices.Repeat([]segment.Record{typed("b", 0)}, 300)...)
	a, b := f.view("a").Number, f.view("b").Number
	warning := func(name, what string) string {
		return fmt.Sprintf("warning: stream %q (%s) %s", name, f.id(name), what)
	}
	whileReading := func(f frontend, text string, remove func()) []string {
		sink := recorder{onEvent: sync.OnceFunc(remove)}
		require.NoError(t, f.Query(t.Context(), everyone, Request{Text: text, Order: StreamAsc}, &sink))
		return sink.lines
	}
	trimmed, deleted := warning("a", "no longer retains the events before offset 298"), warning("b", "was deleted while it was being read")
	lines := whileReading(f, "FROM 'a'", func() { f.apply(index.Trim(a, 298), index.DropExtents(a, 0, 298)) })
	require.Equal(t, []string{"0", trimmed, "298", "299", "offsets"}, lines[255:])
	require.Equal(t, []string{trimmed, "298", "299", "offsets"}, f.query(Request{Text: "FROM 'a'"}).lines)
	require.Equal(t, []string{"298", "299", "offsets"}, f.query(Request{Text: "FROM 'a'", Lower: Offsets{f.id("a"): 297}}).lines)

	lines = whileReading(f.narrowMerges(mergeBuffer), "FROM 'b'", func() {
		require.NoError(t, f.log.Delete(ref("b")))
		f.apply(index.DropExtents(b, 0, 300))
	})
	require.Equal(t, []string{"0", deleted, "offsets"}, lines[firstWindow:])
}

func TestUnreadableRecordsAreErrors(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("text", "time")
	f.add("text", typed("\xff", 0), typed("good", 1))
	_, err := f.log.Reconfigure(ref("time"), func(_ *state.Tx, s *stream.Stream) error { s.Timestamping.Uncapped = true; return nil })
	require.NoError(t, err)
	late := appending(typed("late", 2))
	late.Times = []*uint64{new(uint64(math.MaxUint64))}
	_, err = f.log.Append(t.Context(), ref("time"), late)
	require.NoError(t, err)

	failure := func(f frontend, text string) error {
		return f.Query(t.Context(), everyone, Request{Text: text}, &recorder{})
	}
	require.ErrorContains(t, failure(f, all), `record 0 of stream "text" cannot be read as an event, because its headers are not UTF-8`)
	require.ErrorContains(t, failure(f, "FROM 'late'"), "its time does not fit")
	require.NoError(t, failure(f, "FROM 'good'"))

	damaged := f.cold()
	damaged.objects.Store = flippingStore{damaged.objects.Store}
	require.Regexp(t, `cannot read record 0 of stream "\w+": object \S+: .*checksum`, failure(damaged, all).Error())
}

type flippingStore struct{ segment.Store }

func (s flippingStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	stored, err := s.Store.Get(ctx, name, at, size)
	if err == nil {
		stored[len(stored)/2]++
	}
	return stored, err
}

func TestQueriesReadOnlyWhatTheyNeed(t *testing.T) {
	t.Parallel()
	const batches, batchSize = 40, 400
	f := embedded(t)
	f.create("other", "a")
	start := time.Now().Add(-time.Hour).Truncate(time.Second)
	for batch := range batches {
		for _, name := range []string{"other", "a"} {
			records, times := make([]segment.Record, batchSize), make([]*uint64, batchSize)
			for i := range records {
				records[i] = typed(name, fmt.Sprintf(`{"n":%d,"noise":"%s"}`, batch*batchSize+i, rand.Text()+rand.Text()))
				times[i] = new(uint64(start.UnixMilli()) + uint64(batch*batchSize+i))
			}
			if batch == 20 && name == "a" {
				records[7] = typed("rare", `{"n":-1}`)
			}
			a := appending(records...)
			a.Times = times
			_, err := f.log.Append(t.Context(), ref(name), a)
			require.NoError(t, err)
		}
	}
	full := f.cold()
	middle := full.query(Request{Text: all + " FILTER _.n = 9000"}).events[1]
	at := func(millis int) string {
		return start.Add(time.Duration(millis) * time.Millisecond).UTC().Format(time.RFC3339Nano)
	}
	for text, want := range map[string]string{
		"FROM 'rare' SELECT _.n":                                                              "-1",
		"FROM 'a' SELECT _.n LIMIT 1":                                                         "0",
		"FEATURES(aggregate) FROM 'a' AGGREGATE LAST(_.n)":                                    "15999",
		"FEATURES(aggregate) FROM 'a' AGGREGATE FIRST(_.n)":                                   "0",
		fmt.Sprintf("FROM 'a' & TIME >= %s & TIME < %s SELECT _.n", at(5001), at(5002)):       "5001",
		fmt.Sprintf("FROM KEY >= %d & KEY < %d SELECT _.n", middle.Lamport, middle.Lamport+1): "9000",
	} {
		cold := f.cold()
		require.Equal(t, []string{want, "offsets"}, cold.query(Request{Text: text}).lines, text)
		require.Less(t, cold.objects.bytes.Load(), full.objects.bytes.Load()/10, text)
		if !strings.Contains(text, "rare") {
			require.Less(t, cold.objects.gets.Load(), int64(batches/2), text)
		}
	}
}

func TestSubQueriesShareTheBoundsAndALimitOfWork(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a")
	f.add("a", typed("inner", 0), typed("inner", 1), typed("outer", 2), typed("outer", 3), typed("inner", 4))
	r := Request{Text: "FEATURES(subQuery) FROM 'outer' SELECT FROM 'inner' END", Lower: Offsets{f.id("a"): 0}}
	require.Equal(t, []string{"[1,4]", "[1,4]", "offsets"}, f.query(r).lines)
	f.maxNestedWork = 2*(startWork+4) - 1
	require.ErrorContains(t, f.Query(t.Context(), everyone, r, &recorder{}), "too much work")
}

func TestWideMergesStayWithinTheirBuffer(t *testing.T) {
	t.Parallel()
	const streams, each, buffer = maxPinned + 1, 100, 1 << 20
	f := embedded(t)
	f.mergeBuffer = buffer
	padding := strings.Repeat("x", 2000)
	for i := range streams {
		records := make([]segment.Record, each)
		for j := range records {
			records[j] = typed("t", `"`+padding+`"`)
		}
		f.create(fmt.Sprint(i))
		f.add(fmt.Sprint(i), records...)
	}
	wide := f.query(Request{Text: all})
	require.Len(t, wide.events, streams*each)
	require.InDelta(t, buffer, wide.mostReserved, buffer/10)

	pinned := f.query(Request{Text: all, Lower: Offsets{f.id("0"): each}})
	require.Greater(t, pinned.mostReserved, maxPinned*each*len(padding), "each block is charged")
}
