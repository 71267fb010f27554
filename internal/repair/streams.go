package repair

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// unbounded is how far a tail moves on, at least, when nothing tells how many records the stream may have had.
const unbounded = 1 << 32

// beyondEarlierRepairs is a position that grows by a million a second, so it is past all that followed
// an earlier repair, even if the state that this one left is lost too. It stays below 2^53 for 270 years.
func beyondEarlierRepairs(now time.Time) uint64 {
	return 1000 * uint64(max(now.Sub(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)).Milliseconds(), 0))
}

// mending makes the image of one namespace fit to serve.
type mending struct {
	*Repair
	*remains
	*uploads
	*Report
	entries map[string]*stream.Stream
	names   map[uint64]string
	// floors has, by name, the tail of another stream that had that name.
	floors map[string]uint64
}

func (m *mending) mendStreams() error {
	m.entries, m.names, m.floors = map[string]*stream.Stream{}, map[uint64]string{}, map[string]uint64{}
	starts := map[uint64]uint64{}
	for _, key := range keysWith(m.image, state.StreamPrefix) {
		s, name := new(stream.Stream), key[len(state.StreamPrefix):]
		if err := json.Unmarshal(m.image.Values[key], s); err != nil {
			return fmt.Errorf("stream %q: %w", name, err)
		}
		m.entries[name], m.names[s.Number], starts[s.Number] = s, name, ownStart(s)
	}
	if m.holes != nil {
		m.restoreCompacted()
		m.restoreEntries(starts)
		m.moveTails(m.unaccounted(starts))
	}
	for _, name := range slices.Sorted(maps.Keys(m.entries)) {
		s := m.entries[name]
		l := m.image.Logs[s.Number]
		s.Inherited(func(log, from, to uint64) { m.fillGaps(name, log, max(from, l.Start), to) })
		if !s.Deleted {
			m.fillGaps(name, s.Number, max(l.Start, ownStart(s)), l.Next)
		}
	}
	return m.storeEntries()
}

// ownStart is the first position that a stream does not inherit.
func ownStart(s *stream.Stream) (start uint64) {
	if s.Origin != nil {
		start = s.Origin.At
		for _, a := range s.Origin.Lineage {
			start = max(start, a.End)
		}
	}
	return start
}

// restoreEntries makes a stream for each log and each unplaced append whose stream was created by a lost commit.
// It adds to starts those that were surely no forks.
func (m *mending) restoreEntries(starts map[uint64]uint64) {
	logs := slices.Concat(slices.Collect(maps.Keys(m.image.Logs)), slices.Collect(maps.Keys(m.image.Extents)))
	// Of two that had one name, the later takes it.
	for _, log := range slices.Backward(slices.Compact(slices.Sorted(slices.Values(logs)))) {
		if m.names[log] != "" || m.image.Values[state.RemovedKey(log)] != nil {
			continue
		}
		uploadedAs := m.streamOf(m.image.Extents[log])
		name := cmp.Or(string(m.image.Values[state.NameKey(log)]), uploadedAs)
		if name == "" || m.entries[name] != nil {
			m.floors[name], name = max(m.floors[name], m.tail(log).Next), fmt.Sprint("recovered-", log)
		}
		if m.counts[name] == m.firsts[log] {
			starts[log] = 0
		}
		m.restoreEntry(name, log, uploadedAs != "" && !m.notJSON[uploadedAs])
	}
	for _, name := range slices.Sorted(maps.Keys(m.counts)) {
		if m.entries[name] == nil {
			number := stream.NumberAt(m.Now.UnixMilli())
			for m.names[number] != "" {
				number++
			}
			m.restoreEntry(name, number, !m.notJSON[name])
		}
	}
}

func (m *mending) restoreEntry(name string, number uint64, isJSON bool) {
	s := &stream.Stream{Number: number, Created: m.Now.UnixMilli(), Marked: true, Config: stream.Config{ContentType: stream.Binary}}
	if isJSON {
		s.ContentType, s.Queryable = stream.JSON, name == stream.Tagged || name == stream.Intake
	}
	if m.entries[name], m.names[number] = s, name; s.Queryable {
		m.image.Values[state.QueryableKey(number, name)] = []byte{1}
	}
	m.say("stream %q: its settings are lost, so it is created again as %s", name, s.ContentType)
}

// tail is a log's state, moved on to its last extent if that was stored after the state was lost.
func (m *mending) tail(log uint64) index.Log {
	l := m.image.Logs[log]
	if extents := m.image.Extents[log]; len(extents) > 0 && extents[len(extents)-1].End() > l.Next {
		last := &extents[len(extents)-1]
		l.Next, l.Bytes, l.Time, l.Arrived = last.End(), last.Before+last.Bytes, max(l.Time, last.LastTime()), last.Arrived
	}
	return l
}

