package chaos

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// fate is what happened to one event in the group. Its times are the earliest of all its deliveries.
type fate struct {
	event
	offered, settled time.Duration
}

func (d *delivery) String() string { return fmt.Sprintf("the poll of %s at %v", d.member, d.began) }

// checkGroup holds the group to this: an event may be delivered many times, but its partition
// moves past it only when a member has acknowledged it, and then never comes back to it.
func (c *checker) checkGroup() {
	fates := c.gatherFates()
	byPartition := map[int][]*fate{}
	for _, position := range slices.Sorted(maps.Keys(fates)) {
		f := fates[position]
		byPartition[f.partition] = append(byPartition[f.partition], f)
	}
	for _, d := range c.deliveries {
		c.checkDelivery(d, byPartition)
	}
	for _, p := range c.progress {
		c.checkOffsets(p, byPartition)
	}
	final := c.final[jobs]
	for position := final.start; position < final.end(); position++ {
		if fates[position] == nil {
			c.report(skipped, "no member got event %d", position)
		}
	}
}

// gatherFates also checks that what was delivered is what the stream holds.
func (c *checker) gatherFates() map[int]*fate {
	fates := map[int]*fate{}
	for _, d := range c.deliveries {
		for _, e := range d.events {
			c.sight(d.String(), jobs, e.sighting)
			f := fates[e.position]
			if f == nil {
				f = &fate{e, never, never}
				fates[e.position] = f
			}
			if f.partition != e.partition {
				c.report(wrongRead, "%v got event %d in partition %d, and another in %d", d, e.position, e.partition, f.partition)
			}
			f.offered, f.settled = min(f.offered, d.offered), min(f.settled, d.settled)
		}
	}
	return fates
}

func (c *checker) checkDelivery(d *delivery, byPartition map[int][]*fate) {
	got, last := map[int]bool{}, map[int]int{}
	for _, e := range d.events {
		if before, ok := last[e.partition]; ok && e.position <= before {
			c.report(outOfOrder, "%v got event %d after %d", d, e.position, before)
		}
		got[e.position], last[e.partition] = true, e.position
	}
	for partition, end := range last {
		for _, f := range byPartition[partition] {
			if got[f.position] && f.settled < d.began {
				c.report(rewound, "%v got event %d, which was acknowledged at %v", d, f.position, f.settled)
				break
			}
			if !got[f.position] && f.position < end && f.offered > d.ended {
				c.report(outOfOrder, "%v got event %d before anyone had acknowledged %d", d, end, f.position)
				break
			}
		}
	}
}

func (c *checker) checkOffsets(p progress, byPartition map[int][]*fate) {
	mayLag := c.mayLag(p.span)
	for partition, offset := range p.offsets {
		by := func() string {
			return fmt.Sprintf("the offset of partition %d was %d at %v", partition, offset, p.began)
		}
		for _, f := range byPartition[partition] {
			if f.position < offset && f.offered > p.ended {
				c.report(skipped, "%s, before anyone had acknowledged event %d", by(), f.position)
				break
			}
			if f.position >= offset && f.settled < p.began && !mayLag {
				c.report(rewound, "%s, and event %d was acknowledged at %v", by(), f.position, f.settled)
				break
			}
		}
		for _, earlier := range c.progress {
			if earlier.ended < p.began && earlier.offsets[partition] > offset && !mayLag {
				c.report(rewound, "%s, and %d at %v", by(), earlier.offsets[partition], earlier.began)
				break
			}
		}
	}
}
