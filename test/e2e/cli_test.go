package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/millrace-streams/millrace/test/testenv"
)

// cli runs the client commands, each against the next of its addresses.
type cli struct {
	t       *testing.T
	urls    []string
	turn    *int
	key     string
	stdin   string
	stdout  *os.File // in place of a buffer
	program string   // in place of the checkout's
}

// printed is the output of a command that has ended.
type printed struct{ out, err string }

func cliOf(t *testing.T, servers ...*testenv.Server) cli {
	c := cli{t: t, turn: new(int), key: testenv.AdminKey}
	for _, s := range servers {
		c.urls = append(c.urls, s.URL)
	}
	return c
}

func (c cli) path() string {
	if c.program != "" {
		return c.program
	}
	return testenv.Build(c.t, "./cmd/millrace")
}

func (c cli) url() string {
	*c.turn++
	return c.urls[*c.turn%len(c.urls)]
}

func (c cli) through(p *testenv.Proxy) cli { c.urls = []string{"http://" + p.Addr}; return c }
func (c cli) withKey(key string) cli       { c.key = key; return c }
func (c cli) piped(input string) cli       { c.stdin = input; return c }

func (c cli) run(status int, args ...string) printed {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), testenv.Patience)
	defer cancel()
	var out, errs strings.Builder
	cmd := exec.CommandContext(ctx, c.path(), append(args, "--url", c.url())...)
	// The others belong to other commands, and must change nothing.
	cmd.Env = []string{"MILLRACE_KEY=" + c.key, "MILLRACE_ADMIN_KEY=" + testenv.AdminKey, "MILLRACE_JSON=true", "MILLRACE_PREFIX=x", "MILLRACE_CACHE_SIZE=bad"}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(c.stdin), &out, &errs
	if c.stdout != nil {
		cmd.Stdout = c.stdout
	}
	err := cmd.Run()
	require.Equal(c.t, status, cmd.ProcessState.ExitCode(), "%q: %v\n%.500s\n%s", args, err, &out, &errs)
	return printed{out.String(), errs.String()}
}

// start runs a command in the background.
func (c cli) start(args ...string) *testenv.Process {
	return testenv.Start(c.t, testenv.Command{Path: c.path(), Args: append(args, "--url", c.url(), "--key", c.key)})
}

func (c cli) object(args ...string) (value map[string]any) {
	c.t.Helper()
	require.NoError(c.t, json.Unmarshal([]byte(c.run(0, append(args, "--json")...).out), &value))
	return value
}

// onTerminal returns what a short command shows on a terminal.
func (c cli) onTerminal(args ...string) string {
	c.t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(c.t, err)
	defer screen.Close()
	require.NoError(c.t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	require.NoError(c.t, err)
	c.stdout, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(c.t, err)
	c.run(0, args...)
	require.NoError(c.t, c.stdout.Close())
	shown, _ := io.ReadAll(screen) // a terminal ends with EIO
	return strings.ReplaceAll(string(shown), "\r\n", "\n")
}

func inputFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "input.txt")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// numberedLines are JSON Lines for the numbers from one up to, but not, another.
func numberedLines(from, to int) string {
	var lines strings.Builder
	for n := from; n < to; n++ {
		fmt.Fprintf(&lines, "{\"n\":%d}\n", n)
	}
	return lines.String()
}

// cliWorld is a cluster that the tests share.
type cliWorld struct {
	cli
	admin   testenv.Client
	cluster *testenv.Cluster
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, "--anonymous", "--sse-max-age", "300ms", "--max-body-size", "64KiB", "--rate-limit-window", "1s")
	for name, test := range map[string]func(*testing.T, cliWorld){
		"streams":           testCLIStreams,
		"keys":              testCLIKeys,
		"groups":            testCLIGroups,
		"failures":          testCLIFailures,
		"output":            testCLIOutput,
		"query":             testCLIQuery,
		"reruns":            testImportReruns,
		"pipes":             testImportPipes,
		"bad lines":         testImportBadLines,
		"interruptions":     testImportInterruptions,
		"rival imports":     testRivalImports,
		"limits":            testImportLimits,
		"tail's ends":       testTailEnds,
		"following restart": testFollowingAcrossRestarts,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, cliWorld{cliOf(t, cluster.Frontends...), cluster.Frontends[0].Client, cluster})
		})
	}
}

