// Package repair returns a namespace to service when neither its index nor its journal is whole.
//
// It builds a new state from what is left, by three rules. No position is given out again: a stream whose
// tail is in doubt goes on beyond any that it may have had. No record is given a position by guesswork: one
// without a place is copied to lost+found. And no segment that holds such a record is ever deleted.
package repair

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/datadir"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/upkeep"
	"github.com/millrace-streams/millrace/segment"
)

// Repair is one run.
type Repair struct {
	Store segment.Store
	// Timeout bounds one step against the store.
	Timeout time.Duration
	Now     time.Time
	// Only, if set, is the one namespace to look at.
	Only string
	// DefaultStorageClass is the server's.
	DefaultStorageClass string
	// SkipLost has reads pass over lost records, where otherwise they stop with an error.
	SkipLost bool
	// Found gets the report of each namespace that needs a repair, after that is made if it is to be.
	Found func(*Report)

	names []string
	// inline is set if any stream's records may have travelled in their commits.
	inline bool
}

// Report says what is wrong with one namespace, and what a repair does about it.
type Report struct {
	Namespace string
	Lines     []string
}

func (r *Report) say(format string, args ...any) {
	r.Lines = append(r.Lines, fmt.Sprintf(format, args...))
}

// Cluster looks at each namespace through reader. With a writer it also repairs those that need it, while frontends may run.
func (r *Repair) Cluster(ctx context.Context, reader *journal.Auditor, writer func() (*journal.Journal, error)) (err error) {
	r.inline = true
	if r.names, err = reader.Namespaces(ctx); err != nil {
		return err
	}
	if r.Only != "" && !slices.Contains(r.names, r.Only) {
		return fmt.Errorf("the bucket has nothing of a namespace %q", r.Only)
	}
	var failures error
	for _, name := range r.names {
		if r.Only != "" && name != r.Only {
			continue
		}
		if err := r.inCluster(ctx, name, reader, writer); err != nil {
			failures = errors.Join(failures, fmt.Errorf("namespace %s: %w", name, err))
		}
	}
	return failures
}

func (r *Repair) inCluster(ctx context.Context, name string, reader *journal.Auditor, writer func() (*journal.Journal, error)) error {
	var report *Report
	plan := func(ctx context.Context, reader *journal.Auditor) (*index.Image, []string, error) {
		left := newRemains()
		unreadable, stuck, err := reader.Gather(ctx, name, left)
		if err != nil {
			return nil, nil, err
		}
		if report, err = r.mend(ctx, name, left); stuck != nil && left.holes == nil {
			report.say("%v; Redis has what the bucket lacks, so a repair loses nothing", stuck)
		}
		return left.image, unreadable, err
	}
	// The upkeep of a namespace that is being served can look like damage once, but not twice alike.
	for first := []string(nil); ; first = report.Lines {
		if _, _, err := plan(ctx, reader); err != nil || len(report.Lines) == 0 {
			return err
		} else if slices.Equal(first, report.Lines) || len(first) > 0 && first[0] == report.Lines[0] {
			break
		}
	}
	if writer != nil {
		j, err := writer()
		if err == nil {
			err = j.Replace(ctx, name, plan)
		}
		if err != nil {
			return err
		}
	}
	r.Found(report)
	return nil
}

// DataDir looks at the directory of a server that is stopped. With apply it also repairs that.
func (r *Repair) DataDir(ctx context.Context, path string, apply bool) error {
	salvage, err := datadir.Salvage(path)
	if err != nil {
		return err
	}
	r.names = slices.Sorted(maps.Keys(salvage.Images))
	var reports []*Report
	for _, name := range r.names {
		left := newRemains()
		if damage := salvage.Damage[name]; damage != nil {
			left.Partial(damage)
		}
		m := salvage.Images[name]
		if err := left.Change(index.Change{Lamport: m.Lamport, Writes: slices.Collect(m.Writes(index.NewImage()))}); err != nil {
			return err
		}
		if salvage.Behind != nil {
			left.Hole(salvage.Behind)
		}
		report, err := r.mend(ctx, name, left)
		if err != nil {
			return fmt.Errorf("namespace %s: %w", name, err)
		}
		if salvage.Images[name] = left.image; len(report.Lines) > 0 {
			reports = append(reports, report)
		}
	}
	if apply && len(reports) > 0 {
		if err := datadir.Replace(path, salvage.Images, r.Now); err != nil {
			return err
		}
	}
	for _, report := range reports {
		r.Found(report)
	}
	return nil
}

// mend changes left.image into the state to go on from.
func (r *Repair) mend(ctx context.Context, name string, left *remains) (report *Report, err error) {
	report = &Report{Namespace: name}
	for _, hole := range left.holes {
		report.say("lost: %s", hole)
	}
	if name == state.SystemNamespace {
		r.mendSystem(left, report)
		return report, nil
	}
	m := &mending{Repair: r, remains: left, Report: report}
	if m.uploads, err = r.findUploads(ctx, name, left); err != nil {
		return report, err
	}
	if err := m.mendStreams(); err != nil {
		return report, err
	}
	if left.holes != nil {
		report.say("whatever else the lost commits changed is undone: deletes, trims, settings, producers' sequence numbers, idempotency keys and groups' offsets")
	}
	if left.partial {
		report.say("a stream with no record left in a segment may be gone; if it is created again, its positions start at 0")
	}
	return report, errors.Join(m.keepUploads(), m.reviveNamespace(name))
}

func (r *Repair) mendSystem(left *remains, report *Report) {
	if left.holes == nil {
		return
	}
	for _, name := range r.names {
		if key := state.RegisterKey(name); name != state.SystemNamespace && left.image.Values[key] == nil {
			left.image.Values[key] = []byte(rand.Text())
		}
	}
	report.say("API keys and limits that the lost commits made are gone, and keys that they revoked work again: check them with millrace keys list")
}

func (m *mending) keepUploads() error {
	if len(m.kept) == 0 {
		return nil
	}
	for _, id := range m.kept {
		m.image.Values[state.KeptKey(id)] = []byte{1}
	}
	m.say("%d segments hold records that have no place, and will never be deleted, such as %s", len(m.kept), m.kept[0].Object(m.Namespace))
	for _, name := range slices.Sorted(maps.Keys(m.counts)) {
		m.say("stream %q: %d records without a place are copied to %s by upkeep", name, m.counts[name], upkeep.LostAndFound)
	}
	if len(m.unplaced) == 0 {
		return nil
	}
	loss, err := json.Marshal(journal.Loss{Unplaced: m.unplaced})
	m.image.Values[state.LostKey(uint64(m.Now.UnixMilli()))] = loss
	return err
}

// reviveNamespace keeps upkeep from forgetting a namespace whose creation was lost.
func (m *mending) reviveNamespace(name string) error {
	var entry namespace.Namespace
	if stored := m.image.Values[state.NamespaceKey]; stored != nil {
		if err := json.Unmarshal(stored, &entry); err != nil {
			return err
		}
	}
	if entry.Phase != namespace.Absent || m.holes == nil || len(m.entries) == 0 && len(m.kept) == 0 {
		return nil
	}
	stored, err := json.Marshal(namespace.New(name, m.Now.UnixMilli()))
	m.image.Values[state.NamespaceKey] = stored
	m.say("the namespace's own settings are lost, so it has the defaults")
	return err
}
