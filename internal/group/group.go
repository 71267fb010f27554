// Package group shares a stream's partitions among the members of a consumer group, and keeps their place.
//
// A group's key says who holds which partition, and changes only when that does. Each member has a key
// of its own for what changes with every poll. So members in a steady group never conflict, and a busy
// frontend cannot starve another.
package group

import (
	"errors"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// MaxNameSize is in bytes, for a group, a member and each of a group's event types.
	MaxNameSize = 256
	// MaxMembers is as many as can hold a partition.
	MaxMembers = event.MaxPartitions
	// MaxGroups is for one stream.
	MaxGroups = 1000
	// MaxSkips bounds the records that a group is to pass over and has not passed yet.
	MaxSkips = 1000
)

// Refusals wrap these.
var (
	ErrNotFound   = errors.New("no such group")
	ErrLeaseEnded = errors.New("lease ended")
	ErrOtherTypes = errors.New("other event types")
	ErrFull       = errors.New("limit reached")
)

// CheckName says why a group, a member or an event type of a group cannot have this name, if so.
func CheckName(name string) error {
	switch {
	case name == "" || len(name) > MaxNameSize:
		return fault.New(fault.Invalid, "must be 1 to %d bytes long", MaxNameSize)
	case !utf8.ValidString(name):
		return fault.New(fault.Invalid, "must be valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		return fault.New(fault.Invalid, "must not hold control characters")
	}
	return nil
}

// roster is what a group's key holds.
type roster struct {
	// Types is sorted. If it is empty, the group reads every type.
	Types []string `json:"types,omitempty"`
	// Offsets has, for each partition, the sequence number before which all its events are acknowledged.
	// Its holder's Acked may be ahead. There are as many as the stream had partitions at the lowest.
	Offsets []uint64 `json:"offsets"`
	// Seats are in the order of joining. No partition is in two.
	Seats []seat `json:"seats,omitempty"`
	// NotBefore is that of the group's Start.
	NotBefore uint64 `json:"notBefore,omitempty"`
	// Skips has, in order, the sequence numbers of records that no member gets. It is replaced and never changed.
	Skips []uint64 `json:"skips,omitempty"`
}

type seat struct {
	ID         string `json:"id"`
	Partitions []int  `json:"partitions,omitempty"`
}

func (r *roster) clone() *roster {
	if r == nil {
		return nil
	}
	c := new(*r)
	c.Offsets, c.Seats = slices.Clone(r.Offsets), slices.Clone(r.Seats)
	for i := range c.Seats {
		c.Seats[i].Partitions = slices.Clone(c.Seats[i].Partitions)
	}
	return c
}

// place returns -1 for one who is not a member.
func (r *roster) place(id string) int {
	return slices.IndexFunc(r.Seats, func(s seat) bool { return s.ID == id })
}

// member is what a member's key holds. The zero member is an absent key.
//
// Every poll has a random ticket, which goes on to name the session that it opens and the batch that it sends.
type member struct {
	Session uint64 `json:"session"`
	// Until is the end of the lease, in Unix milliseconds.
	Until int64 `json:"until"`
	// Acked is a sequence number before which the events of all its partitions are acknowledged.
	Acked uint64 `json:"acked,omitempty"`
	// Poll is the one poll that may send a batch. An earlier one may still run, with nobody listening.
	Poll uint64 `json:"poll,omitempty"`
	// Batch, if set, is in flight, and has the events of its partitions up to End. They do not move meanwhile.
	Batch uint64 `json:"batch,omitempty"`
	End   uint64 `json:"end,omitempty"`
}

// Start is where a group begins.
type Start struct {
	Seq uint64
	// NotBefore is a time in Unix milliseconds that the stream had not reached. Records stored before it are passed over.
	NotBefore uint64
}

// Receipt names a batch. The zero Receipt names none, and so acknowledges nothing.
type Receipt struct{ Session, Batch uint64 }

// Caller is a member, and what it acknowledges.
type Caller struct {
	Group, Member string
	// Received is the last answer that it got. If it is nil, it got the last that was sent.
	Received *Receipt
}

func notFound(name string) error {
	return fault.Wrap(fault.NotFound, ErrNotFound, "the stream has no consumer group %q", name)
}

func leaseEnded(c Caller) error {
	return fault.Wrap(fault.Conflict, ErrLeaseEnded,
		"consumer %q lost its place in group %q: its lease ran out, it left, or the group was reset. "+
			"What it had not acknowledged by then is sent again; poll without this cursor to join anew", c.Member, c.Group)
}
