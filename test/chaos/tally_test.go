package chaos

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// tally counts what happened, by name.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
	// total, if there is one, counts the same too.
	total *tally
}

func (t *tally) add(name string, n int) {
	if t.total != nil {
		t.total.add(name, n)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[name] += n
}

func (t *tally) of(name string) int { return t.all()[name] }

func (t *tally) all() map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}

func (t *tally) String() string {
	var table strings.Builder
	counts := t.all()
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&table, "\n%9d  %s", counts[name], name)
	}
	return table.String()
}

func kindsOf(violations []violation) map[string]int {
	kinds := map[string]int{}
	for _, v := range violations {
		kinds[v.kind]++
	}
	return kinds
}
