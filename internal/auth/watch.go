package auth

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxRechecks is how many watched keys are read at once. They share round trips.
const maxRechecks = 1024

// watchedKey is a key with live reads open.
type watchedKey struct {
	*Key
	ends map[*func(error)]struct{}
}

// Watch calls end, which must not block, if before stop is called the key is revoked, expires,
// or cannot be confirmed.
func (g *Gate) Watch(key *Key, end func(error)) (stop func()) {
	if key == nil || key.ID == "" {
		return func() {}
	}
	sum := hash(key.Hash)
	g.mu.Lock()
	defer g.mu.Unlock()
	w := g.watched[sum]
	if w == nil {
		w = &watchedKey{key, map[*func(error)]struct{}{}}
		g.watched[sum] = w
	}
	w.ends[&end] = struct{}{}
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if delete(w.ends, &end); len(w.ends) == 0 && g.watched[sum] == w {
			delete(g.watched, sum)
		}
	}
}

// Run keeps the policy fresh while it is in use, and checks the watched keys, until ctx ends.
func (g *Gate) Run(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			g.poll(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (g *Gate) poll(ctx context.Context) {
	if !g.inUse.Swap(false) && len(g.watchedKeys()) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, trustFor)
	defer cancel()
	_, failure := g.policySince(ctx, time.Now())
	var rechecks errgroup.Group
	rechecks.SetLimit(maxRechecks)
	for _, w := range g.watchedKeys() {
		rechecks.Go(func() error {
			err := failure
			if err == nil {
				_, err = g.find(ctx, hash(w.Hash), func() (string, error) { return w.ID, nil })
			}
			if err != nil {
				g.endReads(w, unconfirmed(err))
			}
			return nil
		})
	}
	_ = rechecks.Wait() // none fails
}

func (g *Gate) watchedKeys() []*watchedKey {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Values(g.watched))
}

func (g *Gate) endReads(w *watchedKey, cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for end := range w.ends {
		(*end)(cause)
	}
	clear(w.ends)
}
