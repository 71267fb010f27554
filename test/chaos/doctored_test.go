package chaos

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// story is a small correct run, for a test to doctor.
type story struct {
	history
	final map[string]contents
}

func newStory() *story {
	created := step{span{0, 1}, acknowledged}
	s := &story{
		history: history{
			streams: map[string]*life{
				"s":    {created: created},
				"fork": {created: step{span{30, 31}, acknowledged}, source: "s", forkedAt: 2},
				"gone": {created: created, deleted: &step{span{50, 51}, acknowledged}},
			},
			writes: []*write{
				{span: span{10, 11}, stream: "s", records: []string{"a", "b"}, outcome: acknowledged, positions: []int{0, 0}},
				{span: span{20, 21}, stream: "s", records: []string{"duplicate"}, outcome: acknowledged},
				{span: span{22, 23}, stream: "s", records: []string{"c"}, outcome: acknowledged, positions: []int{3}, match: new(3)},
				{span: span{5, never}, stream: "s", records: []string{"late"}},
				{span: span{24, never}, stream: "s", records: []string{"x", "y"}},
				{span: span{24, never}, stream: "s", records: []string{"z"}},
				{span: span{26, never}, stream: "s", records: []string{"refused"}, outcome: rejected},
				{span: span{26, never}, stream: "s", records: []string{"forbidden"}, forbidden: true},
				{span: span{40, 41}, stream: "fork", records: []string{"f"}, outcome: acknowledged, positions: []int{2}},
				{span: span{40, 41}, stream: "gone", records: []string{"g"}, outcome: acknowledged, positions: []int{0}},
			},
			reads: []read{
				{span: span{12, 13}, stream: "s", saw: []sighting{{0, "a"}, {1, "b"}}, tail: new(2)},
				{span: span{42, 43}, stream: "gone", saw: []sighting{{0, "g"}}},
				{span: span{52, 53}, stream: "gone", absent: true},
			},
		},
		final: map[string]contents{
			"s":    {records: []string{"a", "b", "duplicate", "c", "late"}},
			"fork": {records: []string{"a", "b", "f"}},
		},
	}
	s.write("z").after = s.write("x")
	return s
}

func (s *story) write(first string) *write {
	for _, w := range s.writes {
		if w.records[0] == first {
			return w
		}
	}
	panic("no write starts with " + first)
}

func (s *story) holds(records ...string) { s.final["s"] = contents{records: records} }

func (s *story) gains(records ...string) { s.holds(append(s.final["s"].records, records...)...) }

func (s *story) trims(to, start int, o outcome) {
	s.writes = append(s.writes, &write{span: span{60, 61}, stream: "s", records: []string{"trim"}, trim: to, outcome: o})
	s.gains("trim")
	s.final["s"] = contents{start, s.final["s"].records[start:]}
}

func (s *story) reading(at time.Duration, r read) {
	r.span, r.stream = span{at, at + 1}, "s"
	s.reads = append(s.reads, r)
}

func TestCheckerAcceptsWhatThePromisesAllow(t *testing.T) {
	for name, doctor := range map[string]func(*story){
		"the story as it is":       func(*story) {},
		"a session's first batch":  func(s *story) { s.gains("x", "y") },
		"a whole session":          func(s *story) { s.gains("x", "y", "z") },
		"a trim":                   func(s *story) { s.trims(3, 3, acknowledged) },
		"an unanswered trim":       func(s *story) { s.trims(3, 3, unknown) },
		"a read moved by a trim":   func(s *story) { s.trims(3, 3, unknown); s.reading(70, read{saw: []sighting{{3, "c"}}}) },
		"a read during a write":    func(s *story) { s.reading(22, read{from: 3, tail: new(3)}) },
		"an old tail, in a split":  func(s *story) { s.splits = []span{{69, 72}}; s.reading(70, read{tail: new(2)}) },
		"an unanswered delete":     func(s *story) { s.streams["s"].deleted = &step{span: span{60, never}} },
		"a fork of a deleted root": func(s *story) { s.streams["s"].deleted = &step{span{60, 61}, acknowledged}; delete(s.final, "s") },
	} {
		s := newStory()
		doctor(s)
		require.Empty(t, check(&s.history, s.final), name)
	}
}

