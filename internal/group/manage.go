package group

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Commit acknowledges a member's batch and renews its lease.
func (g *Groups) Commit(ctx context.Context, v *stream.View, c Caller) error {
	return g.apply(ctx, v, c.Group, func(s *step) error { return s.commit(c) })
}

// Pause is Commit for a member that must stay away for a while, and keeps its place meanwhile.
// It writes only what changes, since a member that does not obey may cause any number of them.
func (g *Groups) Pause(ctx context.Context, v *stream.View, c Caller, away time.Duration) error {
	h, err := g.open(ctx, v, c.Group)
	if err != nil {
		return err
	}
	return h.run(ctx, func(s *step) error { return s.pause(c, away) })
}

// Skip makes a group pass over one record, until it is reset.
func (g *Groups) Skip(ctx context.Context, v *stream.View, name string, seq uint64) error {
	return g.apply(ctx, v, name, func(s *step) error { return s.skip(name, seq) })
}

// Leave frees a member's partitions at once. What it has not acknowledged goes to another.
func (g *Groups) Leave(ctx context.Context, v *stream.View, c Caller) error {
	return g.apply(ctx, v, c.Group, func(s *step) error { return s.leave(c) })
}

// Reset moves every partition of a group to a start, and removes its members.
func (g *Groups) Reset(ctx context.Context, v *stream.View, name string, start Start) error {
	return g.apply(ctx, v, name, func(s *step) error { return s.reset(name, start) })
}

// Delete removes a group and its members.
func (g *Groups) Delete(ctx context.Context, v *stream.View, name string) error {
	return g.apply(ctx, v, name, func(s *step) error { return s.remove(name) })
}

func (g *Groups) apply(ctx context.Context, v *stream.View, name string, rule func(*step) error) error {
	h, err := g.open(ctx, v, name)
	if err != nil {
		return err
	}
	return h.commit(rule)
}

// Status is a group at one moment.
type Status struct {
	Name  string
	Types []string
	// Offsets has, for each partition, the sequence number before which all its events are acknowledged.
	Offsets []uint64
	// Lag counts the retained events, of any partition, from the lowest offset on.
	Lag uint64
	// Members leaves out those whose lease has run out.
	Members []MemberStatus
}

// MemberStatus is one member of a Status. Its Lag is from the lowest offset of its own partitions.
type MemberStatus struct {
	ID         string
	Partitions []int
	Lag        uint64
	LeaseEnds  time.Time
	InFlight   bool
}

// Status describes a group.
func (g *Groups) Status(ctx context.Context, v *stream.View, name string) (Status, error) {
	return (&handle{Groups: g, view: v, name: name}).status(ctx)
}

// List yields a stream's groups whose names sort after after, in byte order.
func (g *Groups) List(ctx context.Context, v *stream.View, after string) iter.Seq2[Status, error] {
	return func(yield func(Status, error) bool) {
		for entry, err := range g.state.Scan(ctx, v.Namespace, state.GroupKey(v.Number, ""), "", after) {
			var status Status
			h := &handle{Groups: g, view: v, name: entry.Name}
			if err == nil {
				h.stored, err = state.Decode[roster](entry.Value)
			}
			if err == nil {
				status, err = h.status(ctx)
			}
			if fault.Is(err, fault.NotFound) {
				continue // it was deleted since
			}
			if !yield(status, err) || err != nil {
				return
			}
		}
	}
}

func (h *handle) status(ctx context.Context) (Status, error) {
	switch complete, err := h.look(ctx); {
	case err != nil:
		return Status{}, err
	case !complete:
		return Status{}, fault.New(fault.Unavailable, "the members of group %q keep changing", h.name)
	case h.stored == nil:
		return Status{}, notFound(h.name)
	}
	lag := func(offset uint64) uint64 { return h.view.Next - min(max(offset, h.view.Start), h.view.Next) }
	offsets := h.stored.positions(func(id string) member { return h.seen[id] })
	status := Status{Name: h.name, Types: h.stored.Types, Offsets: offsets, Lag: lag(slices.Min(offsets))}
	for _, held := range h.stored.Seats {
		m := h.seen[held.ID]
		described := MemberStatus{ID: held.ID, Partitions: held.Partitions, LeaseEnds: time.UnixMilli(m.Until), InFlight: m.Batch != 0}
		for _, p := range held.Partitions {
			described.Lag = max(described.Lag, lag(offsets[p]))
		}
		if h.log.Now().Before(described.LeaseEnds) {
			status.Members = append(status.Members, described)
		}
	}
	return status, nil
}
