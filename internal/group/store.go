package group

import (
	"context"
	"errors"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxLooks bounds the attempts to read a group together with all its members.
const maxLooks = 4

// Groups is one frontend's access to all consumer groups.
type Groups struct {
	state *state.Store
	log   *stream.Log
	lease time.Duration
}

// New returns Groups whose members lose their partitions when they are silent for lease.
func New(st *state.Store, log *stream.Log, lease time.Duration) *Groups {
	return &Groups{st, log, lease}
}

// handle is one group of a stream, for one request.
type handle struct {
	*Groups
	view  *stream.View
	name  string
	shape shape
	// stored and seen are from the last look.
	stored *roster
	seen   map[string]member
}

func (g *Groups) open(ctx context.Context, v *stream.View, name string) (*handle, error) {
	h := &handle{Groups: g, name: name}
	return h, h.setView(ctx, v)
}

func (h *handle) setView(ctx context.Context, v *stream.View) (err error) {
	h.view, h.shape.tail, h.shape.partitions = v, v.Next, v.PartitionCount()
	if len(h.shape.growths) != len(v.Outgrown) {
		h.shape.growths, err = v.Growths(ctx)
	}
	return err
}

func (h *handle) key() string { return state.GroupKey(h.view.Number, h.name) }

func (h *handle) memberKey(id string) string { return state.MemberKey(h.view.Number, h.name, id) }

// look reads the group and its members at one moment, in one round trip if it guesses right who they
// are. If they keep changing, it reports that seen lacks some.
func (h *handle) look(ctx context.Context) (complete bool, err error) {
	namespace := h.view.Namespace
	if h.stored == nil {
		h.stored, _ = state.Decode[roster](h.state.Known(namespace, h.key())) // only a guess
	}
	for range maxLooks {
		keys, guess := []string{h.key()}, h.stored.seats()
		for _, held := range guess {
			keys = append(keys, h.memberKey(held.ID))
		}
		snapshot, err := h.state.Read(ctx, namespace, index.Query{Keys: keys})
		if err != nil {
			return false, err
		}
		if h.stored, err = state.Decode[roster](h.state.Learn(namespace, keys[0], snapshot.Values[0])); err != nil {
			return false, err
		}
		h.seen = make(map[string]member, len(guess))
		for i, held := range guess {
			if h.seen[held.ID], err = decodeMember(h.state.Learn(namespace, keys[i+1], snapshot.Values[i+1])); err != nil {
				return false, err
			}
		}
		if h.sawAll() {
			return true, nil
		}
	}
	return false, nil
}

func (h *handle) sawAll() bool {
	for _, held := range h.stored.seats() {
		if _, ok := h.seen[held.ID]; !ok {
			return false
		}
	}
	return true
}

func (r *roster) seats() []seat {
	if r == nil {
		return nil
	}
	return r.Seats
}

func decodeMember(v *state.Value) (member, error) {
	m, err := state.Decode[member](v)
	if m == nil {
		return member{}, err
	}
	return *m, nil
}

func (h *handle) newStep(r *roster, load func(id string) member) *step {
	return &step{shape: h.shape, now: h.state.Clock.Read().Now, lease: h.lease, roster: r.clone(), seen: h.seen, load: load}
}

// run tries a rule on a fresh look, and goes on to a commit only if it has something to write.
func (h *handle) run(ctx context.Context, rule func(*step) error) error {
	complete, err := h.look(ctx)
	if err != nil {
		return err
	}
	if complete {
		s := h.newStep(h.stored, func(id string) member { return h.seen[id] })
		if err := rule(s); err != nil || !s.writes() {
			return err
		}
	}
	return h.commit(rule)
}

func (h *handle) commit(rule func(*step) error) error {
	return h.log.Depend(h.view.Ref, func(tx *state.Tx, _ *stream.Stream) error {
		stored, err := state.Get[roster](tx, h.key())
		if err != nil {
			return err
		}
		var malformed error
		s := h.newStep(stored, func(id string) member {
			m, err := decodeMember(tx.Get(h.memberKey(id)))
			malformed = errors.Join(malformed, err)
			return m
		})
		if err := rule(s); malformed != nil {
			return malformed
		} else if err != nil {
			return err
		}
		return h.write(tx, s, stored != nil)
	})
}

func (h *handle) write(tx *state.Tx, s *step, existed bool) error {
	for id, d := range s.members {
		switch d.after {
		case d.before:
		case member{}:
			tx.Delete(h.memberKey(id))
		default:
			if err := state.Put(tx, h.memberKey(id), d.after); err != nil {
				return err
			}
		}
	}
	if s.moved || s.wake {
		tx.Do(index.Wake(h.view.Number))
	}
	switch {
	case !s.moved:
		return nil
	case s.roster == nil:
		tx.Delete(h.key())
		return h.count(tx, -1)
	case !existed:
		tx.Grow()
		if err := h.count(tx, 1); err != nil {
			return err
		}
	}
	return state.Put(tx, h.key(), s.roster)
}

func (h *handle) count(tx *state.Tx, change int) error {
	key := state.GroupCountKey(h.view.Number)
	had, err := state.Get[int](tx, key)
	if err != nil {
		return err
	}
	if had == nil {
		had = new(0)
	}
	if change > 0 && *had >= MaxGroups {
		return fault.Wrap(fault.Conflict, ErrFull, "the stream has %d consumer groups, which is the limit; delete one", MaxGroups)
	}
	return state.Put(tx, key, *had+change)
}
