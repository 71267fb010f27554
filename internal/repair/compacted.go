package repair

import (
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// restoreCompacted puts back the extents of compactions whose commits are lost.
// That is no guess: a compaction copies only records whose positions are journaled, and its segment has those.
func (m *mending) restoreCompacted() {
	freed := map[uint64]uint64{}
	for i := range m.compacted {
		run := &m.compacted[i]
		_, live := m.image.Logs[run.Log]
		deleted := run.Stream == "" || m.image.Values[state.RemovedKey(run.Log)] != nil || !live && m.certain[run.Log]
		if !deleted && m.restoreRun(run) {
			freed[run.Log] = max(freed[run.Log], run.Freed)
		}
	}
	for log := range freed {
		l := m.tail(log)
		if _, live := m.image.Logs[log]; !live {
			l.Start = min(freed[log], m.image.Extents[log][0].First) // a lost fork may have needed what lies before
		}
		if l.Next > m.image.Logs[log].Next {
			delete(m.certain, log)
		}
		m.image.Logs[log] = l
	}
	if m.image.Lamport = max(m.image.Lamport, m.uploads.lamport); len(freed) > 0 {
		m.say("compacted segments say where their records belong, so those are put back in %d streams", len(freed))
	}
}

// restoreRun takes the place of the extents that the run was made from. It gives way to one that was made from it.
func (m *mending) restoreRun(run *stream.Upload) bool {
	all := m.image.Extents[run.Log]
	if later := slices.IndexFunc(all, func(e index.Extent) bool { return e.End() > run.End() }); later >= 0 && all[later].First < run.End() {
		if id := journal.PlaceOf(run.Locator).Segment; !m.canRead(all[later]) && !slices.Contains(m.kept, id) {
			m.kept = append(m.kept, id)
		}
		return false
	}
	m.image.Extents[run.Log] = slices.DeleteFunc(all, func(e index.Extent) bool {
		replaced := e.End() > run.First && e.End() <= run.End()
		if id := journal.PlaceOf(e.Locator).Segment; replaced && m.canRead(e) && !id.Inline() {
			m.image.Values[state.ReleasedKey(id)] = []byte{1}
		}
		return replaced
	})
	m.image.Add(run.Extent)
	return true
}

func (m *mending) canRead(e index.Extent) bool {
	return journal.PlaceOf(e.Locator) != journal.Place{} && !m.isMissing(e)
}