// moveTails takes each stream past every position that a lost commit may have given out.
// left bounds the records of all those streams together, unless the last hole is open.
func (m *mending) moveTails(left uint64) {
	var doubtful []string
	var found uint64
	for _, name := range slices.Sorted(maps.Keys(m.entries)) {
		if s := m.entries[name]; !m.certain[s.Number] && !s.Deleted && !s.Closed {
			doubtful, found = append(doubtful, name), found+m.counts[name]
		}
	}
	// Segments tell of all lost appends, unless those were inline or have been compacted.
	allFound := !m.blind && !m.partial && (m.open && !m.inline && !m.lacksSegments() || !m.open && found == left)
	var least uint64
	if m.open {
		least = beyondEarlierRepairs(m.Now)
		left, m.image.Lamport = left+unbounded, max(m.image.Lamport+unbounded, least)
	}
	for _, name := range doubtful {
		s := m.entries[name]
		l := m.tail(s.Number)
		l.Next = max(l.Next, ownStart(s))
		lostEnd := l.Next + min(m.counts[name], left)
		end := max(lostEnd, m.floors[name])
		if !allFound || m.express[s.Number] || cmp.Or(s.StorageClass, m.DefaultStorageClass) == stream.Express {
			end = max(end, l.Next+left, least)
		}
		if end > lostEnd {
			m.image.Add(index.Extent{
				Log: s.Number, Position: index.Position{First: lostEnd, Lamport: m.image.Lamport, Floor: l.Time}, Before: l.Bytes,
				Run: index.Run{Count: end - lostEnd, Arrived: l.Arrived, Locator: []byte(segment.SkippedLocator)},
			})
			m.say("stream %q: it may have lost records from %d on, so its next will be %d", name, lostEnd, end)
		}
		if l.Next = end; end > 0 {
			m.image.Logs[s.Number] = l
		}
	}
}

func (m *mending) lacksSegments() bool {
	for _, extents := range m.image.Extents {
		if slices.ContainsFunc(extents, m.isMissing) {
			return true
		}
	}
	return false
}

func (m *mending) isMissing(e index.Extent) bool {
	l, err := segment.DecodeLocator(e.Locator)
	if err != nil {
		return !segment.IsGap(e.Locator)
	} else if l.Segment.Inline() {
		return m.image.Values[state.InlineKey(l.Segment)] == nil
	}
	_, present := m.present[l.Segment]
	return !present
}

// fillGaps gives every position of a log from one up to another an extent, which says so if its record is lost.
func (m *mending) fillGaps(name string, log, from, to uint64) {
	lost := segment.LostLocator
	if m.SkipLost {
		lost = segment.SkippedLocator
	}
	// From the end, so that a compacted extent wins over those whose removal was lost.
	var mended []index.Extent
	next, ceiling := index.Extent{Position: index.Position{First: to, Lamport: m.image.Lamport, Floor: m.image.Logs[log].Time}, Before: m.image.Logs[log].Bytes}, uint64(math.MaxUint64)
	fill := func(after uint64) {
		if first, end := max(after, from), min(next.First, to); first < end {
			gap := index.Extent{Log: log, Position: next.Position, Before: next.Before, Run: index.Run{Count: end - first, Arrived: next.Arrived, Locator: []byte(lost)}}
			gap.First = first
			mended = append(mended, gap)
			m.say("stream %q: records %d to %d are lost", name, first, end-1)
		}
	}
	for _, e := range slices.Backward(m.image.Extents[log]) {
		if e.End() > ceiling {
			continue
		}
		fill(e.End())
		if e.End() > from && e.First < to {
			m.checkExtent(name, &e)
		}
		mended, next, ceiling = append(mended, e), e, e.First
	}
	fill(0)
	if slices.Reverse(mended); len(mended) > 0 {
		m.image.Extents[log] = mended
	}
}

// checkExtent leaves a missing segment named, so that it can be put back, unless lost records are to be skipped.
func (m *mending) checkExtent(name string, e *index.Extent) {
	missing := m.isMissing(*e)
	if m.SkipLost && (missing || string(e.Locator) == segment.LostLocator) {
		m.say("stream %q: records %d to %d are lost, and reads will pass over them", name, e.First, e.End()-1)
		e.Locator = []byte(segment.SkippedLocator)
	} else if missing && m.holes != nil {
		m.say("stream %q: records %d to %d are in a segment that is missing", name, e.First, e.End()-1)
	}
}

// storeEntries counts each stream's forks again, since those decide whether its records may be freed.
func (m *mending) storeEntries() error {
	if m.holes == nil {
		return nil
	}
	forks := map[string]int{}
	for _, s := range m.entries {
		if s.Origin != nil {
			forks[s.Origin.Source]++
		}
	}
	var limited []string
	for name, s := range m.entries {
		if s.TTL != nil { // the lost commits may have renewed it
			s.IdleUntil = max(s.IdleUntil, m.Now.UnixMilli()+*s.TTL*1000)
		}
		if !s.Deleted && (s.ExpiresAt != nil || s.RetentionAge > 0 || s.RetentionBytes > 0 || s.DeleteOnEmpty > 0) {
			limited = append(limited, name)
		}
		s.Forks, s.Revision = forks[name], max(s.Revision+1, uint64(m.Now.UnixMilli()))
		s.Deleted = s.Deleted && s.Forks > 0
		stored, err := json.Marshal(s)
		if err != nil {
			return err
		}
		m.image.Values[state.StreamKey(name)], m.image.Values[state.NameKey(s.Number)] = stored, []byte(name)
	}
	if len(limited) > 0 {
		m.say("%d streams, such as %q, have an expiry or retention; if a lost commit lifted it, serve with --upkeep-interval 0 until you have lifted it again",
			len(limited), slices.Min(limited))
	}
	return nil
}
