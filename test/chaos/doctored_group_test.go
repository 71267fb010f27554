package chaos

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// job is an event of the group's story, whose partitions take turns.
func job(position int) event {
	return event{sighting{position, string(rune('p' + position))}, position % 2}
}

// newGroupStory has a member who dies with a batch, which then goes to another.
func newGroupStory() *story {
	records := []string{"p", "q", "r", "s", "t"}
	return &story{
		history: history{
			streams: map[string]*life{jobs: {created: step{span{0, 1}, acknowledged}}},
			writes:  []*write{{span: span{2, 3}, stream: jobs, records: records, outcome: acknowledged, positions: []int{0}}},
			deliveries: []*delivery{
				{span: span{10, 11}, member: "ann", events: []event{job(0), job(2)}, offered: 12, settled: 13},
				{span: span{10, 11}, member: "bob", events: []event{job(1)}, offered: never, settled: never},
				{span: span{20, 21}, member: "ann", events: []event{job(1)}, offered: 22, settled: never},
				{span: span{30, 31}, member: "ann", events: []event{job(3), job(4)}, offered: 32, settled: 33},
			},
			progress: []progress{{span{15, 16}, []int{3, 0}}, {span{25, 26}, []int{3, 2}}, {span{40, 41}, []int{5, 5}}},
		},
		final: map[string]contents{jobs: {records: slices.Clone(records)}},
	}
}

func (s *story) delivers(at span, events ...event) {
	s.deliveries = append(s.deliveries, &delivery{span: at, member: "cat", events: events, offered: never, settled: never})
}

func (s *story) shows(at span, offsets ...int) {
	s.progress = append(s.progress, progress{at, offsets})
}

func TestGroupCheckerAcceptsWhatThePromisesAllow(t *testing.T) {
	for name, doctor := range map[string]func(*story){
		"the story as it is":                           func(*story) {},
		"a batch again after an unanswered commit":     func(s *story) { s.delivers(span{23, 24}, job(1)) },
		"a batch again while its commit is on its way": func(s *story) { s.delivers(span{12, 14}, job(0)) },
		"an old offset during a commit":                func(s *story) { s.shows(span{12, 14}, 0, 0) },
		"a new offset during a commit":                 func(s *story) { s.shows(span{11, 12}, 3, 0) },
		"an offset past another partition's events":    func(s *story) { s.progress[1].offsets = []int{4, 3} },
		"an old offset, in a split":                    func(s *story) { s.splits = []span{{49, 52}}; s.shows(span{50, 51}, 3, 0) },
	} {
		s := newGroupStory()
		doctor(s)
		require.Empty(t, check(&s.history, s.final), name)
	}
}

func TestGroupCheckerFindsEachViolation(t *testing.T) {
	for _, c := range []struct {
		name, want string
		doctor     func(*story)
	}{
		{"an event that nobody got", skipped, func(s *story) { s.deliveries[0].events = []event{job(2)} }},
		{"the last event left out", skipped, func(s *story) { s.deliveries[3].events = []event{job(3)} }},
		{"an offset past a dead member's batch", skipped, func(s *story) { s.progress[0].offsets[1] = 2 }},
		{"an offset that runs ahead, in a split", skipped, func(s *story) { s.splits = []span{{14, 17}}; s.progress[0].offsets[1] = 2 }},
		{"a batch back to front", outOfOrder, func(s *story) { slices.Reverse(s.deliveries[0].events) }},
		{"an event twice in a batch", outOfOrder, func(s *story) { s.deliveries[1].events = []event{job(1), job(1)} }},
		{"a partition given to two members", outOfOrder, func(s *story) { s.delivers(span{15, 16}, job(3)) }},
		{"a gap in a batch, filled later", outOfOrder, func(s *story) { s.delivers(span{5, 6}, job(0), job(4)) }},
		{"an acknowledged batch again", rewound, func(s *story) { s.delivers(span{14, 15}, job(2)) }},
		{"an acknowledged batch again, in a split", rewound, func(s *story) { s.splits = []span{{13, 16}}; s.delivers(span{14, 15}, job(2)) }},
		{"an offset behind a commit", rewound, func(s *story) { s.progress[0].offsets[0] = 2 }},
		{"an offset behind an earlier one", rewound, func(s *story) { s.shows(span{27, 28}, 3, 0) }},
		{"other bytes", invented, func(s *story) { s.deliveries[1].events[0].record = "noise" }},
		{"another event's record", wrongRead, func(s *story) { s.deliveries[1].events[0].record = "t" }},
		{"an event in two partitions", wrongRead, func(s *story) { s.deliveries[2].events[0].partition = 2 }},
		{"an event that was taken back", torn, func(s *story) {
			s.writes = append(s.writes, &write{span: span{4, never}, stream: jobs, records: []string{"u"}})
			s.delivers(span{50, 51}, job(5))
		}},
	} {
		s := newGroupStory()
		c.doctor(s)
		require.Equal(t, []string{c.want}, slices.Collect(maps.Keys(kindsOf(check(&s.history, s.final)))), c.name)
	}
}
