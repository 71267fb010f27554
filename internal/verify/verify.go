// Package verify checks that every retained record can be read, and that the bucket could rebuild the index.
//
// It writes nothing and takes no lease, so frontends may compact, trim and sweep meanwhile. It starts
// from what the index names, and never lists segments.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

const (
	concurrentStreams = 16
	valueCacheSize    = 1 << 20
)

var errRecovered = errors.New("it was recovered during the check; run that again")

// Verifier checks one deployment, once.
type Verifier struct {
	Index index.Index
	// Store is the only way to segments.
	Store segment.Store
	// Journal is nil where the index is a file.
	Journal *journal.Auditor
	// Timeout bounds one step against the index or the store.
	Timeout time.Duration
	// Found gets each damage as it is confirmed, one at a time. An error ends the check.
	Found func(Damage) error

	state  *state.Store
	mu     sync.Mutex
	totals Totals
}

// Totals may be called during Run.
func (v *Verifier) Totals() Totals {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.totals
}

func (v *Verifier) count(add func(*Totals)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	add(&v.totals)
}

// Run returns an error if something could not be checked. Damage is no error.
func (v *Verifier) Run(ctx context.Context) error {
	v.state = state.New(v.Index, valueCacheSize, v.Timeout)
	// The register is in the system's namespace, so nothing can be relied on without that.
	system := &check{Verifier: v, name: state.SystemNamespace}
	if err := system.run(ctx); err != nil {
		return err
	}
	// A namespace that awaits recovery does not keep the others from being checked.
	var skipped error
	visit := func(name string) error {
		v.count(func(t *Totals) { t.Namespaces++ })
		err := (&check{Verifier: v, name: name}).run(ctx)
		if errors.Is(err, journal.ErrBehind) || errors.Is(err, errRecovered) {
			skipped, err = cmp.Or(skipped, err), nil
		}
		return err
	}
	if err := visit(namespace.Default); err != nil {
		return err
	}
	for entry, err := range v.state.Scan(ctx, state.SystemNamespace, state.RegisterPrefix, "", "") {
		if err == nil && entry.Name != namespace.Default {
			err = visit(entry.Name)
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(skipped, system.steady(ctx))
}

// check is that of one namespace.
type check struct {
	*Verifier
	name     string
	history  uint64
	segments *segments
}

func (c *check) run(ctx context.Context) error {
	err := c.checkJournal(ctx)
	if err == nil {
		err = c.checkStreams(ctx)
	}
	if errors.Is(err, index.ErrDamaged) {
		err = c.report(ctx, Damage{Problem: err.Error()})
	}
	if err == nil {
		err = c.steady(ctx)
	}
	if err != nil {
		return fmt.Errorf("namespace %s: %w", c.name, err)
	}
	return nil
}

func (c *check) checkJournal(ctx context.Context) error {
	if c.Journal == nil {
		return nil
	}
	audit, err := c.Journal.Audit(ctx, c.name)
	c.history = audit.History
	c.count(func(t *Totals) { t.JournalObjects += audit.Objects })
	for _, flaw := range audit.Flaws {
		if err := c.report(ctx, Damage{Object: flaw.Object, Problem: flaw.Problem}); err != nil {
			return err
		}
	}
	return err
}

func (c *check) checkStreams(ctx context.Context) error {
	c.segments = newSegments(c)
	walks, walking := errgroup.WithContext(ctx)
	walks.SetLimit(concurrentStreams)
	for entry, err := range c.state.Scan(walking, c.name, state.StreamPrefix, "", "") {
		if err != nil {
			return cmp.Or(walks.Wait(), err)
		}
		walks.Go(func() error { return c.checkStream(walking, entry) })
	}
	if err := walks.Wait(); err != nil {
		return err
	}
	return c.segments.reportUnclaimed(ctx)
}

// steady fails if a recovery has come between, during which Redis shows a part of the namespace.
func (c *check) steady(ctx context.Context) error {
	if c.history == 0 {
		return nil // there is no journal, or the namespace was only being created
	}
	history, err := c.Journal.History(ctx, c.name)
	if err == nil && history != c.history {
		return errRecovered
	}
	return err
}

func (c *check) report(ctx context.Context, d Damage) error {
	if err := c.steady(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.totals.Damage++
	d.Namespace = c.name
	return c.Found(d)
}
