package upkeep

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// modelStream is all that was ever appended to a stream or inherited by it, as the acknowledgements placed it.
type modelStream struct {
	records []stream.Record
	arrived []time.Time // no later than the server's stamp
	// start is where the stream was last seen to begin, or was trimmed to.
	start     uint64
	age, size int64
}

// model runs users' steps between any two calls that two keepers make to storage.
type model struct {
	*world
	*rand.Rand
	streams map[string]*modelStream
	keepers [2]*stepper
	// stale is a view that a slow reader holds, of a stream that is still there.
	stale *stream.View
}

func TestRecordsKeepTheirPlacesWhateverInterleaves(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("embedded ", seed), func(t *testing.T) {
			t.Parallel()
			inFakeTime(t, func(_ *testing.T, w *world) { runModel(w, seed) })
		})
	}
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("redis ", seed), func(t *testing.T) {
			t.Parallel()
			runModel(worldOnRedis(t), 100+seed)
		})
	}
}

func runModel(w *world, seed uint64) {
	m := &model{world: w, Rand: rand.New(rand.NewPCG(seed, 0)), streams: map[string]*modelStream{}, keepers: [2]*stepper{w.keeper(), w.keeper()}}
	for range 300 {
		m.step()
	}
	for _, k := range m.keepers {
		k.finish()
	}
	a, b := m.keepers[0], m.keepers[1]
	for _, name := range m.names() {
		m.retain(name, 0, 0)
	}
	a.settle()
	m.checkAll()
	require.Positive(w.t, a.made["put"]+b.made["put"], "the run must compact")
	require.Positive(w.t, a.made["delete"]+b.made["delete"], "the run must sweep")

	for _, name := range m.names() {
		require.NoError(w.t, w.log.Delete(named(name)))
	}
	b.settle()
	w.requireEmpty()
	w.requireAtRest(b)
	for _, k := range m.keepers {
		require.NotContains(w.t, k.warnings.String(), "stopped short")
	}
}

func (m *model) names() []string { return slices.Sorted(maps.Keys(m.streams)) }

// newName is random, so that a survey meets a fork before its source as often as after.
func (m *model) newName() string { return fmt.Sprintf("%x", m.Uint64()) }

func (m *model) step() {
	if len(m.streams) < 2 {
		name := m.newName()
		m.create(name, stream.Creation{})
		m.streams[name] = new(modelStream)
		return
	}
	name, k := m.names()[m.IntN(len(m.streams))], m.keepers[m.IntN(2)]
	switch s, n := m.streams[name], m.IntN(100); {
	case n < 33:
		m.append(name)
	case n < 41 && len(m.streams) < 6:
		m.fork(name)
	case n < 49:
		s.start += m.Uint64N(uint64(len(s.records)) - s.start + 1)
		m.trim(name, s.start)
	case n < 52:
		m.retain(name, []int64{0, 100, 1000}[m.IntN(3)], []int64{0, 500, 50_000}[m.IntN(3)])
	case n < 57:
		require.NoError(m.t, m.log.Delete(named(name)))
		if delete(m.streams, name); m.stale != nil && m.stale.Name == name {
			m.stale = nil
		}
	case n < 65:
		time.Sleep(m.grace * time.Duration(m.IntN(200)) / 100)
	case n < 68:
		m.readStale()
		m.stale = m.view(name)
	case n < 78:
		k.finish()
		m.checkAll()
	default:
		for range 1 + m.IntN(12) {
			k.step()
		}
		m.check(name)
	}
}

func (m *model) append(name string) {
	s, now := m.streams[name], time.Now()
	records, times := make([]segment.Record, 1+m.IntN(4)), []*uint64{}
	for i := range records {
		size := m.IntN([]int{1, 30, 300, 6000}[m.IntN(4)])
		if m.IntN(60) == 0 {
			size = segment.BlockSize
		}
		records[i].Body = fmt.Append(nil, m.Uint32(), strings.Repeat("x", size))
		records[i].Headers = segment.AddHeader(segment.AddHeader(nil, event.HeaderType, fmt.Sprint(m.IntN(20))), "n", name)
		// Times that go back now and then are raised by the extent's floor, which compaction must not lose.
		times = append(times, new(uint64(10*len(s.records)+m.IntN(100))))
	}
	a := appendOf(slices.Clone(records)...)
	a.Times, a.Producer = times, &stream.Producer{ID: m.newName()}
	ack, err := m.log.Append(m.t.Context(), named(name), a)
	require.NoError(m.t, err)
	require.EqualValues(m.t, len(s.records), ack.First)
	latest := ack.Floor
	for i, r := range records {
		latest = max(latest, *times[i])
		s.records = append(s.records, stream.Record{Seq: ack.First + uint64(i), Time: latest, Lamport: ack.Lamport + uint64(i), Headers: r.Headers, Body: r.Body})
		s.arrived = append(s.arrived, now.Truncate(time.Millisecond))
	}
}

