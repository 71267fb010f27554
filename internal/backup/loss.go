package backup

import (
	"fmt"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

var errSourceHasLess = fmt.Errorf("%w: the source has lost what this backup holds; restore from it, or back up to another place", segment.ErrDamaged)

// checkNoWorse refuses a state that would take the place of records which the source has lost since the last run.
func (c *copying) checkNoWorse(earlier, m *index.Image) error {
	// Each record takes a Lamport number, and no delete gives one back.
	if m.Lamport < earlier.Lamport {
		return fmt.Errorf("%w (it has had %d records, and the backup %d)", errSourceHasLess, m.Lamport, earlier.Lamport)
	}
	for log, extents := range earlier.Extents {
		for i := range extents {
			had := &extents[i]
			if !c.canRead(earlier, had) {
				continue
			}
			now := m.From(log, had.First)
			for at := 0; at < len(now) && now[at].First < had.End(); at++ {
				if !c.canRead(m, &now[at]) {
					return fmt.Errorf("%w (records from %d on of stream %q)", errSourceHasLess, max(had.First, now[at].First), m.Values[state.NameKey(log)])
				}
			}
		}
	}
	return nil
}

func (c *copying) canRead(m *index.Image, e *index.Extent) bool {
	l, err := segment.DecodeLocator(e.Locator)
	if err != nil {
		return false
	} else if l.Segment.Inline() {
		return m.Values[state.InlineKey(l.Segment)] != nil
	}
	_, present := c.present[l.Segment]
	return present && !c.damaged[l.Segment]
}
