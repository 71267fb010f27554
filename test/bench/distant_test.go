package bench

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// distantWorkloads are the setting in which people run a cluster: Redis has a replica, and the bucket is slowS3 away.
var distantWorkloads = []workload{
	{name: "distant-one-writer", systems: []string{standard, s2Lite}, setting: distant(1), measure: inRoundTrips("--writers", "1", "--streams", "1")},
	{name: "distant-64-writers", systems: []string{standard, s2Lite}, setting: distant(1), measure: inRoundTrips(pausing...)},
	{name: "distant-stalls", systems: []string{standard, s2Lite}, setting: stalling(), measure: inRoundTrips(slices.Concat(pausing, pastCompaction)...)},
	{name: "distant-256-writers", systems: []string{standard, s2Lite}, setting: distant(1), measure: inRoundTrips(pastCompaction...)},
	{name: "distant-3-frontends", systems: []string{standard}, setting: distant(3), measure: requestRate},
	{name: "distant-6-frontends", systems: []string{standard}, setting: distant(6), measure: requestRate},
	{name: "distant-followers", systems: []string{standard}, setting: distant(3), measure: distantFollowers("--writers", "1", "--pause", "20ms")},
	{name: "distant-busy-followers", systems: []string{standard}, setting: distant(3), measure: distantFollowers("--writers", "16", "--pause", "200ms")},
	{name: "distant-ack-class", systems: []string{standard, express}, setting: distant(1, "--ack", "class"), measure: inRoundTrips("--writers", "1", "--streams", "1")},
}

var pausing = []string{"--writers", "64", "--streams", "16", "--pause", "200ms"}

// getCost is that of a GET, in PUTs.
const getCost = 0.08

func distant(frontends int, flags ...string) setting {
	return setting{frontends: frontends, replica: true, s3Latency: slowS3, metered: true, flags: flags}
}

func stalling() setting {
	s := distant(1)
	s.stalls = true
	return s
}

func inRoundTrips(args ...string) func(*testing.B, *system) (figures, error) {
	return func(b *testing.B, s *system) (figures, error) {
		f, err := appends(args...)(b, s)
		trip := slowS3.Seconds() * 1e3
		return figures{"appends/s": f["appends/s"], "p50-ms": f["p50-ms"], "p50-trips": f["p50-ms"] / trip, "p99-trips": f["p99-ms"] / trip}, err
	}
}

// requestRate counts over three rounds of upkeep, in the middle of the load.
func requestRate(b *testing.B, s *system) (figures, error) {
	const before, counted, after = 12 * time.Second, 33 * time.Second, time.Second
	counts := make(chan figures, 1)
	timer := time.AfterFunc(before, func() {
		s.meter.take()
		time.Sleep(counted)
		counts <- s.meter.take()
	})
	defer timer.Stop()
	writers := strconv.Itoa(32 * len(s.cluster.Frontends))
	r, err := s.load(b, "--writers", writers, "--streams", writers, "--size", "1KiB", "--pause", "100ms", "--duration", (before + counted + after).String())
	if err != nil {
		return nil, err
	}
	c := <-counts
	return figures{
		"requests/s": (c["PUTs"] + getCost*c["GETs"]) / counted.Seconds(), "slots/s": c["journal-PUTs"] / counted.Seconds(),
		"appends/s": r.AppendsPerSecond, "p50-ms": r.Latency.P50,
	}, nil
}

// distantFollowers writes through the first frontend. The followers that are timed are on the last, and one more is on each between.
func distantFollowers(args ...string) func(*testing.B, *system) (figures, error) {
	return func(b *testing.B, s *system) (figures, error) {
		frontends, urls := s.cluster.Frontends, s.args[:len(s.cluster.Frontends)]
		frontends[0].Do(b, "PUT", "/v1/stream/followed-0", "", "Content-Type", "application/json").Require(b, 201)
		for _, f := range frontends[1 : len(frontends)-1] {
			defer keepFollowing(b, f, "/v1/stream/followed-0")()
		}
		s.args = slices.Concat([]string{urls[0], "--read-url", urls[len(urls)-1]}, s.args[len(urls):])
		s.meter.take()
		r, err := s.load(b, append(args, "--prefix", "followed-", "--streams", "1", "--followers", "1")...)
		c := s.meter.take()
		return figures{
			"p50-ms": r.Latency.P50, "delivery-p50-ms": r.Delivery.P50, "p99-ms": r.Latency.P99, "delivery-p99-ms": r.Delivery.P99,
			"PUTs/journal-object": c["journal-PUTs"] / c["journal-objects"],
		}, err
	}
}

func keepFollowing(b *testing.B, f *testenv.Server, path string) (stop func()) {
	request, err := http.NewRequestWithContext(b.Context(), http.MethodGet, "http://"+f.Addr+path+"?offset=-1&live=sse", nil)
	require.NoError(b, err)
	request.Header.Set("Authorization", "Bearer "+testenv.AdminKey)
	response, err := http.DefaultClient.Do(request) //nolint:bodyclose // stop does
	require.NoError(b, err)
	require.Equal(b, http.StatusOK, response.StatusCode)
	go func() { _, _ = io.Copy(io.Discard, response.Body) }()
	return func() { response.Body.Close() }
}
