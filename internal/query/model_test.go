package query

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// fact is what the model knows of an event: its position from a full scan, and the rest from when it was written.
type fact struct {
	Key
	name    string
	micros  int64
	tags    []string
	app     string
	payload string
}

var (
	modelStreams = []string{"a", "b", "c", "fork", Tagged}
	modelTags    = []string{"t0", "t1", "t2", "t3", "t4", "t5", "record", "key:0", "key:1", "key:2", "stream:a", "stream:fork", "stream:tagged", "absent"}
	modelApps    = []string{"com.example.one", "com.example.two", foreignApp}
)

// writeModel writes runs of a few kinds of event, so that summaries rule out many blocks, some of them inside an extent.
func writeModel(f frontend) (facts []fact) {
	random, written := rand.New(rand.NewPCG(1, 2)), map[string]fact{}
	clock := uint64(time.Now().Add(-time.Hour).UnixMilli())
	f.create("a", "b", "c", Tagged, "off")
	f.setQueryable("off", false)
	names := []string{"a", "b", "c", Tagged, "off"}
	for batch := range 70 {
		if batch == 35 {
			_, err := f.log.Create(f.t.Context(), ref("fork"), stream.Creation{Fork: &stream.Fork{Source: "a", At: new(f.view("a").Next - 2)}})
			require.NoError(f.t, err)
			f.setQueryable("fork", true)
			names = append(names, "fork")
		}
		name, padding := names[batch%len(names)], 0
		if batch%9 == 0 {
			padding = segment.BlockSize / 3
		}
		var (
			records []segment.Record
			times   []*uint64
		)
		for i := range 3 + random.IntN(8) {
			r, known := modelRecord(random, name == Tagged, (batch+i/4)%6)
			r.Body = fmt.Appendf(nil, `{"n":%d,"padding":"%s"}`, len(written), strings.Repeat("x", padding))
			known.payload = fmt.Sprint(len(written))
			if written[string(r.Body)] = known; random.IntN(15) == 0 {
				r = segment.Record{Headers: segment.AddHeader(nil, "", stream.FenceCommand)}
			}
			clock += random.Uint64N(3)
			records, times = append(records, r), append(times, new(clock-random.Uint64N(20)))
		}
		a := appending(records...)
		a.Times = times
		_, err := f.log.Append(f.t.Context(), ref(name), a)
		require.NoError(f.t, err)
	}
	f.apply(index.Trim(f.view("c").Number, 11))
	for _, name := range modelStreams {
		v, id := f.view(name), f.id(name)
		s := v.Scan(stream.Range{From: v.Start, To: v.Next})
		for s.Next(f.t.Context()) {
			r := s.Record()
			known := written[string(r.Body)]
			known.Key, known.name, known.micros = Key{Lamport: r.Lamport, Stream: id, Offset: r.Seq}, name, int64(r.Time)*1000
			if known.app == foreignApp {
				known.tags = append(slices.Clip(known.tags), "stream:"+name)
			}
			facts = append(facts, known)
		}
		require.NoError(f.t, s.Err())
	}
	return facts
}

func modelRecord(random *rand.Rand, published bool, kind int) (r segment.Record, known fact) {
	add := func(name, value string) { r.Headers = segment.AddHeader(r.Headers, name, value) }
	if published {
		known = fact{app: modelApps[kind%2], tags: []string{modelTags[kind], modelTags[6+random.IntN(6)]}[:random.IntN(3)]}
		add(event.HeaderApp, known.app)
		for _, tag := range known.tags {
			add(event.HeaderTag, tag)
		}
		return r, known
	}
	if known = (fact{app: foreignApp, tags: []string{"record"}}); random.IntN(8) > 0 {
		known.tags[0] = modelTags[kind]
		add(event.HeaderType, modelTags[kind])
	}
	if key := fmt.Sprint(random.IntN(3)); random.IntN(4) == 0 {
		known.tags = append(known.tags, "key:"+key)
		add(event.HeaderKey, key)
	}
	return r, known
}

// condition is a tag expression as text and as a function.
type condition struct {
	text  string
	holds func(*fact) bool
}

func drawCondition(t *rapid.T, facts []fact, depth int) condition {
	switch kind := rapid.IntRange(0, 9).Draw(t, "kind"); {
	case kind < 5 && depth > 0:
		all, texts := kind%2 == 0, []string(nil)
		args := make([]condition, rapid.IntRange(2, 3).Draw(t, "args"))
		for i := range args {
			args[i] = drawCondition(t, facts, depth-1)
			texts = append(texts, args[i].text)
		}
		if all {
			return condition{"(" + strings.Join(texts, " & ") + ")", func(f *fact) bool {
				return !slices.ContainsFunc(args, func(c condition) bool { return !c.holds(f) })
			}}
		}
		return condition{"(" + strings.Join(texts, " | ") + ")", func(f *fact) bool {
			return slices.ContainsFunc(args, func(c condition) bool { return c.holds(f) })
		}}
	case kind < 6:
		tag := rapid.SampledFrom(modelTags).Draw(t, "tag")
		return condition{"'" + tag + "'", func(f *fact) bool { return slices.Contains(f.tags, tag) }}
	case kind == 6:
		if app := rapid.SampledFrom(append(modelApps, "")).Draw(t, "app"); app != "" {
			return condition{"appId(" + app + ")", func(f *fact) bool { return f.app == app }}
		}
		return condition{rapid.SampledFrom([]string{"allEvents", "isLocal"}).Draw(t, "all"), func(*fact) bool { return true }}
	default:
		return drawComparison(t, rapid.SampledFrom(facts).Draw(t, "near"))
	}
}

