package clients

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2PythonSDK(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2)
	victim := cluster.AddFrontend()
	runPython(t, cluster, "test_s2", "VICTIM="+victim.Addr, fmt.Sprint("VICTIM_PID=", victim.PID()))
	testenv.Receive(t, "a frontend to have been killed", victim.Exited())
}

func TestDurableStreamsPythonClient(t *testing.T) {
	t.Parallel()
	runPython(t, testenv.StartCluster(t, 2, "--sse-max-age", "200ms", "--long-poll-timeout", "200ms"), "test_durable_streams")
}

func TestCloudEventsPythonSDK(t *testing.T) {
	t.Parallel()
	runPython(t, testenv.StartCluster(t, 2), "test_cloudevents")
}

// runPython runs one module of this directory against the cluster's first two frontends.
func runPython(t *testing.T, cluster *testenv.Cluster, module string, env ...string) {
	t.Helper()
	cache, err := os.UserCacheDir()
	require.NoError(t, err)
	python := filepath.Join(cache, "millrace", "python-clients", "bin", "python")
	require.FileExists(t, python, "run `make test-clients`, which installs it")
	process := testenv.Start(t, testenv.Command{
		Path: python,
		Args: []string{"-m", "unittest", "--verbose", module},
		Dir:  filepath.Join(testenv.Root(t), "test", "clients"),
		Env:  append(env, "PYTHONDONTWRITEBYTECODE=1", "ADMIN_KEY="+testenv.AdminKey, "URLS="+cluster.Frontends[0].URL+" "+cluster.Frontends[1].URL),
	})
	require.Zero(t, process.Wait(), "unittest's exit code")
	require.Regexp(t, `\nRan [1-9]\d* tests .*\n\nOK\n`, process.Output())
}
