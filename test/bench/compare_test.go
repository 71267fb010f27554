package bench

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// outcome is one system's medians on one workload, or why it did not finish.
type outcome struct {
	Workload string  `json:"workload"`
	System   string  `json:"system"`
	Figures  figures `json:"figures,omitempty"`
	Failure  string  `json:"failure,omitempty"`
}

// BenchmarkCompare runs `millrace bench` against each system in turn, each time freshly started.
//
//	BENCH_PEERS       set to include the peers, as `make bench-peers` does
//	BENCH_ROUNDS      how many alternating runs the medians are of (default 1)
//	BENCH_REPLAY_GIB  the size of the cold replay (default 1)
//	BENCH_OUT         a directory that receives the medians as JSON, and a chart
func BenchmarkCompare(b *testing.B) {
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("BENCH_ROUNDS"), "1"))
	require.NoError(b, err, "BENCH_ROUNDS")
	var all []outcome
	for _, w := range slices.Concat(distantWorkloads, workloads) {
		b.Run(w.name, func(b *testing.B) { all = append(all, w.compare(b, rounds)...) })
	}
	for _, o := range all {
		fmt.Println(o)
	}
	dir := os.Getenv("BENCH_OUT")
	if dir == "" {
		return
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(testenv.Root(b), dir)
	}
	encoded, err := json.MarshalIndent(all, "", " ")
	require.NoError(b, err)
	require.NoError(b, os.MkdirAll(dir, 0o750))
	require.NoError(b, os.WriteFile(filepath.Join(dir, "comparison.json"), encoded, 0o600))
	require.NoError(b, os.WriteFile(filepath.Join(dir, "comparison.svg"), chart(all), 0o600))
}

func (w workload) compare(b *testing.B, rounds int) (outcomes []outcome) {
	runs, failures := map[string][]figures{}, map[string]string{}
	for range rounds {
		for _, name := range w.systems {
			if isPeer(name) && os.Getenv("BENCH_PEERS") == "" || failures[name] != "" {
				continue
			}
			b.Run(name, func(b *testing.B) {
				b.ReportMetric(0, "ns/op")
				f, err := w.measure(b, start(b, name, w.setting))
				if err != nil && isPeer(name) {
					failures[name] = err.Error() // a finding, and not a fault of ours
					return
				}
				require.NoError(b, err)
				for unit, value := range f {
					b.ReportMetric(value, unit)
				}
				runs[name] = append(runs[name], f)
			})
		}
	}
	for _, name := range w.systems {
		if failures[name] != "" {
			outcomes = append(outcomes, outcome{Workload: w.name, System: name, Failure: failures[name]})
		} else if runs[name] != nil {
			outcomes = append(outcomes, outcome{Workload: w.name, System: name, Figures: medians(runs[name])})
		}
	}
	return outcomes
}

func medians(runs []figures) figures {
	f := figures{}
	for unit := range runs[0] {
		var values []float64
		for _, run := range runs {
			values = append(values, run[unit])
		}
		f[unit] = median(values)
	}
	return f
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func (o outcome) String() string {
	parts := []string{o.Failure}
	for _, unit := range slices.Sorted(maps.Keys(o.Figures)) {
		parts = append(parts, fmt.Sprintf("%.5g %s", o.Figures[unit], unit))
	}
	return fmt.Sprintf("%-24s %-16s%s", o.Workload, o.System, strings.Join(parts, "  "))
}
