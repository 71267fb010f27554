package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// runMillrace runs a command to its end in an empty directory, which it must leave empty.
func runMillrace(t *testing.T, env []string, command string, args ...string) (code int, output string) {
	t.Helper()
	dir := t.TempDir()
	process := testenv.Start(t, testenv.Command{Path: testenv.Build(t, "./cmd/millrace"), Args: append([]string{command}, args...), Dir: dir, Env: env})
	code = process.Wait()
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)
	return code, process.Output()
}

// commandOn runs a command with a deployment's storage flags, and requires an exit status.
type commandOn func(status int, command string, args ...string) string

func commandsWith(t *testing.T, env []string, storage ...string) commandOn {
	return func(status int, command string, args ...string) string {
		t.Helper()
		code, output := runMillrace(t, env, command, append(args, storage...)...)
		require.Equal(t, status, code, output)
		return output
	}
}

func commandsOnCluster(t *testing.T, redis *testenv.Redis, b testenv.Bucket) commandOn {
	return commandsWith(t, b.Env(), "--redis-url", redis.URL, "--s3-bucket", b.Name, "--s3-endpoint", b.Endpoint)
}

func TestVerifyAndInspectNameDamage(t *testing.T) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		server := testenv.StartEmbedded(t, "--upkeep-interval", "0")
		run := commandsWith(t, nil, "--data-dir", server.DataDir)
		require.Contains(t, run(1, "verify"), "stop the server first")
		testCommands(t, server, directory(filepath.Join(server.DataDir, "objects")), run)
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := testenv.StartCluster(t, 1, uploading("--upkeep-interval", "0", "--ack", "journal")...)
		testCommands(t, cluster.Frontends[0], cluster.Bucket, commandsOnCluster(t, cluster.Redis, cluster.Bucket))
	})
}

func testCommands(t *testing.T, server *testenv.Server, store objects, run commandOn) {
	tenant := issueKey(t, server.Client, mayUse+`,"namespace":"tenant-one"`).on(server)
	middle := map[string]string{}
	for name := range damages {
		s := createStream(t, tenant, stream(name))
		s.append(t, tenant, `"first"`)
		before := segments(t, store)
		s.append(t, tenant, `"middle"`)
		middle[name] = slices.DeleteFunc(segments(t, store), func(key string) bool { return slices.Contains(before, key) })[0]
		s.append(t, tenant, `"third"`)
	}
	server.Kill()
	require.Regexp(t, `^summary: 2 namespaces, 4 streams, 12 records, 12 segments .*; 0 damaged\n$`, run(0, "verify"))
	require.Contains(t, run(0, "verify", "--progress", "1us"), "so far: ")

	object := middle["missing"]
	printed := run(0, "inspect", object)
	require.Contains(t, printed, `body="\"middle\""`)
	file := filepath.Join(t.TempDir(), "renamed")
	require.NoError(t, os.WriteFile(file, store.Get(t, object), 0o600))
	require.Contains(t, run(1, "inspect", file), "--id")
	require.Equal(t, printed, run(0, "inspect", file, "--id", path.Base(object)))
	require.NotContains(t, run(0, "inspect", object, "--no-records"), "middle")
	require.Contains(t, run(0, "inspect", object, "--json"), `"body":"\"middle\""`)
	require.Contains(t, run(1, "inspect", file+".absent"), "neither a file nor")

	for name, object := range middle {
		damages[name](t, store, object)
	}
	text, lines := run(1, "verify"), run(1, "verify", "--json")
	for name, object := range middle {
		require.Contains(t, text, fmt.Sprintf("damage: namespace tenant-one, stream %q, records 1 to 1, object %s: ", name, object))
		require.Contains(t, lines, fmt.Sprintf(`{"damage":{"namespace":"tenant-one","stream":%q,"records":{"first":1,"last":1},"object":%q,`, name, object))
		require.Regexp(t, object+": (damaged|missing)", run(1, "inspect", object))
	}
	var last struct{ Summary struct{ Damage int } }
	require.NoError(t, json.Unmarshal([]byte(strings.Split(lines, "\n")[len(damages)]), &last))
	require.Equal(t, len(damages), last.Summary.Damage)
}

func TestVerifyCreatesAndRecoversNothing(t *testing.T) {
	t.Parallel()
	require.Contains(t, commandsWith(t, nil)(1, "verify"), "not a data directory")

	cluster := testenv.StartCluster(t, 0, "--upkeep-interval", "0", "--ack", "journal")
	run, admin := commandsOnCluster(t, cluster.Redis, cluster.Bucket), cluster.Redis.Client()
	require.Contains(t, run(1, "verify"), "no deployment is in this bucket")
	require.Empty(t, cluster.Bucket.Keys(t))
	require.Zero(t, admin.DBSize(t.Context()).Val())

	server := cluster.AddFrontend()
	createStream(t, server.Client, "orders").append(t, server.Client, "1")
	server.Kill()
	objects := cluster.Bucket.Keys(t)
	cluster.Redis.Restart()
	require.Contains(t, run(0, "verify"), "1 records")
	require.NoError(t, admin.Del(t.Context(), admin.Keys(t.Context(), "*{millrace}*").Val()...).Err())
	require.Contains(t, run(1, "verify"), "has less than the bucket")
	require.NoError(t, admin.FlushAll(t.Context()).Err())
	require.Contains(t, run(1, "verify"), "holds no deployment")
	require.Zero(t, admin.DBSize(t.Context()).Val())
	require.Equal(t, objects, cluster.Bucket.Keys(t))
}

func TestVerifyIsQuietBesideUpkeep(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, "--upkeep-interval", "20ms", "--sweep-grace", "500ms", "--ack", "journal")
	a, b := cluster.Frontends[0].Client, cluster.Frontends[1].Client
	l := newLoad(t, a, 2)
	l.addWriters(2, a)
	l.addWriters(2, b)
	l.advance(1)
	run, first := commandsOnCluster(t, cluster.Redis, cluster.Bucket), awaitSegments(t, cluster.Bucket)[0]
	runs := 0
	testenv.WaitFor(t, "checks before and after a sweep", func() bool {
		brief := createStream(t, a, "brief")
		brief.append(t, a, "1")
		deleted := inBackground(t, b, http.MethodDelete, brief.path(), "")
		run(0, "verify")
		testenv.Receive(t, "the delete", deleted).Require(t, http.StatusNoContent)
		runs++
		return runs >= 10 && !slices.Contains(segments(t, cluster.Bucket), first)
	})
	l.stopAndVerify(a)
}