func testCLIStreams(t *testing.T, w cliWorld) {
	const name, elsewhere = "a/../b ?#%é", "--namespace=cli-streams"
	require.Equal(t, printed{"", "no streams\n"}, w.run(0, "streams", elsewhere))
	made := w.object("streams", "create", name, "--partitions", "2", "--retention", "30d", "--no-queryable", elsewhere)
	require.Subset(t, made, map[string]any{"name": name, "partitions": 2.0, "retention_seconds": 30 * 86400.0, "queryable": false})
	require.Contains(t, w.run(3, "streams", "create", name, elsewhere).err, "already exists")
	w.run(4, "streams", "show", name)

	changed := w.object("streams", "update", name, "--retention", "unlimited", "--retention-size", "1MiB", elsewhere)
	require.Subset(t, changed, map[string]any{"partitions": 2.0, "retention_seconds": nil, "retention_bytes": float64(1 << 20), "queryable": false})
	require.Contains(t, w.run(3, "streams", "update", name, "--partitions", "1", elsewhere).err, "can only grow")

	w.run(0, "streams", "create", "text", "--content-type", "text/plain", "--retention", "12h", elsewhere)
	w.run(3, "streams", "create", "text", "--content-type", "text/plain", elsewhere)
	w.piped("1\n2\n").run(0, "append", name, elsewhere)
	require.Regexp(t, `^NAME +TYPE +RECORDS +APPENDED +RETENTION +STATE\n`+
		`a/\.\./b \?#%é +application/json +2 +\d+ B +1.0 MiB +open\ntext +text/plain +0 +0 B +12h +open\n$`, w.run(0, "streams", "list", elsewhere).out)
	require.Equal(t, "text", w.object("streams", "list", "--prefix", "te", elsewhere)["name"])

	require.Equal(t, name, w.object("streams", "delete", name, elsewhere)["deleted"])
	w.run(4, "streams", "delete", name, elsewhere)
}

func testCLIKeys(t *testing.T, w cliWorld) {
	key := w.object("keys", "create", "--permissions", "publish", "--stream", "keyed-*", "--plan", "pro", "--expires", "1h", "--allow-from", "127.0.0.1")
	id, writer := key["id"].(string), w.withKey(key["key"].(string))
	require.Regexp(t, id+` +publish +keyed-\* +millrace +pro +2\d+-`, w.run(0, "keys", "list").out)
	require.NotContains(t, w.object("keys", "show", id), "key")

	require.Contains(t, writer.run(0, "append", "keyed-1", inputFile(t, "1\n")).err, "--queryable")
	require.Regexp(t, `stream:consume.*request req_\w+`, writer.run(3, "read", "keyed-1").err)
	writer.piped("1").run(3, "append", "other")
	require.Contains(t, w.withKey("").run(3, "keys", "list").err, "MILLRACE_KEY")

	w.run(0, "keys", "revoke", id)
	w.run(4, "keys", "show", id)
}

func testCLIGroups(t *testing.T, w cliWorld) {
	w.piped(numberedLines(0, 5)).run(0, "append", "grouped")
	w.admin.Do(t, http.MethodGet, "/v2/streams/grouped/events?consumer_group=a%2Fb&consumer_id=worker", "").Require(t, http.StatusOK)
	require.Regexp(t, `\na/b +5 +1 +all\n`, w.run(0, "groups", "list", "grouped").out)
	require.Regexp(t, `\nworker +0,1,2,3,4,5,6,7 +5 +yes`, w.run(0, "groups", "show", "grouped", "a/b").out)
	for to, lag := range map[string]float64{"latest": 0, "3": 2, "2001-01-01T00:00:00Z": 5} {
		require.Equal(t, lag, w.object("groups", "reset", "grouped", "a/b", "--to", to)["lag"], to)
	}
	w.run(0, "groups", "delete", "grouped", "a/b")
	w.run(4, "groups", "show", "grouped", "a/b")
}