func drawComparison(t *rapid.T, near fact) condition {
	op := rapid.SampledFrom([]string{"<", "<=", ">", ">="}).Draw(t, "op")
	holds := func(order int) bool { return strings.Contains(op, []string{"<", "=", ">"}[order+1]) }
	if rapid.Bool().Draw(t, "time") {
		at := near.micros + rapid.SampledFrom([]int64{0, -1, 1, 1000}).Draw(t, "shift")
		return condition{"TIME " + op + " " + time.UnixMicro(at).UTC().Format("2006-01-02T15:04:05.000000Z"), func(f *fact) bool {
			return holds(cmp.Compare(f.micros, at))
		}}
	}
	return condition{fmt.Sprintf("KEY %s %d/%s", op, near.Lamport, near.Stream), func(f *fact) bool {
		return holds(cmp.Or(cmp.Compare(f.Lamport, near.Lamport), cmp.Compare(f.Stream, near.Stream)))
	}}
}

func drawBound(t *rapid.T, present Offsets, ids []string) Offsets {
	if rapid.Bool().Draw(t, "unbounded") {
		return nil
	}
	bound := Offsets{}
	for _, id := range ids {
		if rapid.IntRange(0, 4).Draw(t, "named") < 4 {
			bound[id] = rapid.Int64Range(-1, present[id]+2).Draw(t, "offset")
		}
	}
	return bound
}

func naive(facts []fact, c condition, r Request, hidden string) (want []fact) {
	for _, f := range facts {
		lower, hasLower := r.Lower[f.Stream]
		upper, hasUpper := r.Upper[f.Stream]
		if at := int64(f.Offset); f.name != hidden && c.holds(&f) && (!hasLower || at > lower) && (r.Upper == nil || hasUpper && at <= upper) {
			want = append(want, f)
		}
	}
	slices.SortFunc(want, func(a, b fact) int {
		if r.Order == StreamAsc {
			return cmp.Or(cmp.Compare(a.Stream, b.Stream), cmp.Compare(a.Offset, b.Offset))
		}
		return cmp.Or(cmp.Compare(a.Lamport, b.Lamport), cmp.Compare(a.Stream, b.Stream))
	})
	if r.Order == Desc {
		slices.Reverse(want)
	}
	return want
}

func TestQueriesAgreeWithAFullScan(t *testing.T) {
	t.Parallel()
	a, b := clustered(t)
	facts := writeModel(a)
	present, err := b.Offsets(t.Context(), everyone)
	require.NoError(t, err)
	ids := slices.Sorted(maps.Keys(present))
	require.Len(t, ids, len(modelStreams))
	// The writer has every directory cached, so it consults summaries that the other does not.
	engines := []frontend{a, b, a.narrowMerges(1), b.narrowMerges(2 << 10), a.narrowMerges(mergeBuffer)}
	rapid.Check(t, func(t *rapid.T) {
		c := drawCondition(t, facts, 3)
		r := Request{
			Text: "FROM " + c.text + " SELECT _.n", Lower: drawBound(t, present, ids), Upper: drawBound(t, present, ids),
			Order: Order(rapid.IntRange(0, 2).Draw(t, "order")),
		}
		scope, hidden := everyone, rapid.SampledFrom(append([]string{"", ""}, modelStreams...)).Draw(t, "hidden")
		scope.MayRead = func(name string) bool { return name != hidden }
		readable, err := b.Offsets(t.Context(), scope)
		require.NoError(t, err)
		asked := maps.Clone(r.Upper)
		for id, offset := range asked {
			if last, ok := readable[id]; ok {
				r.Upper[id] = min(offset, last)
			} else {
				r.Upper[id] = -1
			}
		}
		if !maps.Equal(asked, r.Upper) {
			var sink recorder
			require.NoError(t, b.Query(t.Context(), scope, Request{Text: r.Text, Upper: asked}, &sink))
			require.Len(t, sink.lines, 1)
			require.Contains(t, sink.lines[0], "within the known present")
		}
		var want []string
		for _, f := range naive(facts, c, r, hidden) {
			want = append(want, fmt.Sprintf("%v %d %s %s %s", f.Key, f.micros, f.tags, f.app, f.payload))
		}
		for i, f := range engines {
			var sink recorder
			require.NoError(t, f.Query(t.Context(), scope, r, &sink), r.Text)
			var got []string
			for _, e := range sink.events {
				got = append(got, fmt.Sprintf("%v %d %s %s %s", e.Key, e.Time, e.Tags, e.App, e.Payload))
			}
			require.Equal(t, want, got, "engine %d: %s", i, r.Text)
		}
	})
}
