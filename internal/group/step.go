package group

import (
	"time"

	"github.com/millrace-streams/millrace/internal/stream"
)

// leaseSlack is the fraction of a lease by which a renewal overshoots, so that most write nothing.
const leaseSlack = 10

// shape is what the rules need to know of the stream.
type shape struct {
	tail       uint64
	partitions int
	growths    []stream.Growth
}

// step is one atomic change of a group in the making. Its methods are the rules, and do no I/O.
type step struct {
	shape
	now   int64
	lease time.Duration

	// roster is the step's own copy, or nil if there is no such group.
	*roster
	// seen has the members as they were a moment ago. It only tells which are worth loading.
	seen map[string]member
	// load reads a member, and makes the step depend on it.
	load func(id string) member

	members map[string]*draft
	// moved says that the roster is to be written. It implies wake.
	moved, wake bool
}

type draft struct{ before, after member }

// member returns a member's true state, which may be changed.
func (s *step) member(id string) *member {
	d := s.members[id]
	if d == nil {
		m := s.load(id)
		d = &draft{m, m}
		s.put(id, d)
	}
	return &d.after
}

// forget removes a member's key whatever it holds, so that a busy member cannot hold the step up.
func (s *step) forget(id string) { s.put(id, &draft{before: member{Until: -1}}) }

func (s *step) put(id string, d *draft) {
	if s.members == nil {
		s.members = map[string]*draft{}
	}
	s.members[id] = d
}

// glance returns a member without depending on it.
func (s *step) glance(id string) member {
	if d := s.members[id]; d != nil {
		return d.after
	}
	return s.seen[id]
}

// writes reports whether the step changes anything.
func (s *step) writes() bool {
	for _, d := range s.members {
		if d.after != d.before {
			return true
		}
	}
	return s.moved
}

func (s *step) expired(m member) bool { return m.Until <= s.now }

func (s *step) renew(m *member) { s.extend(m, s.now) }

// extend makes sure of a whole lease from a time on.
func (s *step) extend(m *member, from int64) {
	if until := from + s.lease.Milliseconds(); m.Until < until {
		m.Until = until + s.lease.Milliseconds()/leaseSlack
	}
}

// seated returns nil for one who is not a member.
func (s *step) seated(id string) *member {
	if s.roster == nil || s.place(id) < 0 {
		return nil
	}
	return s.member(id)
}
