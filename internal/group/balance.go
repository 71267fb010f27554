package group

import (
	"slices"

	"github.com/millrace-streams/millrace/internal/stream"
)

// balance brings a member with no batch in flight as near to its share as it can get now. It takes
// from those who have too many and no batch, so a member that waits has nothing to hand over.
func (s *step) balance(id string) {
	s.grow()
	mine := s.place(id)
	s.shed(mine)
	s.take(mine)
	for i, other := range s.Seats {
		if s.surplus(mine) >= 0 {
			return
		}
		if s.surplus(i) > 0 && s.glance(other.ID).Batch == 0 && s.member(other.ID).Batch == 0 {
			s.shed(i)
			s.take(mine)
		}
	}
}

// surplus is how many partitions a seat has over its share. Older members get the odd ones, which moves fewest.
func (s *step) surplus(place int) int {
	share := len(s.Offsets) / len(s.Seats)
	if place < len(s.Offsets)%len(s.Seats) {
		share++
	}
	return len(s.Seats[place].Partitions) - share
}

func (s *step) shed(place int) {
	if n := s.surplus(place); n > 0 {
		held := &s.Seats[place]
		s.fold(held)
		held.Partitions = held.Partitions[:len(held.Partitions)-n]
	}
}

// take fills a seat's share from the partitions that nobody holds.
func (s *step) take(place int) {
	if s.surplus(place) >= 0 {
		return
	}
	taken := make([]bool, len(s.Offsets))
	for _, held := range s.Seats {
		for _, p := range held.Partitions {
			taken[p] = true
		}
	}
	if !slices.Contains(taken, false) {
		return
	}
	mine := &s.Seats[place]
	s.fold(mine)
	s.member(mine.ID).Acked = 0 // it does not hold for the new ones
	for p := range taken {
		if !taken[p] && s.surplus(place) < 0 {
			mine.Partitions = append(mine.Partitions, p)
		}
	}
	slices.Sort(mine.Partitions)
}

// fold writes a member's progress into the roster, as it must be before its partitions change.
func (s *step) fold(held *seat) {
	acked := s.member(held.ID).Acked
	for _, p := range held.Partitions {
		s.Offsets[p] = max(s.Offsets[p], acked)
	}
	s.moved = true
}

// unseat frees a member's partitions. Its batch in flight is read again by whoever takes them.
func (s *step) unseat(id string) {
	place := s.place(id)
	s.fold(&s.Seats[place])
	s.Seats = slices.Delete(s.Seats, place, place+1)
	*s.member(id) = member{}
}

func (s *step) evict() {
	for _, held := range slices.Clone(s.Seats) {
		if s.expired(s.glance(held.ID)) && s.expired(*s.member(held.ID)) {
			s.unseat(held.ID)
		}
	}
}

// positions returns each partition's offset, with its holder's progress.
func (r *roster) positions(find func(id string) member) []uint64 {
	offsets := slices.Clone(r.Offsets)
	for _, held := range r.Seats {
		acked := find(held.ID).Acked
		for _, p := range held.Partitions {
			offsets[p] = max(offsets[p], acked)
		}
	}
	return offsets
}

// nextGrowth returns where the stream outgrew the group's partitions, and how many it had then.
// A key may change partition there, so nobody reads past it until all before it is acknowledged.
func (s *step) nextGrowth() (at uint64, partitions int) {
	for i, g := range s.growths {
		if g.From != len(s.Offsets) {
			continue
		}
		if i+1 < len(s.growths) {
			return g.At, s.growths[i+1].From
		}
		return g.At, s.partitions
	}
	return stream.AtTail + 1, len(s.Offsets)
}

// grow adds the partitions of each growth that the whole group has reached.
func (s *step) grow() {
	for {
		at, partitions := s.nextGrowth()
		if slices.Min(s.positions(s.glance)) < at {
			return
		}
		reached := slices.Min(s.positions(func(id string) member { return *s.member(id) }))
		if reached < at {
			return
		}
		s.Offsets, s.moved = append(s.Offsets, slices.Repeat([]uint64{reached}, partitions-len(s.Offsets))...), true
	}
}

func (s *step) startAt(start Start) {
	partitions := s.partitions
	if len(s.growths) > 0 {
		partitions = s.growths[0].From
	}
	s.Offsets, s.moved = slices.Repeat([]uint64{start.Seq}, partitions), true
	s.NotBefore, s.Skips = start.NotBefore, nil
	s.grow()
}
