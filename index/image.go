package index

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"maps"
	"slices"
)

// Image is a whole namespace in memory, for the commands that work on one away from its index.
type Image struct {
	// Lamport is the next Lamport number.
	Lamport uint64
	Values  map[string][]byte
	Logs    map[uint64]Log
	// Extents has those of each log, in order and with their Log set.
	Extents map[uint64][]Extent
}

// NewImage returns that of an empty namespace.
func NewImage() *Image {
	return &Image{Values: map[string][]byte{}, Logs: map[uint64]Log{}, Extents: map[uint64][]Extent{}}
}

// Apply replays a change, and keeps no part of it.
func (m *Image) Apply(c Change) error {
	m.Lamport = max(m.Lamport, c.Lamport)
	for _, w := range c.Writes {
		if err := m.apply(w); err != nil {
			return err
		}
	}
	return nil
}

// Log returns the log whose state a WritePut or WriteDelete is of, if it is of one.
func (w Write) Log() (log uint64, ok bool) {
	if w.Kind != WritePut && w.Kind != WriteDelete || !isLogKey(string(w.Key)) {
		return 0, false
	}
	return binary.BigEndian.Uint64(w.Key[1:]), true
}

func (m *Image) apply(w Write) error {
	switch log, ofLog := w.Log(); {
	case ofLog && w.Kind == WritePut:
		state, err := decodeLog(w.Value)
		if err != nil {
			return err
		}
		m.Logs[log] = state
	case ofLog:
		delete(m.Logs, log)
	case w.Kind == WritePut:
		m.Values[string(w.Key)] = bytes.Clone(w.Value)
	case w.Kind == WriteDelete:
		delete(m.Values, string(w.Key))
	case w.Kind == WriteAddExtent:
		e, err := w.LogExtent()
		if err != nil {
			return err
		}
		e.Locator = bytes.Clone(e.Locator)
		m.Add(e)
	case w.Kind == WriteDropExtents && len(w.Key) == extentKeySize && len(w.Value) == extentKeySize:
		var from, to uint64
		readUints(w.Value, &log, &to)
		readUints(w.Key, &log, &from)
		first := m.place(log, from)
		if m.Extents[log] = slices.Delete(m.Extents[log], first, max(first, m.place(log, to))); len(m.Extents[log]) == 0 {
			delete(m.Extents, log)
		}
	default:
		return errMalformedChange
	}
	return nil
}

// place is that of the log's first extent that ends at or after end.
func (m *Image) place(log, end uint64) int {
	i, _ := slices.BinarySearchFunc(m.Extents[log], end, func(e Extent, end uint64) int { return cmp.Compare(e.End(), end) })
	return i
}

// From returns the log's extents that have the position seq or later ones.
func (m *Image) From(log, seq uint64) []Extent { return m.Extents[log][m.place(log, seq+1):] }

// Add stores an extent of the log e.Log, in place of one with the same end.
func (m *Image) Add(e Extent) {
	all, i := m.Extents[e.Log], m.place(e.Log, e.End())
	if i < len(all) && all[i].End() == e.End() {
		all[i] = e
	} else {
		m.Extents[e.Log] = slices.Insert(all, i, e)
	}
}

func (m *Image) has(e *Extent) bool {
	all, i := m.Extents[e.Log], m.place(e.Log, e.End())
	return i < len(all) && bytes.Equal(all[i].encode(e.Log), e.encode(e.Log))
}

// Writes yields those that turn an older image into this one.
func (m *Image) Writes(older *Image) iter.Seq[Write] {
	return func(yield func(Write) bool) {
		_ = differences(older.Values, m.Values, func(key string) string { return key }, func(v []byte) []byte { return v }, yield) &&
			differences(older.Logs, m.Logs, logKey, Log.encode, yield) &&
			older.extentsNotIn(m, func(e *Extent) bool {
				return yield(Write{WriteDropExtents, extentKey(e.Log, e.End()), extentKey(e.Log, e.End()+1)})
			}) &&
			m.extentsNotIn(older, func(e *Extent) bool { return yield(Write{Kind: WriteAddExtent, Key: e.encode(e.Log)}) })
	}
}

func differences[K cmp.Ordered, V any](from, to map[K]V, name func(K) string, encode func(V) []byte, yield func(Write) bool) bool {
	for _, key := range slices.Sorted(maps.Keys(from)) {
		if _, stays := to[key]; !stays && !yield(Write{Kind: WriteDelete, Key: []byte(name(key))}) {
			return false
		}
	}
	for _, key := range slices.Sorted(maps.Keys(to)) {
		old, had := from[key]
		if value := encode(to[key]); (!had || !bytes.Equal(encode(old), value)) && !yield(Write{WritePut, []byte(name(key)), value}) {
			return false
		}
	}
	return true
}

func (m *Image) extentsNotIn(other *Image, each func(*Extent) bool) bool {
	for _, log := range slices.Sorted(maps.Keys(m.Extents)) {
		for i := range m.Extents[log] {
			if e := &m.Extents[log][i]; !other.has(e) && !each(e) {
				return false
			}
		}
	}
	return true
}

// Pages yields all that the image holds, as Dump would.
func (m *Image) Pages() iter.Seq2[[]Write, error] {
	return func(yield func([]Write, error) bool) {
		var page []Write
		for w := range m.Writes(NewImage()) {
			if page = append(page, w); len(page) == dumpPage {
				if !yield(page, nil) {
					return
				}
				page = nil
			}
		}
		yield(page, nil)
	}
}
