package stream

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
)

const (
	// drainStep is how many streams one step of a namespace's deletion removes.
	drainStep = 256
	// promptSteps are taken before DeleteNamespace returns.
	promptSteps = 5
	drainRetry  = time.Second
)

// Namespaces returns the registry in which the log enters a namespace before its first stream.
func (l *Log) Namespaces() *namespace.Registry { return l.namespaces }

// DeleteNamespace stops the creation of streams in a namespace, and removes those that it has.
// One of up to 1,024 streams is gone on return. The rest of a larger one goes in the background.
func (l *Log) DeleteNamespace(ctx context.Context, name string) error {
	n, err := l.namespaces.BeginDeletion(name)
	if err != nil {
		return err
	}
	done := false
	for step := 0; step < promptSteps && !done && err == nil; step++ {
		done, err = l.Drain(ctx, n)
	}
	if !done {
		l.drains.add(n)
	}
	return err
}

// Drain takes one bounded step in the deletion of a namespace that was seen to be Deleting, and frees
// its name once it has no streams. Any frontend may call it at any time, even while others do.
func (l *Log) Drain(ctx context.Context, n namespace.Namespace) (done bool, err error) {
	if n.Phase != namespace.Deleting {
		return true, nil
	}
	removals, err := l.nextRemovals(ctx, n)
	if err != nil {
		return false, err
	}
	if len(removals) == 0 {
		err = l.namespaces.Free(n)
	} else {
		l.state.Submit(n.Name, removals...)
	}
	for _, r := range removals {
		_, failure := r.Wait()
		err = cmp.Or(err, failure)
	}
	if errors.Is(err, namespace.ErrMovedOn) {
		return true, nil // another frontend has finished
	}
	return err == nil && len(removals) == 0, err
}

func (l *Log) nextRemovals(ctx context.Context, n namespace.Namespace) (removals []*state.Request, err error) {
	for entry, err := range l.state.Scan(ctx, n.Name, state.StreamPrefix, "", "") {
		if err != nil {
			return nil, err
		}
		// Learning it spares the rule a wrong guess.
		s, err := state.Decode[Stream](l.state.Learn(n.Name, state.StreamKey(entry.Name), entry.Value.Bytes()))
		if err != nil {
			return nil, err
		}
		if s.Deleted {
			continue // it goes with its last fork
		}
		if removals = append(removals, l.state.NewRequest(removal(n, entry.Name), nil)); len(removals) == drainStep {
			break
		}
	}
	return removals, nil
}

func removal(n namespace.Namespace, name string) state.Rule {
	return func(tx *state.Tx) error {
		if err := n.Still(tx); err != nil {
			return err
		}
		s, err := getStream(tx, name)
		if err != nil || s == nil {
			return err
		}
		return remove(tx, name, s)
	}
}

// drains are the deletions that this frontend knows to be unfinished.
type drains struct {
	mu      sync.Mutex
	pending map[string]namespace.Namespace
	added   chan struct{}
}

func newDrains() *drains {
	return &drains{pending: map[string]namespace.Namespace{}, added: make(chan struct{}, 1)}
}

func (d *drains) add(n namespace.Namespace) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending[n.Name] = n
	select {
	case d.added <- struct{}{}:
	default:
	}
}

func (d *drains) take() map[string]namespace.Namespace {
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := d.pending
	d.pending = map[string]namespace.Namespace{}
	return taken
}

// runDrains takes the deletions' steps in turn, so that a large one holds up no other.
// One that fails for good is dropped: repeating the request to delete tells why.
func (l *Log) runDrains(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-l.drains.added:
		case <-ctx.Done():
		}
		for _, n := range l.drains.take() {
			switch done, err := l.Drain(ctx, n); {
			case fault.Is(err, fault.Unavailable):
				time.AfterFunc(drainRetry, func() { l.drains.add(n) })
			case err == nil && !done:
				l.drains.add(n)
			}
		}
	}
}
