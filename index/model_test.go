package index

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// model is what an index should hold, kept in the plainest way.
type model struct {
	commit, lamport uint64
	values          map[string][]byte
	logs            map[uint64]Log
	extents         map[uint64][]Extent

	changed  bool     // in this commit
	position Position // of this transaction's last append
}

var (
	modelKeys = []string{"A", "A\x00", "Ab", "B\xff", "plain"}
	modelLogs = []uint64{1, 2, 1<<64 - 1}

	genKey   = rapid.SampledFrom(modelKeys)
	genLog   = rapid.SampledFrom(modelLogs)
	genSeq   = rapid.Uint64Range(0, 12)
	genValue = rapid.SampledFrom([][]byte{{0}, []byte("x"), []byte("xy")})
)

func newModel() *model {
	return &model{values: map[string][]byte{}, logs: map[uint64]Log{}, extents: map[uint64][]Extent{}}
}

func (m *model) drawGuard(t *rapid.T) (Guard, Finding) {
	truthful := rapid.IntRange(0, 3).Draw(t, "truthful") < 3
	if rapid.Bool().Draw(t, "onTail") {
		log, next := genLog.Draw(t, "log"), genSeq.Draw(t, "next")
		if truthful {
			next = m.logs[log].Next
		}
		return TailIs(log, next), Finding{Held: next == m.logs[log].Next, Log: m.logs[log]}
	}
	key, value := genKey.Draw(t, "key"), rapid.OneOf(genValue, rapid.Just([]byte(nil))).Draw(t, "value")
	if truthful {
		value = m.values[key]
	}
	return Equal(key, value), Finding{Held: bytes.Equal(value, m.values[key]), Value: m.values[key]}
}

// drawOps returns operations, and what they do to the model.
func (m *model) drawOps(t *rapid.T) ([]Op, func()) {
	key, value, log := genKey.Draw(t, "key"), genValue.Draw(t, "value"), genLog.Draw(t, "log")
	seq, to := genSeq.Draw(t, "seq"), genSeq.Draw(t, "to")
	run := Run{rapid.Uint64Range(0, 3).Draw(t, "count"), to, rapid.Uint64().Draw(t, "time"), rapid.Uint64().Draw(t, "arrived"), value}
	switch rapid.SampledFrom([]string{"append", "put", "append", "delete", "receipt", "trim", "drop", "replace", "restart"}).Draw(t, "op") {
	case "append":
		return []Op{Append(log, run)}, func() { m.append(log, run) }
	case "put":
		return []Op{Put(key, value)}, func() { m.values[key], m.changed = value, true }
	case "delete":
		return []Op{Delete(key)}, func() { delete(m.values, key); m.changed = true }
	case "receipt":
		return []Op{Receipt(key, value)}, func() { m.values[key], m.changed = append(m.position.appendTo(nil), value...), true }
	case "trim":
		return []Op{Trim(log, seq)}, func() {
			if l := m.logs[log]; min(seq, l.Next) > l.Start {
				l.Start = min(seq, l.Next)
				m.logs[log], m.changed = l, true
			}
		}
	case "drop":
		return []Op{DropExtents(log, seq, to)}, func() { m.drop(log, seq, to) }
	case "replace":
		run.Count++
		e, state := Extent{Position: Position{First: seq, Lamport: to}, Run: run}, Log{Next: seq + run.Count}
		return []Op{DropExtents(log, seq, MaxSeq), AddExtent(log, e), SetLog(log, state)}, func() {
			m.drop(log, seq, MaxSeq)
			m.extents[log], m.logs[log] = append(m.extents[log], e), state
		}
	default:
		return []Op{DeleteLog(log), DropExtents(log, 0, MaxSeq)}, func() { delete(m.logs, log); m.drop(log, 0, MaxSeq) }
	}
}

func (m *model) append(log uint64, r Run) {
	l := m.logs[log]
	if m.position = (Position{First: l.Next, Lamport: m.lamport, Floor: l.Time}); r.Count == 0 {
		return
	}
	m.extents[log] = append(m.extents[log], Extent{Position: m.position, Run: r, Before: l.Bytes})
	m.logs[log] = Log{l.Next + r.Count, l.Start, l.Bytes + r.Bytes, max(l.Time, r.MaxTime), r.Arrived}
	m.lamport, m.changed = m.lamport+r.Count, true
}

func (m *model) drop(log, from, to uint64) {
	m.extents[log] = slices.DeleteFunc(m.extents[log], func(e Extent) bool { return from < e.End() && e.End() <= to })
	m.changed = true
}

