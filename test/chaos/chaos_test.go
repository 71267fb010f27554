// Package chaos runs all five APIs in three namespaces on three frontends through a seeded series of faults, and checks
// what the clients were told against what the bucket holds afterwards.
// Its clients know the server only by HTTP, and its faults only by the names of its keys and objects.
package chaos

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/millrace-streams/millrace/test/testenv"
)

var (
	seeds     = flag.Uint64("seeds", 1, "how many seeds to run")
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	duration  = flag.Duration("duration", 0, "how long a seed goes on with faults, if each has struck before then")
	only      = flag.String("faults", "", "the names of the faults to deal, separated by commas (default all)")
	stores    = flag.String("store", "both", "whether the store has conditional writes: conditional, unconditional, or both, by turns")
	patience  = flag.Duration("patience", testenv.Patience, "how long the service may take to do what it must, before it counts as stuck")
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestChaos(t *testing.T) {
	program, totals := testenv.Build(t, "./cmd/millrace"), new(tally)
	t.Cleanup(func() { t.Log(totals) })
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			r := startRun(t, program, seed)
			defer func() {
				t.Logf("from %s: %s", r.start.Format("15:04:05.000"), strings.Join(r.timeline, ", "))
				if !t.Failed() {
					totals.add("seeds passed", 1)
				}
			}()
			totals.add("seeds run", 1)
			violations := r.play(*duration)
			assert.Empty(t, r.count(), "too little happened for the run to prove anything")
			for name, n := range r.counts.all() {
				totals.add(name, n)
			}
			totals.add("violations", len(violations))
			if len(violations) > 0 {
				t.Error(describe(violations))
			}
		})
	}
}

// describe gives the first few of each kind, since one loss brings many more with it.
func describe(violations []violation) string {
	text, shown := fmt.Sprint(kindsOf(violations)), map[string]int{}
	for _, v := range violations {
		if shown[v.kind]++; shown[v.kind] <= 3 {
			text += "\n" + v.kind + ": " + v.detail
		}
	}
	return text
}