func testCLIFailures(t *testing.T, w cliWorld) {
	for _, args := range [][]string{{"read"}, {"streams", "show", ""}, {"streams", "update", "a"}, {"tail", "a", "-n", "1", "--from", "1"}} {
		w.run(2, args...)
	}
	w.run(1, "append", "a", filepath.Join(t.TempDir(), "missing"))
	require.Regexp(t, `stream "absent" does not exist \(status 404, request req_\w+\)`, w.run(4, "tail", "absent").err)

	down := testenv.NewProxy(t, w.cluster.Frontends[0].Addr)
	down.Refuse()
	require.Contains(t, w.through(down).run(5, "tail", "a").err, "millrace serve")
	w.urls = []string{w.url() + "/wrong"}
	require.Contains(t, w.run(4, "streams", "list").err, "no API is served at this path")
}

func testCLIOutput(t *testing.T, w cliWorld) {
	const text = "\x1b[2Jred\u009b\xff\r\nend"
	w.piped(text).run(0, "append", "bytes\u202e", "--format", "raw")
	require.Equal(t, text, w.run(0, "read", "bytes\u202e").out)
	require.Equal(t, `\u001b[2Jred\u009b\xff`+"\nend\n", w.onTerminal("read", "bytes\u202e"))
	require.Contains(t, w.onTerminal("streams", "list", "--prefix", "bytes"), `bytes\u202e  `)
	require.Equal(t, map[string]any{"base64": "G1sySnJlZMKb/w0KZW5k"}, w.object("read", "bytes\u202e")["data"])
	w.piped("1").run(2, "append", "bytes\u202e", "--format", "jsonl")

	s := newEventStream(t, w.admin)
	s.publish(t, w.admin, "{\"type\":\"sale\",\"data\":{\"z\": 12345678901234567890,\n\"a\":\"<\u009b\"}}", `{"type":"sale","data":{}}`)
	require.Equal(t, "{\"z\": 12345678901234567890,\"a\":\"<\u009b\"}\n", w.run(0, "read", string(s), "--limit", "1").out)
	require.Equal(t, `{"z": 12345678901234567890,"a":"<\u009b"}`+"\n{}\n", w.onTerminal("read", string(s)))
	second := w.object("read", string(s), "--from", "1")
	require.Equal(t, 1.0, second["sequence"])
	require.Contains(t, second["headers"], []any{":type", "sale"})
	require.Empty(t, w.run(0, "read", string(s), "--from", "2").out)
	w.run(4, "read", string(s), "--from", "3")

	reader, writer, err := os.Pipe()
	require.NoError(t, err)
	defer writer.Close()
	require.NoError(t, reader.Close())
	w.stdout = writer
	require.Empty(t, w.run(0, "tail", string(s)).err)
}

func testCLIQuery(t *testing.T, w cliWorld) {
	w.cli = w.withKey("")
	w.piped(numberedLines(0, 4)+"{}").run(0, "append", "queried")
	require.Equal(t, "{}\n{\"n\":3}\n", w.run(0, "query", "FROM 'stream:queried' LIMIT 2", "--order", "desc").out)
	require.Equal(t, "0\n1\n", w.piped("FROM 'stream:queried' SELECT _.n LIMIT 2").run(0, "query", "--follow").out)
	require.Subset(t, w.object("query", "FROM 'stream:queried' LIMIT 1"), map[string]any{"type": "event", "offset": 0.0})

	warned := w.run(1, "query", "FROM 'stream:queried' FILTER _.n > 2")
	require.Equal(t, "{\"n\":3}\n", warned.out)
	require.Contains(t, warned.err, "warning: ")
	require.Contains(t, w.run(3, "query", "FROM 'a' LIMIT 0").err, "line 1, column")
}