func TestCheckerFindsEachViolation(t *testing.T) {
	for _, c := range []struct {
		name, want string
		doctor     func(*story)
	}{
		{"the end cut off", lost, func(s *story) { s.holds("a", "b", "duplicate") }},
		{"a position given away", lost, func(s *story) { s.holds("a", "b", "duplicate", "late") }},
		{"a false duplicate", lost, func(s *story) { s.holds("a", "b", "late", "c") }},
		{"a stream missing", lost, func(s *story) { delete(s.final, "fork") }},
		{"a fork without its inheritance", lost, func(s *story) { s.final["fork"] = contents{2, []string{"f"}} }},
		{"a trim too far", lost, func(s *story) { s.trims(2, 3, acknowledged) }},
		{"a position given twice in a deleted stream", lost, func(s *story) {
			s.writes = append(s.writes, &write{span: span{44, 45}, stream: "gone", records: []string{"h"}, outcome: acknowledged, positions: []int{0}})
		}},
		{"an acknowledged record twice", doubled, func(s *story) { s.gains("a", "b") }},
		{"an unanswered record twice", doubled, func(s *story) { s.gains("late") }},
		{"records shifted", moved, func(s *story) { s.holds("late", "a", "b", "duplicate", "c") }},
		{"a repeat answered with another position", moved, func(s *story) { s.write("a").positions[1] = 4 }},
		{"a later write first", reordered, func(s *story) { s.holds("a", "b", "late", "c", "duplicate"); s.write("c").match = nil }},
		{"a session out of order", reordered, func(s *story) { s.gains("z", "x", "y") }},
		{"a refused record", visible, func(s *story) { s.gains("refused") }},
		{"a refused record that only a reader saw", visible, func(s *story) { s.reading(27, read{from: 4, saw: []sighting{{4, "refused"}}}) }},
		{"an unanswered record that had to be refused", visible, func(s *story) { s.gains("forbidden") }},
		{"an acknowledgement that had to be a refusal", visible, func(s *story) { s.write("forbidden").outcome = acknowledged }},
		{"a condition ignored", visible, func(s *story) { s.write("late").match = new(1) }},
		{"a refused fork", visible, func(s *story) { s.streams["fork"].created.outcome = rejected }},
		{"half a batch", torn, func(s *story) { s.gains("x") }},
		{"a hole in a session", torn, func(s *story) { s.gains("z") }},
		{"other bytes", invented, func(s *story) { s.gains("noise") }},
		{"a fork's record in its source", invented, func(s *story) { s.gains("f") }},
		{"a read that was taken back", wrongRead, func(s *story) { s.reading(25, read{from: 4, saw: []sighting{{4, "x"}}}) }},
		{"a tail that was taken back", wrongRead, func(s *story) { s.reading(25, read{from: 5, tail: new(7)}) }},
		{"a read with a gap", wrongRead, func(s *story) { s.reading(25, read{saw: []sighting{{0, "a"}, {3, "c"}}}) }},
		{"a follower sent back", wrongRead, func(s *story) { s.reading(25, read{saw: []sighting{{0, "a"}, {0, "a"}}}) }},
		{"an old tail", staleRead, func(s *story) { s.reading(25, read{tail: new(3)}) }},
		{"a stream missing for a moment", staleRead, func(s *story) { s.reading(25, read{absent: true}) }},
		{"a deleted stream read", staleRead, func(s *story) { s.reads[2].absent = false }},
		{"a deleted stream back", undone, func(s *story) { s.final["gone"] = contents{records: []string{"g"}} }},
		{"a deleted stream written to", undone, func(s *story) { s.write("g").span = span{55, 56} }},
		{"trimmed records back", undone, func(s *story) { s.trims(3, 0, acknowledged) }},
		{"a 500", unexpected, func(s *story) { s.surprises = []string{"500"} }},
	} {
		s := newStory()
		c.doctor(s)
		require.Contains(t, kindsOf(check(&s.history, s.final)), c.want, c.name)
	}
}
