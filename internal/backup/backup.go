// Package backup copies a cluster's bucket while its frontends go on, and takes no lease.
//
// For each namespace it reads the state from the journal, copies the segments that this names, and then stores
// the state in the copy. If upkeep has deleted one of those segments meanwhile, a later state no longer
// names it, so it starts again with that one, and keeps what it has copied.
package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// maxRounds bounds how often a namespace starts again because upkeep was faster.
const maxRounds = 100

// Backup is one run.
type Backup struct {
	Source   *journal.Auditor
	From, To segment.Store
	// Timeout bounds one step against a store.
	Timeout time.Duration
	// Problem gets each thing that could not be copied, one at a time. The rest goes on.
	Problem func(error)

	copy   *journal.Copy
	mu     sync.Mutex
	totals Totals
}

// Totals count what a run has done.
type Totals struct {
	Namespaces, Copied, Present, Deleted, Problems int
	Bytes                                          uint64
}

func (t Totals) String() string {
	return fmt.Sprintf("%d namespaces; %d segments copied (%s), %d there already, %d no longer needed; %d problems",
		t.Namespaces, t.Copied, humanize.IBytes(t.Bytes), t.Present, t.Deleted, t.Problems)
}

// Run returns an error if the backup could not go on.
func (b *Backup) Run(ctx context.Context) (_ Totals, err error) {
	if b.copy, err = b.Source.OpenCopy(ctx, b.To); err != nil {
		return b.totals, fmt.Errorf("the destination: %w", err)
	}
	// A name is registered before its namespace holds anything, so this has all that was acknowledged until now.
	system, err := b.Source.Image(ctx, state.SystemNamespace)
	if err != nil {
		return b.totals, fmt.Errorf("namespace %s: %w", state.SystemNamespace, err)
	}
	earlier, err := b.copy.Image(ctx, state.SystemNamespace)
	if err != nil {
		return b.totals, err
	}
	if len(system.Values) == 0 && len(earlier.Values) > 0 {
		return b.totals, fmt.Errorf("namespace %s: %w", state.SystemNamespace, errSourceHasLess)
	}
	// One that has been deleted since the last run must be emptied in the copy too.
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(registered(system), registered(earlier)...)))) {
		b.totals.Namespaces++
		err := b.copyNamespace(ctx, name)
		if isDamage(err) {
			b.report(fmt.Errorf("namespace %s stays as it was in the backup: %w", name, err))
		} else if err != nil {
			return b.totals, fmt.Errorf("namespace %s: %w", name, err)
		}
	}
	if err := b.copy.Store(ctx, state.SystemNamespace, system, nil); err != nil {
		return b.totals, err
	}
	return b.totals, b.copy.Finish(ctx)
}

func registered(system *index.Image) (names []string) {
	for key := range system.Values {
		if name, ok := strings.CutPrefix(key, state.RegisterPrefix); ok {
			names = append(names, name)
		}
	}
	return names
}

func isDamage(err error) bool {
	return errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrMissing) || errors.Is(err, segment.ErrNewerFormat)
}

func (b *Backup) report(problem error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.totals.Problems++
	b.Problem(problem)
}

func (b *Backup) copyNamespace(ctx context.Context, name string) error {
	if err := b.Source.AwaitShipped(ctx, name); err != nil {
		return err
	}
	present, err := segment.ListIDs(ctx, b.To, name, b.Timeout)
	if err != nil {
		return err
	}
	damaged, err := b.listDamaged(ctx, name)
	if err != nil {
		return err
	}
	c := &copying{Backup: b, name: name, present: present, damaged: damaged, tried: map[segment.ID]bool{}}
	before := len(present)
	var missing map[segment.ID]bool
	for range maxRounds {
		m, err := b.Source.Image(ctx, name)
		if err != nil {
			return err
		}
		needed, err := b.needed(ctx, name, m)
		if err != nil {
			return err
		}
		earlier := missing
		if missing, err = c.copySegments(ctx, needed); err != nil {
			return err
		}
		// One that is still named after it was found missing is lost, since a swept one is never named again.
		if slices.ContainsFunc(slices.Collect(maps.Keys(missing)), func(id segment.ID) bool { return !earlier[id] }) {
			continue
		}
		for id := range missing {
			b.report(fmt.Errorf("object %s: %w", id.Object(name), segment.ErrMissing))
		}
		if err := b.copy.Store(ctx, name, m, c.checkNoWorse); err != nil {
			return err
		}
		b.totals.Present += before
		return c.deleteOthers(ctx, needed)
	}
	return errors.New("upkeep deletes its segments faster than they can be copied; raise --sweep-grace")
}

// needed has the segments that the copy should hold. Those that are true must exist.
func (b *Backup) needed(ctx context.Context, name string, m *index.Image) (map[segment.ID]bool, error) {
	needed, salvaging := map[segment.ID]bool{}, false
	for key, value := range m.Values {
		var loss journal.Loss
		if strings.HasPrefix(key, state.KeptPrefix) {
			needed[state.ParseSegmentKey(key)] = false
		} else if strings.HasPrefix(key, state.LostPrefix) && json.Unmarshal(value, &loss) == nil {
			salvaging = salvaging || loss.Unplaced == nil
		}
	}
	if salvaging { // which looks at segments that nothing names
		all, err := segment.ListIDs(ctx, b.From, name, b.Timeout)
		if err != nil {
			return nil, err
		}
		for id := range all {
			needed[id] = false
		}
	}
	for _, extents := range m.Extents {
		for i := range extents {
			if l, err := segment.DecodeLocator(extents[i].Locator); err == nil && !l.Segment.Inline() {
				needed[l.Segment] = true
			}
		}
	}
	return needed, nil
}
