// Package bench measures real servers under load from this process.
//
// A workload is a Benchmark function in a file of its own. It runs for a set time rather than
// b.N times, reports with b.ReportMetric, and checks what it wrote. `make bench BENCH=events`
// selects workloads by name. These variables adjust a run:
//
//	BENCH_TIME     how long each measurement lasts (default 10s)
//	BENCH_EVENTS   how many events the query workload stores (default 2000000)
//	BENCH_STREAMS  how many idle streams the index size workload makes, and a tenth of its appends (default 100000)
//	BENCH_FLAGS    extra flags for the frontends, such as "--upload-slots 2"
//	BENCH_PROFILE  a directory that receives a CPU profile of the frontend for each measurement
package bench

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// warmUp is load that comes before each measurement, to fill pools and caches.
const warmUp = time.Second

func measurementTime(b *testing.B) time.Duration {
	d, err := time.ParseDuration(cmp.Or(os.Getenv("BENCH_TIME"), "10s"))
	require.NoError(b, err, "BENCH_TIME")
	return d
}

// startCeiling returns the address of a new ceiling process.
func startCeiling(b *testing.B) string {
	addr := testenv.ReserveAddr(b)
	testenv.Start(b, testenv.Command{
		Path:  testenv.Build(b, "./test/bench/ceiling"),
		Args:  []string{"--listen", addr},
		Ready: func(output string) bool { return strings.Contains(output, "listening") },
	})
	return addr
}

// frontend is a server under measurement.
type frontend struct {
	*testenv.Server
	pprof testenv.Client
}

func addFrontend(b *testing.B, cluster *testenv.Cluster, more ...string) frontend {
	addr := testenv.ReserveAddr(b)
	flags := slices.Concat(more, strings.Fields(os.Getenv("BENCH_FLAGS")), []string{"--pprof-listen", addr})
	return frontend{Server: cluster.AddFrontend(flags...), pprof: testenv.NewClient(b, "http://"+addr, "")}
}

// profile starts a CPU profile if BENCH_PROFILE asks for one. The function it returns saves it.
func (f frontend) profile(b *testing.B, d time.Duration) (save func()) {
	dir := os.Getenv("BENCH_PROFILE")
	if dir == "" {
		return func() {}
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(testenv.Root(b), dir) // where make runs, not where the benchmark does
	}
	var resp testenv.Response
	done := make(chan error, 1)
	go func() {
		var err error
		seconds := int(min(max(d, time.Second), testenv.Patience/2).Seconds())
		resp, err = f.pprof.Try(b.Context(), http.MethodGet, fmt.Sprint("/debug/pprof/profile?seconds=", seconds), "")
		done <- err
	}()
	return func() {
		require.NoError(b, <-done)
		file := filepath.Join(dir, strings.ReplaceAll(b.Name(), "/", "-")+".pprof")
		require.NoError(b, os.MkdirAll(dir, 0o750))
		require.NoError(b, os.WriteFile(file, []byte(resp.Require(b, http.StatusOK).Body), 0o600))
		b.Log("saved", file)
	}
}