func (m *model) fork(source string) {
	m.observe(source)
	s, name := m.streams[source], m.newName()
	at := s.start + m.Uint64N(uint64(len(s.records))-s.start+1)
	m.create(name, stream.Creation{Fork: &stream.Fork{Source: source, At: &at}})
	m.streams[name] = &modelStream{records: slices.Clone(s.records[:at]), arrived: slices.Clone(s.arrived[:at]), start: s.start}
}

func (m *model) retain(name string, age, size int64) {
	m.observe(name)
	m.streams[name].age, m.streams[name].size = age, size
	_, err := m.log.Reconfigure(named(name), func(_ *state.Tx, s *stream.Stream) error {
		s.RetentionAge, s.RetentionBytes = age, size
		return nil
	})
	require.NoError(m.t, err)
}

// observe lets a stream's start have risen only as far as its retention allows.
func (m *model) observe(name string) *stream.View {
	s, v := m.streams[name], m.view(name)
	require.EqualValues(m.t, len(s.records), v.Next)
	require.GreaterOrEqual(m.t, v.Start, s.start)
	if v.Start > s.start {
		var kept int64
		for _, r := range s.records[v.Start:] {
			kept += int64(len(r.Headers) + len(r.Body))
		}
		age := time.Since(s.arrived[v.Start-1])
		require.True(m.t, s.age > 0 && age >= time.Duration(s.age)*time.Second || s.size > 0 && kept >= s.size,
			"a record went at the age of %v with %d bytes kept, under limits of %d s and %d bytes", age, kept, s.age, s.size)
	}
	s.start = v.Start
	return v
}

func (m *model) checkAll() {
	for _, name := range m.names() {
		m.check(name)
	}
}

func (m *model) check(name string) {
	v := m.observe(name)
	want, all := m.streams[name].records[v.Start:], stream.Range{From: v.Start, To: v.Next, Reverse: m.IntN(4) == 0}
	got, err := m.scan(v, all)
	require.NoError(m.t, err)
	if all.Reverse {
		slices.Reverse(got)
	}
	m.requireSame(want, got)
	if len(want) == 0 {
		return
	}

	sought := want[m.IntN(len(want))]
	seq, err := v.SearchLamport(m.t.Context(), sought.Lamport)
	require.NoError(m.t, err)
	require.Equal(m.t, sought.Seq, seq)
	seq, err = v.Search(m.t.Context(), sought.Time)
	require.NoError(m.t, err)
	require.Equal(m.t, want[slices.IndexFunc(want, func(r stream.Record) bool { return r.Time >= sought.Time })].Seq, seq)

	kind := event.Read(sought.Headers).Type
	other := func(r stream.Record) bool { return string(event.Read(r.Headers).Type) != string(kind) }
	got, err = m.scan(v, stream.Range{From: v.Start, To: v.Next, MayMatch: func(s segment.Summary) bool { return s.MayHold(event.TypeTerm(kind)) }})
	require.NoError(m.t, err)
	m.requireSame(slices.DeleteFunc(slices.Clone(want), other), slices.DeleteFunc(got, other))
}

// readStale may stop only at a record that has been trimmed since.
func (m *model) readStale() {
	if m.stale == nil {
		return
	}
	v, end := m.stale, m.stale.Next
	got, err := m.scan(v, stream.Range{From: v.Start, To: v.Next})
	if errors.Is(err, stream.ErrTrimmed) {
		end = v.Start + uint64(len(got))
		require.Less(m.t, end, m.observe(v.Name).Start)
	} else {
		require.NoError(m.t, err)
	}
	m.requireSame(m.streams[v.Name].records[v.Start:end], got)
}

func (m *model) requireSame(want, got []stream.Record) {
	m.t.Helper()
	require.Equal(m.t, len(want), len(got))
	for i := range want {
		require.Equal(m.t, want[i], got[i])
	}
}