// drawTxn draws the transaction that follows those with the earlier outcomes, and tries it on the model.
func (m *model) drawTxn(t *rapid.T, earlier []Outcome) (Txn, Outcome) {
	txn, outcome := Txn{After: rapid.IntRange(0, len(earlier)).Draw(t, "after")}, Outcome{Status: Applied}
	var found []Finding
	for range rapid.IntRange(0, 2).Draw(t, "guards") {
		guard, finding := m.drawGuard(t)
		txn.Guards, found = append(txn.Guards, guard), append(found, finding)
	}
	if txn.After > 0 && earlier[txn.After-1].Status != Applied {
		outcome.Status = Skipped
	} else if slices.ContainsFunc(found, func(f Finding) bool { return !f.Held }) {
		outcome = Outcome{Status: Conflict, Found: found}
	}
	m.position = Position{}
	for range rapid.IntRange(0, 4).Draw(t, "ops") {
		ops, apply := m.drawOps(t)
		if txn.Ops = append(txn.Ops, ops...); outcome.Status == Applied {
			apply()
		}
	}
	outcome.Position = m.position
	return txn, outcome
}

func (m *model) answer(q Query) Snapshot {
	s := Snapshot{Commit: m.commit}
	for _, key := range q.Keys {
		s.Values = append(s.Values, m.values[key])
	}
	for _, log := range q.Logs {
		s.Logs = append(s.Logs, m.logs[log])
	}
	for _, r := range q.Extents {
		extents := slices.DeleteFunc(slices.Clone(m.extents[r.Log]), func(e Extent) bool { return e.End() > r.Seq == r.Reverse })
		if r.Reverse {
			slices.Reverse(extents)
		}
		s.Extents = append(s.Extents, orNil(extents[:min(r.Limit, len(extents))]))
	}
	for _, scan := range q.Scans {
		keys := slices.DeleteFunc(slices.Sorted(maps.Keys(m.values)), func(k string) bool {
			return !strings.HasPrefix(k, scan.Prefix) || k <= scan.After
		})
		s.Scans = append(s.Scans, orNil(keys[:min(scan.Limit, len(keys))]))
	}
	return s
}

// replay does what a recovery would do with a change.
func (m *model) replay(t require.TestingT, c Change) {
	require.Equal(t, m.commit+1, c.Commit)
	m.commit, m.lamport = c.Commit, c.Lamport
	number := binary.BigEndian.Uint64
	for _, w := range c.Writes {
		var err error
		switch {
		case w.Kind == WriteAddExtent:
			var e Extent
			e, err = decodeExtent(w.Key)
			m.extents[number(w.Key)] = append(m.extents[number(w.Key)], e)
		case w.Kind == WriteDropExtents:
			m.drop(number(w.Key), number(w.Key[8:])-1, number(w.Value[8:])-1)
		case w.Key[0] == 0:
			m.logs[number(w.Key[1:])], err = decodeLog(w.Value)
		case w.Kind == WritePut:
			m.values[string(w.Key)] = w.Value
		default:
			require.Equal(t, WriteDelete, w.Kind)
			delete(m.values, string(w.Key))
		}
		require.NoError(t, err)
	}
}

func everything() Query {
	q := Query{Keys: modelKeys, Logs: modelLogs, Scans: []Scan{{"A", "", 9}, {"B", "", 9}}}
	for _, log := range modelLogs {
		q.Extents = append(q.Extents, ExtentRange{Log: log, Limit: 9999})
	}
	return q
}

func drawQuery(t *rapid.T) Query {
	q, limit := everything(), rapid.IntRange(1, 3).Draw(t, "limit")
	q.Extents = append(q.Extents, ExtentRange{Log: genLog.Draw(t, "log"), Seq: genSeq.Draw(t, "seq"), Limit: limit, Reverse: rapid.Bool().Draw(t, "reverse")})
	q.Scans = append(q.Scans, Scan{rapid.SampledFrom(modelKeys[:4]).Draw(t, "prefix"), genKey.Draw(t, "after"), limit})
	return q
}

func normalised(s Snapshot) Snapshot {
	for i := range s.Extents {
		s.Extents[i] = orNil(s.Extents[i])
	}
	for i := range s.Scans {
		s.Scans[i] = orNil(s.Scans[i])
	}
	return s
}

func TestIndexAndItsChangeLogAgreeWithTheModel(t *testing.T) {
	eachIndex(t, func(t *testing.T, ix Index) {
		runs := 0
		rapid.Check(t, func(t *rapid.T) {
			runs++
			namespace, m, replayed := fmt.Sprint("model-", runs), newModel(), newModel()
			for range rapid.IntRange(1, 12).Draw(t, "commits") {
				var txns []Txn
				var want []Outcome
				m.changed = false
				for range rapid.IntRange(1, 4).Draw(t, "txns") {
					txn, outcome := m.drawTxn(t, want)
					txns, want = append(txns, txn), append(want, outcome)
				}
				if m.changed {
					m.commit++
				}
				result, err := ix.Commit(t.Context(), namespace, txns)
				require.NoError(t, err)
				require.Equal(t, Result{Commit: m.commit, Outcomes: want}, result)

				q := drawQuery(t)
				got, err := ix.Read(t.Context(), namespace, q)
				require.NoError(t, err)
				require.Equal(t, m.answer(q), normalised(got))

				changes, err := ix.Changes(t.Context(), namespace, replayed.commit, 9)
				require.NoError(t, err)
				for _, c := range changes {
					replayed.replay(t, c)
				}
				require.Equal(t, m.answer(q), replayed.answer(q))
				require.Equal(t, m.lamport, replayed.lamport)
			}
		})
	})
}
