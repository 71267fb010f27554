package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/segment"
)

const (
	concurrentCopies = 8
	// A segment may be as large as the largest body, so its copy gets copyFactor timeouts.
	copyFactor = 6
)

// copying is the segments of one namespace in the backup.
type copying struct {
	*Backup
	name    string
	present map[segment.ID]int64
	// Each run tries the damaged ones again, once, in case the source has been put right.
	damaged, tried map[segment.ID]bool
}

// damageDir has a mark for each segment that was copied though it is damaged.
func damageDir(namespace string) string { return namespace + "/damaged/segments/" }

func (b *Backup) listDamaged(ctx context.Context, name string) (map[segment.ID]bool, error) {
	damaged := map[segment.ID]bool{}
	for object, err := range segment.ListWithin(ctx, b.To, damageDir(name), b.Timeout) {
		if err != nil {
			return nil, err
		}
		if id, err := segment.ParseID(strings.TrimPrefix(object.Name, damageDir(name))); err == nil {
			damaged[id] = true
		}
	}
	return damaged, nil
}

// copySegments takes the oldest first, since upkeep deletes those first.
func (c *copying) copySegments(ctx context.Context, needed map[segment.ID]bool) (missing map[segment.ID]bool, err error) {
	ids := slices.DeleteFunc(slices.Collect(maps.Keys(needed)), func(id segment.ID) bool {
		_, there := c.present[id]
		return there && (!c.damaged[id] || c.tried[id])
	})
	slices.SortFunc(ids, func(a, b segment.ID) int { return a.Time().Compare(b.Time()) })
	missing, marked := map[segment.ID]bool{}, maps.Clone(c.damaged)
	copies, ctx := errgroup.WithContext(ctx)
	copies.SetLimit(concurrentCopies)
	for _, id := range ids {
		copies.Go(func() error {
			size, damaged, err := c.copySegment(ctx, id, marked[id])
			c.mu.Lock()
			defer c.mu.Unlock()
			switch {
			case err == nil:
				c.present[id], c.damaged[id], c.tried[id] = int64(size), damaged, true
				c.totals.Copied, c.totals.Bytes = c.totals.Copied+1, c.totals.Bytes+uint64(size)
			case !errors.Is(err, segment.ErrMissing):
				return fmt.Errorf("object %s: %w", id.Object(c.name), err)
			case needed[id]:
				missing[id] = true
			}
			return nil
		})
	}
	return missing, copies.Wait()
}

// copySegment also copies one that is damaged, since its other blocks may be the only copy.
func (c *copying) copySegment(ctx context.Context, id segment.ID, marked bool) (size int, damaged bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, copyFactor*c.Timeout)
	defer cancel()
	object, mark := id.Object(c.name), damageDir(c.name)+id.String()
	stored, err := c.From.Get(ctx, object, 0, segment.Whole)
	if err != nil {
		return 0, false, err
	}
	damage := segment.Check(id, stored)
	if damage != nil {
		c.report(fmt.Errorf("object %s is copied as it is: %w", object, damage))
		err = c.To.Put(ctx, mark, []byte(damage.Error()))
	}
	if err == nil {
		err = c.To.Put(ctx, object, stored)
	}
	if err == nil && marked && damage == nil {
		err = c.To.Delete(ctx, mark)
	}
	return len(stored), damage != nil, err
}

func (c *copying) deleteOthers(ctx context.Context, needed map[segment.ID]bool) error {
	var names []string
	for id := range c.present {
		if _, stays := needed[id]; stays {
			continue
		}
		if names, c.totals.Deleted = append(names, id.Object(c.name)), c.totals.Deleted+1; c.damaged[id] {
			names = append(names, damageDir(c.name)+id.String())
		}
	}
	return segment.DeleteWithin(ctx, c.To, names, copyFactor*c.Timeout)
}
