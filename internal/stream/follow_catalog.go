package stream

import (
	"context"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// pausePerStream spaces out the refreshes of a large catalog, which every commit of its namespace asks for.
	pausePerStream = 25 * time.Microsecond
	// catalogExtents is shared out among the streams of a large catalog, in place of keptExtents for each.
	catalogExtents = 4096
)

// CatalogFollower waits for a catalog to change. It must be closed.
type CatalogFollower struct {
	catalog *Catalog
	tail    *cache.Tail[tailState]
	leave   func()
}

// Follow joins the catalog's followers, who share one wait and one refresh.
func (c *Catalog) Follow() *CatalogFollower {
	origin := &Catalog{namespace: c.namespace, log: c.log}
	var began time.Time // refreshes run one at a time
	tail, leave := c.log.tails.Join(c.namespace, cache.AnyLog, func(previous tailState) (cache.Update[tailState], error) {
		before := origin
		if previous.catalog != nil {
			before = previous.catalog
		}
		time.Sleep(time.Until(began.Add(time.Duration(len(before.Views)) * pausePerStream)))
		began = time.Now()
		now, err := before.refresh(context.Background())
		if fault.Is(err, fault.Unavailable) {
			return cache.Update[tailState]{}, err
		}
		return cache.Update[tailState]{Value: tailState{catalog: now, err: err}}, nil
	})
	return &CatalogFollower{catalog: c, tail: tail, leave: leave}
}

// Close leaves.
func (f *CatalogFollower) Close() { f.leave() }

// Wait returns a catalog that is later than the last.
func (f *CatalogFollower) Wait(ctx context.Context) (*Catalog, error) {
	for ctx.Err() == nil {
		latest, changed := f.tail.Latest()
		if latest.err != nil {
			return nil, latest.err
		}
		if latest.catalog != nil && f.catalog.before(latest.catalog.moment) {
			f.catalog = latest.catalog
			return f.catalog, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return nil, context.Cause(ctx)
}

// refresh returns c itself if no queryable stream has changed. Otherwise it also fetches the new
// extents, so that followers who keep up need not read the index.
func (c *Catalog) refresh(ctx context.Context) (*Catalog, error) {
	now, err := c.next(ctx)
	if err != nil {
		return nil, err
	} else if c.commit > 0 && slices.Equal(c.Views, now.Views) {
		return c, nil
	}
	var (
		q     index.Query
		grown []*View
		kept  = min(keptExtents, 1+catalogExtents/(1+len(now.Views)))
	)
	for _, v := range now.Views {
		before := c.Find(v.Number)
		if before == v || before == nil && c.commit == 0 || now.history != c.history {
			continue
		}
		from := v.Start
		if before != nil {
			from, v.extents = before.Next, before.extents[max(0, len(before.extents)-kept):]
		}
		if from < v.Next {
			grown = append(grown, v)
			q.Extents = append(q.Extents, index.ExtentRange{Log: v.Number, Seq: from, Limit: int(min(v.Next-from, uint64(kept)))})
		}
	}
	if len(grown) == 0 {
		return now, nil
	}
	snapshot, err := c.log.state.Peek(ctx, c.namespace, q)
	if err != nil {
		return nil, err
	}
	if snapshot.History != now.history {
		return now, nil
	}
	for i, v := range grown {
		// Those past the view's tail would be fetched again next time.
		v.extents = slices.Concat(v.extents, slices.DeleteFunc(snapshot.Extents[i], func(e index.Extent) bool { return e.First >= v.Next }))
	}
	return now, nil
}
