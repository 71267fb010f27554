package journal

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxImageTries bounds the readings of a journal that keeps being pruned under them.
	maxImageTries = 50
	// A copy gets a new checkpoint after maxCopySteps changes, or in place of one that is larger than a part.
	maxCopySteps = 32
)

// AwaitShipped returns once the bucket has all that Redis has now. Frontends see to that within a second.
func (a *Auditor) AwaitShipped(ctx context.Context, name string) error {
	if a.j.redis == nil {
		return nil
	}
	n, deadline := a.namespace(name), time.Now().Add(a.j.Timeout)
	first, err := n.standing(ctx)
	for now := first; err == nil && now.Shipped < first.Commit && now.History != 0; now, err = n.standing(ctx) {
		if time.Now().After(deadline) {
			return errors.New("its Redis has commits that no frontend has put in the journal; start a frontend")
		} else if err := pause(ctx, joinPause); err != nil {
			return err
		}
	}
	return err
}

// Image returns a namespace as the bucket has it, while frontends may go on. It is no older than the call.
// It fails with segment.ErrDamaged if Redis or the segments show that the journal has lost something.
func (a *Auditor) Image(ctx context.Context, name string) (*index.Image, error) {
	m, _, err := a.namespace(name).image(ctx)
	if errors.Is(err, errMismatch) {
		err = fmt.Errorf("%w: %w", segment.ErrDamaged, err)
	}
	return m, err
}

func (n *namespace) image(ctx context.Context) (m *index.Image, l *lineage, err error) {
	// Pruning makes flaws that are gone at the next look.
	for tries, last := 1, ""; ; tries, last = tries+1, err.Error() {
		if m, l, err = n.readImage(ctx); !isFlaw(err) || err.Error() == last || tries == maxImageTries {
			return m, l, err
		}
	}
}

func (n *namespace) readImage(ctx context.Context) (_ *index.Image, l *lineage, err error) {
	var had index.Standing
	if n.redis != nil {
		if had, err = n.standing(ctx); err != nil {
			return nil, nil, err
		}
	}
	if l, err = n.trace(ctx, had); err != nil {
		return nil, nil, err
	}
	if l.require(n.name, had.History, had.Shipped); l.head() == 0 {
		if err := n.checkUnused(ctx, l); err != nil {
			return nil, l, err
		}
	}
	m := index.NewImage()
	for change, err := range n.replay(ctx, l) {
		if err == nil {
			err = m.Apply(change)
		}
		if err != nil {
			return nil, l, err
		}
	}
	return m, l, nil
}

// Copy is the journal of a backup. It has the form of any other, so a frontend with an empty Redis can serve it.
// Each namespace changes by one last object, so a backup that is cut short leaves it as it was.
type Copy struct {
	j        *Journal
	finished bool
}

// copyOf is what the object backupName holds.
type copyOf struct {
	Source string `json:"source"`
}

// OpenCopy takes a store that is empty, or holds an earlier backup of the same deployment that has never been served.
func (a *Auditor) OpenCopy(ctx context.Context, store segment.Store) (*Copy, error) {
	c := &Copy{j: &Journal{Options: a.j.Options, store: store}}
	if _, err := get(ctx, c.j, holderName, fromJSON[holder]); err == nil {
		return nil, errors.New("a deployment has been started on it, and would be overwritten; choose an empty place")
	} else if !errors.Is(err, segment.ErrMissing) {
		return nil, err
	}
	earlier, err := get(ctx, c.j, backupName, fromJSON[copyOf])
	switch {
	case err == nil && earlier.Source != a.j.deployment:
		return nil, fmt.Errorf("it holds a backup of the deployment %s, and this one is %s; choose an empty place", earlier.Source, a.j.deployment)
	case err == nil:
		_, c.finished, err = c.j.readDeployment(ctx)
		if isFlaw(err) {
			err = nil
		}
		return c, err
	case !errors.Is(err, segment.ErrMissing):
		return nil, err
	}
	for object, err := range segment.ListWithin(ctx, store, "", c.j.Timeout) {
		if err != nil {
			return nil, err
		} else if object.Name != segment.ProbeObject {
			return nil, fmt.Errorf("it is not empty, and holds no backup: it has %s", object.Name)
		}
	}
	return c, c.j.putJSON(ctx, backupName, copyOf{a.j.deployment})
}

// Image is what the copy has of a namespace, or nothing if that is damaged.
func (c *Copy) Image(ctx context.Context, name string) (*index.Image, error) {
	m, _, err := (&namespace{Journal: c.j, name: name}).image(ctx)
	if isFlaw(err) {
		return index.NewImage(), nil
	}
	return m, err
}

// Store makes m the state of a namespace. All the segments that it names must be there.
// If check is set, it may refuse to let m replace a state that can be read.
func (c *Copy) Store(ctx context.Context, name string, m *index.Image, check func(older, m *index.Image) error) error {
	n := &namespace{Journal: c.j, name: name}
	older, l, err := n.image(ctx)
	if l == nil || err != nil && !isFlaw(err) {
		return err
	}
	if err == nil && check != nil {
		if err := check(older, m); err != nil {
			return err
		}
	}
	if err == nil && l.head() != 0 && len(l.blemishes) == 0 {
		change, size := index.Change{Commit: l.last + 1, Lamport: m.Lamport}, 0
		for w := range m.Writes(older) {
			if change.Writes, size = append(change.Writes, w), size+len(w.Key)+len(w.Value); size > partSize {
				break
			}
		}
		if size == 0 && m.Lamport == older.Lamport {
			return nil
		} else if size <= partSize && len(l.steps) < maxCopySteps {
			return n.put(ctx, rangeName(l.head(), change.Commit, change.Commit).in(name), joinChanges([][]byte{change.Encode()}))
		}
	}
	return n.startOver(ctx, l, m)
}

// startOver gives a copy a new history that begins with a checkpoint, and deletes all of the earlier ones.
func (n *namespace) startOver(ctx context.Context, l *lineage, m *index.Image) error {
	s := start{History: l.head() + 1, Base: l.last + 1, First: l.last + 2, Dumped: true, Version: Version}
	var replaced []string
	for _, mark := range l.marks {
		s.History, replaced = max(s.History, mark.name.history+1), append(replaced, mark.Name)
	}
	for _, c := range l.checkpoints {
		replaced = append(replaced, c.Name)
	}
	for _, e := range l.entries {
		replaced = append(replaced, e.Name)
	}
	// The fence keeps the number from being used again if this is cut short.
	if err := n.putJSON(ctx, fenceName(n.name, s.History), struct{}{}); err != nil {
		return err
	}
	if err := n.putCheckpoint(ctx, s.History, s.Base, m.Lamport, m.Pages()); err != nil {
		return err
	}
	if err := n.putStart(ctx, s); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, n.Timeout)
	defer cancel()
	return n.store.Delete(ctx, replaced...)
}

// Finish makes a first backup one that can be served. It gets an id of its own, so that the Redis of its source is refused with it.
func (c *Copy) Finish(ctx context.Context) error {
	if c.finished {
		return nil
	}
	return c.j.putJSON(ctx, deploymentName, deployment{rand.Text(), Version})
}
