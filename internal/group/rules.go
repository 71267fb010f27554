package group

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
)

var (
	// errSuperseded ends a poll whose member has polled again, or is gone.
	errSuperseded = errors.New("the poll was superseded")
	// errMoved refuses a batch that was read from other partitions than the member holds now.
	errMoved = errors.New("the partitions have moved")
)

// begin starts a poll: it joins or acknowledges, and takes the member's share.
// The claim is nil if there is nothing to read or wait for.
func (s *step) begin(p *Poll, ticket uint64) (*Claim, error) {
	if s.roster == nil {
		s.roster = &roster{Types: p.Types}
		s.startAt(p.Start)
	} else if !slices.Equal(s.Types, p.Types) {
		return nil, s.otherTypes(p.Group)
	}
	m := s.seated(p.Member)
	if m != nil && s.lapsed(m, p.Received) {
		s.unseat(p.Member)
		m = nil
	}
	if late(m, p.Received) {
		return nil, leaseEnded(p.Caller)
	}
	if m != nil {
		s.renew(m) // or it would evict itself
	}
	s.evict()
	if m == nil {
		if len(s.Seats) >= MaxMembers {
			return nil, fault.Wrap(fault.Conflict, ErrFull, "group %q has %d members, which is the limit", p.Group, MaxMembers)
		}
		s.Seats, s.moved = append(s.Seats, seat{ID: p.Member}), true
		m = s.member(p.Member)
		*m = member{Session: ticket}
	}
	s.acknowledge(m, p.Received)
	m.Batch, m.End = 0, 0 // if it is still there, it was lost on its way
	s.renew(m)
	s.balance(p.Member)
	claim := s.claim(p.Member)
	if m.Poll = ticket; p.Wait == 0 && claim.From >= claim.To {
		m.Poll, claim = 0, nil
	}
	return claim, nil
}

func (s *step) otherTypes(name string) error {
	reads := "every type; poll without event_type"
	if len(s.Types) > 0 {
		reads = "only some types; poll with event_type=" + strings.Join(s.Types, ",")
	}
	return fault.Wrap(fault.Conflict, ErrOtherTypes, "group %q reads %s, or use another group", name, reads)
}

// lapsed reports whether a member that still has its seat must give it up. A lease only lets others take
// the partitions. While none has, a receipt of this session shows that the member was waiting or working, and it goes on.
// Without one it may be a new process, for which no batch may be taken as received.
func (s *step) lapsed(m *member, r *Receipt) bool {
	return s.expired(*m) && (r == nil || r.Batch == 0 || r.Session != m.Session)
}

// late reports whether r acknowledges a batch of a session that is over. m is nil for a stranger.
func late(m *member, r *Receipt) bool {
	return r != nil && r.Batch != 0 && (m == nil || m.Session != r.Session)
}

func (s *step) acknowledge(m *member, r *Receipt) {
	if m.Batch != 0 && (r == nil || r.Batch == m.Batch) {
		s.advance(m, m.End)
		m.Batch, m.End = 0, 0
	}
}

func (s *step) advance(m *member, seq uint64) {
	if seq > m.Acked {
		end, _ := s.nextGrowth()
		m.Acked, s.wake = seq, s.wake || seq >= end // others may be waiting there
	}
}

// polling renews the lease of a member whose poll is still its newest. One that is polling is not
// silent, so the lease may have run out, as long as nobody has acted on that.
func (s *step) polling(id string, ticket uint64) (*member, error) {
	m := s.seated(id)
	if m == nil || m.Poll != ticket {
		return nil, errSuperseded
	}
	s.renew(m)
	return m, nil
}

// resume goes on with a poll after a wait.
func (s *step) resume(id string, ticket uint64) (*Claim, error) {
	if _, err := s.polling(id, ticket); err != nil {
		return nil, err
	}
	s.evict()
	s.balance(id)
	return s.claim(id), nil
}

// record notes that a claim was read up to end. If that gave something to send, it is now in flight.
func (s *step) record(id string, ticket uint64, c *Claim, end uint64, sending bool) error {
	m, err := s.polling(id, ticket)
	switch {
	case err != nil:
		return err
	case !s.claim(id).continues(c):
		return errMoved
	case sending:
		m.Poll, m.Batch, m.End = 0, ticket, end
	default:
		s.advance(m, end)
	}
	return nil
}

// withdraw takes back a batch that was not sent after all, so that no poll acknowledges it.
func (s *step) withdraw(id string, ticket uint64) {
	if m := s.seated(id); m != nil && m.Batch == ticket {
		m.Batch, m.End, s.wake = 0, 0, true
	}
}

// commit acknowledges without asking for more. Unlike a poll it leaves a batch that it does not
// name in flight, since the member may be working on it.
func (s *step) commit(c Caller) error {
	if s.roster == nil {
		return notFound(c.Group)
	}
	m := s.seated(c.Member)
	if m == nil || s.lapsed(m, c.Received) || late(m, c.Received) {
		return leaseEnded(c)
	}
	s.renew(m)
	if s.acknowledge(m, c.Received); m.Batch == 0 {
		s.shed(s.place(c.Member))
	}
	return nil
}

// pause is a commit for a member that was told to stay away. Its lease starts when it may come back.
func (s *step) pause(c Caller, away time.Duration) error {
	if err := s.commit(c); err != nil {
		return err
	}
	s.extend(s.member(c.Member), s.now+away.Milliseconds())
	return nil
}

// skip moves no offset and ends no session, so nothing else is sent again or lost.
func (s *step) skip(name string, seq uint64) error {
	if s.roster == nil {
		return notFound(name)
	}
	if slices.Contains(s.Skips, seq) {
		return nil
	}
	passed := slices.Min(s.Offsets)
	if len(s.Skips) >= MaxSkips { // only then is it worth depending on every member
		passed = slices.Min(s.positions(func(id string) member { return *s.member(id) }))
	}
	skips := slices.DeleteFunc(append(slices.Clone(s.Skips), seq), func(n uint64) bool { return n < passed })
	if len(skips) > MaxSkips {
		return fault.Wrap(fault.Conflict, ErrFull, "group %q has %d records still to skip, which is the limit; let its members pass them first", name, MaxSkips)
	}
	slices.Sort(skips)
	s.Skips, s.moved = skips, true
	return nil
}

// leave acknowledges nothing.
func (s *step) leave(c Caller) error {
	if s.roster == nil {
		return notFound(c.Group)
	}
	if s.seated(c.Member) != nil {
		s.unseat(c.Member)
	}
	return nil
}

// reset removes all members, so that nothing read before it can be acknowledged after it.
func (s *step) reset(name string, start Start) error {
	if s.roster == nil {
		return notFound(name)
	}
	for _, held := range s.Seats {
		s.forget(held.ID)
	}
	s.Seats = nil
	s.startAt(start)
	return nil
}

func (s *step) remove(name string) error {
	err := s.reset(name, Start{})
	s.roster = nil
	return err
}
