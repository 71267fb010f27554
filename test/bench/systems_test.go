package bench

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/bench"
	"github.com/millrace-streams/millrace/test/testenv"
)

// The systems that BenchmarkCompare knows. Each peer runs with its durable setting.
const (
	ceiling  = "ceiling"
	standard = "standard"
	express  = "express"
	// s2-lite flushes every 50 ms to a bucket unless told otherwise. 5 ms is its setting for a local store.
	s2Lite        = "s2-lite"
	s2LiteDefault = "s2-lite-default"
	electric      = "electric"
	nodeReference = "node"
)

func isPeer(name string) bool { return name != ceiling && name != standard && name != express }

// setting is what a workload asks of every system.
type setting struct {
	// frontends is how many Millrace gets. Writers share them, or with readElsewhere leave the last to the readers.
	frontends     int
	readElsewhere bool
	s3Latency     time.Duration
	// metered counts the requests to the bucket, and stalls makes a few of them very late.
	metered, stalls bool
	// replica gives Redis one.
	replica bool
	flags   []string
}

// system is a running server, and the arguments that aim `millrace bench` at it.
type system struct {
	args []string
	// reader serves the followers and the reading back.
	reader *testenv.Process
	// These are set for Millrace. restart, which empties the caches, is set for all that store.
	cluster  *testenv.Cluster
	frontend frontend
	meter    *meter
	restart  func()
}

func start(b *testing.B, name string, s setting) *system {
	switch name {
	case ceiling:
		return &system{args: []string{"http://" + startCeiling(b) + "/v1/stream", "--only-write"}}
	case standard, express:
		return startMillrace(b, name, s)
	case electric:
		addr := testenv.ReserveAddr(b)
		return startPeer(b, addr, testenv.Command{
			Path: testenv.Tool(b, "durable-streams-server"),
			Args: []string{"--host", "127.0.0.1", "--port", port(addr), "--data-dir", b.TempDir(), "--durability", "wal"},
		})
	case nodeReference:
		cache, err := os.UserCacheDir()
		require.NoError(b, err)
		addr := testenv.ReserveAddr(b)
		return startPeer(b, addr, testenv.Command{
			Path: testenv.Tool(b, "node"), Dir: filepath.Join(cache, "millrace", "node-reference"),
			Args: []string{"--input-type=module", "-e", fmt.Sprintf(`import { DurableStreamTestServer as Server } from "@durable-streams/server";`+
				`await new Server({ host: "127.0.0.1", port: %s, dataDir: %q }).start()`, port(addr), b.TempDir())},
		})
	}
	bucket, addr := testenv.NewBucket(b), testenv.ReserveAddr(b)
	env := append(bucket.Env(), "AWS_ENDPOINT_URL_S3="+s3Endpoint(b, bucket, s), "S2_NO_UPDATE_CHECK=1", "RUST_LOG=warn")
	if name == s2Lite {
		env = append(env, "SL8_FLUSH_INTERVAL=5ms")
	}
	lite := startPeer(b, addr, testenv.Command{Path: testenv.Tool(b, "s2"), Env: env, Args: []string{"lite", "--bucket", bucket.Name, "--port", port(addr)}})
	lite.args = append(lite.args, "--basin", "benchmark")
	return lite
}

func port(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }

func s3Endpoint(b *testing.B, bucket testenv.Bucket, s setting) string {
	if s.metered {
		return newMeter(b, bucket, s).url
	} else if s.s3Latency == 0 {
		return bucket.Endpoint
	}
	proxy := testenv.NewProxy(b, bucket.Addr())
	proxy.AddLatency(s.s3Latency)
	return "http://" + proxy.Addr
}

func startPeer(b *testing.B, addr string, command testenv.Command) *system {
	command.Ready = func(string) bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	}
	p := testenv.Start(b, command)
	return &system{args: []string{"http://" + addr}, reader: p, restart: func() {
		p.Kill()
		p.Restart()
	}}
}

func startMillrace(b *testing.B, class string, s setting) *system {
	cluster := testenv.StartCluster(b, 0)
	if s.replica {
		cluster.Redis.AddReplica()
	}
	sys := &system{cluster: cluster}
	var endpoint string
	if s.metered {
		sys.meter = newMeter(b, cluster.Bucket, s)
		endpoint = sys.meter.url
	} else {
		endpoint = s3Endpoint(b, cluster.Bucket, s)
	}
	flags := append([]string{"--s3-endpoint", endpoint, "--sse-max-age", "10m"}, s.flags...)
	for i := range max(s.frontends, 1) {
		f := addFrontend(b, cluster, append(flags, "--listen", testenv.ReserveAddr(b))...)
		if i == 0 {
			sys.frontend = f
		}
		if s.readElsewhere && i == s.frontends-1 {
			sys.args = append(sys.args, "--read-url")
		}
		if sys.args = append(sys.args, "http://"+f.Addr+"/v1/stream"); i == 0 || s.readElsewhere {
			sys.reader = f.Process
		}
	}
	var issued struct{ Key string }
	resp := sys.frontend.Do(b, "POST", "/v2/keys", `{"permissions":["stream:publish","stream:consume","stream:manage"]}`).Require(b, 201)
	require.NoError(b, json.Unmarshal([]byte(resp.Body), &issued))
	sys.args = append(sys.args, "--key", issued.Key, "--storage-class", class)
	sys.restart = func() {
		sys.reader.Kill()
		sys.reader.Restart()
	}
	return sys
}

// settle waits until the system has been all but idle for longer than a pause between compactions.
func (s *system) settle() {
	const quiet, busy = 11, 100 * time.Millisecond
	for seconds, used := 0, s.reader.CPUTime(); seconds < quiet; seconds++ {
		time.Sleep(time.Second)
		now := s.reader.CPUTime()
		if now-used > busy {
			seconds = -1
		}
		used = now
	}
}

// load runs `millrace bench` as a process of its own, as a user would.
func (s *system) load(b *testing.B, args ...string) (r bench.Result, err error) {
	args = slices.Concat([]string{"bench", "--json", "--duration", measurementTime(b).String()}, s.args, args)
	command, stderr := exec.CommandContext(b.Context(), testenv.Build(b, "./cmd/millrace"), args...), new(strings.Builder)
	command.Stderr = stderr
	out, err := command.Output()
	if err != nil {
		lines := strings.Split(strings.TrimSpace(stderr.String()), "\n")
		return r, fmt.Errorf("%w: %.300s", err, lines[len(lines)-1])
	}
	return r, json.Unmarshal(out, &r)
}
