package testenv

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// VitestResult is the outcome of one JavaScript test.
type VitestResult struct {
	FullName        string
	Status          string // "passed", "failed" or "skipped"
	FailureMessages []string
}

// RunVitest runs one file of test/js with the given variables, and returns the result of each
// test in it. Every failure there fails the Go test.
func RunVitest(t testing.TB, file string, env ...string) []VitestResult {
	t.Helper()
	node, err := findTool("node")
	require.NoError(t, err)
	dir := filepath.Join(Root(t), "test", "js")
	vitest := filepath.Join(dir, "node_modules", "vitest", "vitest.mjs")
	require.FileExists(t, vitest, "run `make tools` first")

	reportFile := filepath.Join(t.TempDir(), "report.json")
	process := Start(t, Command{
		Path: node,
		Args: []string{
			vitest, "run", file, "--reporter=json", "--outputFile=" + reportFile, "--no-cache",
			"--pool=threads", // unlike forked workers, threads die with the process
			fmt.Sprint("--testTimeout=", Patience.Milliseconds()),
		},
		Dir: dir,
		Env: env,
	})
	select {
	case <-process.Exited():
	case <-time.After(5 * Patience): // a whole suite, not one step
		t.Fatalf("gave up waiting for %s", file)
	}

	data, err := os.ReadFile(reportFile)
	require.NoError(t, err)
	var report struct {
		TestResults []struct {
			Message          string
			AssertionResults []VitestResult
		}
	}
	require.NoError(t, json.Unmarshal(data, &report))
	require.Len(t, report.TestResults, 1, "files run")
	suite := report.TestResults[0]
	for _, result := range suite.AssertionResults {
		if result.Status == "failed" {
			t.Errorf("%s\n%.600s", result.FullName, strings.Join(result.FailureMessages, "\n"))
		}
	}
	require.Zero(t, process.Wait(), "vitest's exit code: %s", suite.Message)
	return suite.AssertionResults
}
