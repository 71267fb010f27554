package namespace

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// maxAttempts bounds how often a creation starts over because the entry changed under it.
const maxAttempts = 5

// ErrMovedOn refuses a step that was meant for an earlier phase of a namespace.
var ErrMovedOn = errors.New("the namespace has changed phase")

// Registry is one frontend's access to namespaces.
type Registry struct {
	state      *state.Store
	onDeleting func(Namespace)
}

// NewRegistry returns a Registry that calls onDeleting, which must not block, whenever it reads
// a namespace that is Deleting. So a deletion goes on even if the frontend that began it has died.
func NewRegistry(st *state.Store, onDeleting func(Namespace)) *Registry {
	return &Registry{state: st, onDeleting: onDeleting}
}

// SeenLive reports whether the namespace was Live when this frontend last saw it.
func (r *Registry) SeenLive(name string) bool {
	n, err := decode(name, r.state.Known(name, state.NamespaceKey))
	return err == nil && n.Phase == Live
}

// Get returns a namespace as it is now, in whatever phase.
func (r *Registry) Get(ctx context.Context, name string) (n Namespace, err error) {
	if name == Default {
		n, _, err = r.Create(ctx, name, Config{}, nil)
		return n, err
	}
	return r.read(ctx, name)
}

func (r *Registry) read(ctx context.Context, name string) (Namespace, error) {
	entry, err := r.state.Fresh(ctx, name, state.NamespaceKey)
	if err != nil {
		return Namespace{}, err
	}
	n, err := decode(name, entry)
	if n.Phase == Deleting {
		r.onDeleting(n)
	}
	return n, err
}

// Create makes a namespace Live, or returns the one that is so already.
func (r *Registry) Create(ctx context.Context, name string, config Config, token []byte) (n Namespace, isNew bool, err error) {
	for range maxAttempts {
		seen, err := r.read(ctx, name)
		if err != nil {
			return seen, false, err
		}
		if seen.Phase != Absent {
			return seen, false, seen.Usable()
		}
		n = Namespace{Name: name, Phase: Live, Turn: mathrand.Uint64(), Created: r.state.Clock.Read().Now, Config: config, Token: token, ReleasesFrom: seen.ReleasesFrom}
		if err := r.register(name); err != nil {
			return n, false, err
		}
		if err := r.advance(seen, n); !errors.Is(err, ErrMovedOn) {
			return n, err == nil, err
		}
	}
	return n, false, fault.New(fault.Unavailable, "namespace %q keeps being created and deleted", name)
}

// register always writes a new stamp, which stops a Forget that is under way.
func (r *Registry) register(name string) error {
	stamp := []byte(rand.Text())
	return r.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
		if tx.Put(state.RegisterKey(name), stamp); name != Default {
			tx.Grow()
		}
		return nil
	})
}

// Still refuses with ErrMovedOn unless the namespace in which a rule runs is in the same turn as n.
func (n Namespace) Still(tx *state.Tx) error {
	current, err := In(tx, n.Name)
	if err == nil && current.Turn != n.Turn {
		return ErrMovedOn
	}
	return err
}

func (r *Registry) advance(from, to Namespace) error {
	return r.state.Update(from.Name, func(tx *state.Tx) error {
		current, err := In(tx, from.Name)
		if err != nil || current.Turn != from.Turn {
			return cmp.Or(err, ErrMovedOn)
		}
		to.ReleasesFrom = current.ReleasesFrom
		return to.put(tx)
	})
}

// SetReleasesFrom changes that field of a namespace, if it is still as it was seen.
func (r *Registry) SetReleasesFrom(seen Namespace, from int64) error {
	return r.state.Update(seen.Name, func(tx *state.Tx) error {
		n, err := In(tx, seen.Name)
		if err != nil || n.ReleasesFrom != seen.ReleasesFrom {
			return err
		}
		n.ReleasesFrom = from
		return n.put(tx)
	})
}

// Reconfigure runs change, which may run many times, on a copy of a Live namespace's Config.
// It must replace pointers, and not write through them.
func (r *Registry) Reconfigure(ctx context.Context, name string, change func(*Config)) (n Namespace, err error) {
	if _, err := r.Get(ctx, name); err != nil { // the default one may have no entry yet
		return n, err
	}
	err = r.state.Update(name, func(tx *state.Tx) (err error) {
		if n, err = In(tx, name); err != nil {
			return err
		}
		if err := n.Usable(); err != nil {
			return err
		}
		change(&n.Config)
		return n.put(tx)
	})
	return n, err
}

// BeginDeletion makes a namespace Deleting, if it is not so already. No stream is created after it.
func (r *Registry) BeginDeletion(name string) (n Namespace, err error) {
	if name == Default {
		return n, fault.New(fault.Invalid, "the default namespace %q cannot be deleted; delete its streams", name)
	}
	turn, now := mathrand.Uint64(), r.state.Clock.Read().Now
	err = r.state.Update(name, func(tx *state.Tx) (err error) {
		switch n, err = In(tx, name); {
		case err != nil, n.Phase == Deleting:
			return err
		case n.Phase == Absent:
			return n.Usable()
		}
		n.Phase, n.Turn, n.Deleted = Deleting, turn, now
		return n.put(tx)
	})
	return n, err
}

// Free gives up the name of a namespace that has no streams. It stays in the register.
func (r *Registry) Free(n Namespace) error {
	return r.advance(n, Namespace{Turn: mathrand.Uint64()})
}
