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
	// harm is the violations that the guard is there to prevent. One of them must be found.
	harm []string
}

var mutants = []mutant{
	{
		"no wait for the journal", "internal/journal/journal.go",
		"return !j.early.Load() || namespace == state.SystemNamespace", "return namespace == state.SystemNamespace",
		[]string{lost, moved},
	},
	{
		"no check of the identity of Redis", "index/fence.lua",
		"identity() ~= stored[4] or ", "",
		[]string{lost, moved},
	},
	{
		"no fence in the bucket", "internal/journal/ship.go",
		"fenceName(n.name, history+1)", "fenceName(n.name, 0)",
		[]string{lost, moved},
	},
	{
		"no memory of the last commit", "index/commit.lua",
		"if serial == lastSerial then return sub(last, 9) end", "",
		[]string{doubled},
	},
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
				m.requireCaught(t, m.build(t, strings.Replace(string(source), m.guard, m.without, 1)))
			}
		})
	}
}

// build leaves the checkout as it is.
func (m mutant) build(t *testing.T, source string) (program string) {
	root, dir := testenv.Root(t), t.TempDir()
	changed, overlay, program := filepath.Join(dir, filepath.Base(m.file)), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "millrace")
	replace, err := json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(root, m.file): changed}})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(changed, []byte(source), 0o600))
	require.NoError(t, os.WriteFile(overlay, replace, 0o600))
	build := exec.Command("go", "build", "-overlay", overlay, "-o", program, "./cmd/millrace")
	build.Dir = root
	output, err := build.CombinedOutput()
	require.NoError(t, err, "%s", output)
	return program
}

func (m mutant) requireCaught(t *testing.T, program string) {
	for seed := *firstSeed; seed < *firstSeed+mostSeeds; seed++ {
		var violations []violation
		t.Run("", func(t *testing.T) { violations = startRun(t, program, seed).play(*duration) })
		if slices.ContainsFunc(violations, func(v violation) bool { return slices.Contains(m.harm, v.kind) }) {
			t.Logf("caught with seed %d: %v", seed, kindsOf(violations))
			return
		}
	}
	t.Errorf("no record was %s in %d seeds", strings.Join(m.harm, " or "), mostSeeds)
}
