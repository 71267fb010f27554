package chaos

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

var runMutants = flag.Bool("mutants", false, "build the server without each guard in turn, and require the checker to notice")

// mutant is the server with one guard taken out, by a replacement in one file.
type mutant struct {
	name, file, guard, without string
	catch                      func(t *testing.T, overlay string)
}

// mostSeeds is how many chances the checker gets with a mutant, since a seed does not fix the timing.
const mostSeeds = 5

// Without -mutants, this only shows that each guard is still where its mutant looks for it.
func TestMutants(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			source, err := os.ReadFile(filepath.Join(testenv.Root(t), m.file))
			require.NoError(t, err)
			require.Equal(t, 1, strings.Count(string(source), m.guard), "occurrences of %q in %s", m.guard, m.file)
			if *runMutants {
				overlay := m.overlay(t, strings.Replace(string(source), m.guard, m.without, 1))
				t.Setenv(testenv.OverlayVariable, overlay)
				m.catch(t, overlay)
			}
		})
	}
}

// overlay leaves the checkout as it is.
func (m mutant) overlay(t *testing.T, source string) (file string) {
	dir := t.TempDir()
	changed, file := filepath.Join(dir, filepath.Base(m.file)), filepath.Join(dir, "overlay.json")
	replace, err := json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(testenv.Root(t), m.file): changed}})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(changed, []byte(source), 0o600))
	require.NoError(t, os.WriteFile(file, replace, 0o600))
	return file
}

// byChaos requires a run with those faults to find one of the violations that the guard is there to prevent.
func byChaos(faults string, harm ...string) func(*testing.T, string) {
	return func(t *testing.T, _ string) {
		program := testenv.Build(t, "./cmd/millrace")
		require.NoError(t, flag.Set("faults", faults))
		for seed := *firstSeed; seed < *firstSeed+mostSeeds; seed++ {
			var violations []violation
			t.Run("", func(t *testing.T) { violations = startRun(t, program, seed).play(*duration) })
			if slices.ContainsFunc(violations, func(v violation) bool { return slices.Contains(harm, v.kind) }) {
				t.Logf("caught with seed %d: %v", seed, kindsOf(violations))
				return
			}
		}
		t.Errorf("nothing was %s in %d seeds", strings.Join(harm, " or "), mostSeeds)
	}
}

// byTest is for a guard whose mistake a run does not make, or whose removal another guard covers there.
// It requires a test of `make test` to fail.
func byTest(pkg, name string) func(*testing.T, string) {
	return func(t *testing.T, overlay string) {
		run := exec.Command("go", "test", "-count=1", "-vet=off", "-failfast", "-overlay", overlay, "-run", "^"+name, pkg)
		run.Dir = testenv.Root(t)
		output, _ := run.CombinedOutput() // which says how it failed
		test, _, _ := strings.Cut(name, "/")
		require.Contains(t, string(output), "--- FAIL: "+test)
		require.NotContains(t, string(output), "building ./cmd/millrace")
	}
}
