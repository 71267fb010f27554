package group

import (
	"slices"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// notHeld is the offset of another member's partition. No event reaches it.
const notHeld = stream.AtTail + 1

// Claim is what a member may read: the events from From up to To, stored at NotBefore or later, for which Matches is true.
type Claim struct {
	From, To  uint64
	NotBefore uint64

	session uint64
	offsets []uint64
	skips   []uint64
	filter  event.Filter
	// atGrowth says that To is not the tail, but a growth at which the group must gather.
	atGrowth bool
}

func (s *step) claim(id string) *Claim {
	m, offsets := s.member(id), slices.Repeat([]uint64{notHeld}, len(s.Offsets))
	for _, p := range s.Seats[s.place(id)].Partitions {
		offsets[p] = max(s.Offsets[p], m.Acked)
	}
	growth, _ := s.nextGrowth()
	c := &Claim{
		From: slices.Min(offsets), To: min(s.tail, growth), NotBefore: s.NotBefore,
		session: m.Session, offsets: offsets, skips: s.Skips, atGrowth: growth <= s.tail,
	}
	if len(s.Types) > 0 {
		c.filter = c.filter.WithTypes(s.Types...)
	}
	return c
}

// continues reports whether what was read for an earlier claim holds for this one.
func (c *Claim) continues(earlier *Claim) bool {
	return earlier != nil && slices.Equal(c.offsets, earlier.offsets)
}

// home is the partition whose holder gets an event. A writer of raw headers can name one that the stream lacks.
func (c *Claim) home(partition int) int {
	if partition >= len(c.offsets) {
		return 0
	}
	return partition
}

// Matches tests one event.
func (c *Claim) Matches(seq uint64, a *event.Attributes) bool {
	_, skipped := slices.BinarySearch(c.skips, seq)
	return !skipped && seq >= c.offsets[c.home(a.Partition)] && c.filter.Matches(a)
}

// BlockTest returns what rules out whole blocks, or nil if none can be.
func (c *Claim) BlockTest() func(segment.Summary) bool {
	var held []int
	for p := range event.MaxPartitions {
		if c.offsets[c.home(p)] != notHeld {
			held = append(held, p)
		}
	}
	filter := c.filter
	if len(held) < event.MaxPartitions {
		filter = filter.WithPartitions(held...)
	}
	return filter.BlockTest()
}
