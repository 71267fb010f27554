package testenv

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// RunPythonTests runs the tests in test/python with the given variables, and fails if any does.
// They can import the modules in examples/python.
func RunPythonTests(t testing.TB, env ...string) {
	t.Helper()
	cache, err := os.UserCacheDir()
	require.NoError(t, err)
	python := filepath.Join(cache, "millrace", "python", "bin", "python")
	require.FileExists(t, python, "run `make tools` first")
	process := Start(t, Command{
		Path: python,
		Args: []string{"-m", "unittest", "--verbose"},
		Dir:  filepath.Join(Root(t), "test", "python"),
		Env:  append([]string{"PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH=" + filepath.Join(Root(t), "examples", "python")}, env...),
	})
	require.Zero(t, process.Wait(), "unittest's exit code")
	require.Regexp(t, `\nRan [1-9]\d* tests .*\n\nOK\n`, process.Output())
}
