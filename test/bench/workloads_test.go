package bench

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// figures are named by their unit.
type figures map[string]float64

// workload is one row of the comparison.
type workload struct {
	name    string
	systems []string
	setting
	measure func(b *testing.B, s *system) (figures, error)
}

const slowS3 = 50 * time.Millisecond

var (
	// pastCompaction measures for two rounds of upkeep, whatever BENCH_TIME is.
	pastCompaction = []string{"--warm-up", "5s", "--duration", "20s"}
	large          = []string{"--writers", "32", "--streams", "32", "--size", "64KiB"}
)

var workloads = []workload{
	{name: "256-streams", systems: []string{ceiling, standard, express, s2Lite, s2LiteDefault, electric, nodeReference}, measure: appends()},
	{name: "sustained", systems: []string{ceiling, standard, express, s2Lite, electric}, measure: appends(pastCompaction...)},
	{name: "one-stream", systems: []string{standard, express, s2Lite, electric}, setting: setting{frontends: 2}, measure: appends("--streams", "1")},
	{name: "10000-streams", systems: []string{standard, s2Lite, electric}, measure: appends(append(pastCompaction, "--streams", "10000")...)},
	{name: "100000-streams", systems: []string{standard, s2Lite, electric}, measure: appends(append(pastCompaction, "--streams", "100000")...)},
	{name: "one-writer", systems: []string{ceiling, standard, express, s2Lite, electric, nodeReference}, measure: oneWriter},
	{name: "delivery", systems: []string{standard, express, s2Lite, electric}, setting: setting{frontends: 2, readElsewhere: true}, measure: followers(1, 100)},
	{name: "1000-followers", systems: []string{standard, express, s2Lite, electric}, setting: setting{frontends: 2, readElsewhere: true}, measure: followers(1000, 10)},
	{name: "follower-gets", systems: []string{standard}, setting: setting{frontends: 2, readElsewhere: true, metered: true, flags: []string{"--upkeep-interval", "0", "--inline-buffer", "0"}}, measure: followerGets},
	{name: "64-KiB", systems: []string{standard, s2Lite, electric}, measure: appends(large...)},
	{name: "64-KiB-sustained", systems: []string{standard, s2Lite}, measure: appends(append(pastCompaction, large...)...)},
	{name: "cold-replay", systems: []string{standard, s2Lite, electric}, measure: coldReplay},
	{name: "idle-followers", systems: []string{standard, s2Lite, electric}, measure: idleFollowers},
	{name: "overload", systems: []string{standard, electric}, setting: setting{flags: []string{"--max-requests", "1138", "--cache-size", "16MiB"}}, measure: overload},
}

func appends(args ...string) func(*testing.B, *system) (figures, error) {
	return func(b *testing.B, s *system) (figures, error) {
		if s.cluster != nil {
			defer s.frontend.profile(b, warmUp+measurementTime(b))()
		}
		r, err := s.load(b, args...)
		return figures{"appends/s": r.AppendsPerSecond, "MB/s": r.MBPerSecond, "p50-ms": r.Latency.P50, "p99-ms": r.Latency.P99}, err
	}
}

// oneWriter also times the steps that no server on this Redis and MinIO can do without.
func oneWriter(b *testing.B, s *system) (figures, error) {
	f, err := appends("--writers", "1", "--streams", "1")(b, s)
	if s.cluster != nil {
		payload := payloads(1, 256)[0]
		f["bare-put-p50-ms"] = medianTime(func(i int) { s.cluster.Bucket.Put(b, fmt.Sprint("bare/", i), payload) })
		redis := s.cluster.Redis.Client()
		f["bare-redis-p50-ms"] = medianTime(func(i int) { require.NoError(b, redis.Set(b.Context(), fmt.Sprint("bare:", i), payload, 0).Err()) })
	}
	return f, err
}

func medianTime(step func(i int)) float64 {
	times := make([]float64, 101)
	for i := range times {
		began := time.Now()
		step(i)
		times[i] = time.Since(began).Seconds() * 1e3
	}
	return median(times)
}

func followers(count, rate int) func(*testing.B, *system) (figures, error) {
	return func(b *testing.B, s *system) (figures, error) {
		r, err := s.load(b, "--writers", "1", "--streams", "1", "--followers", strconv.Itoa(count), "--rate", strconv.Itoa(rate))
		return figures{"delivery-p50-ms": r.Delivery.P50, "delivery-p99-ms": r.Delivery.P99}, err
	}
}

// coldReplay reads one compacted stream after each of three restarts. The operating system's page cache stays warm, for all alike.
func coldReplay(b *testing.B, s *system) (figures, error) {
	gib, err := strconv.Atoi(cmp.Or(os.Getenv("BENCH_REPLAY_GIB"), "1"))
	require.NoError(b, err, "BENCH_REPLAY_GIB")
	args := []string{"--prefix", "replay-", "--writers", "32", "--streams", "1", "--size", "64KiB", "--records", strconv.Itoa(gib << 14)}
	if _, err := s.load(b, args...); err != nil {
		return nil, err
	}
	s.settle()
	var runs []figures
	for range 3 {
		s.restart()
		r, err := s.load(b, append(args, "--only-read")...)
		if err != nil {
			return nil, err
		}
		runs = append(runs, figures{"read-MB/s": r.ReadMBPerSecond, "peak-MiB": s.peakMiB()})
	}
	return medians(runs), nil
}

func idleFollowers(b *testing.B, s *system) (figures, error) {
	const few, many = 100, 10_000
	f := figures{}
	var peaks []int
	for _, count := range []int{few, many} {
		done := make(chan error, 1)
		go func() {
			_, err := s.load(b, "--writers", "0", "--streams", strconv.Itoa(few), "--followers", strconv.Itoa(count))
			done <- err
		}()
		// The quietest second is one in which all are connected and none is leaving.
		quietest := -1.0
		for last, waiting := s.redisCommands(b), true; waiting; {
			select {
			case err := <-done:
				if waiting = false; err != nil {
					return nil, err
				}
			case <-time.After(time.Second):
				now := s.redisCommands(b)
				if quietest < 0 || now-last < quietest {
					quietest = now - last
				}
				last = now
			}
		}
		if peaks = append(peaks, s.reader.PeakMemory()); s.cluster != nil {
			f[fmt.Sprintf("redis-commands/s-with-%d", count)] = quietest
		}
	}
	f["KiB/follower"] = float64(peaks[1]-peaks[0]) / 1024 / (many - few)
	return f, nil
}

func (s *system) peakMiB() float64 { return float64(s.reader.PeakMemory()) / (1 << 20) }

func (s *system) redisCommands(b *testing.B) float64 {
	if s.cluster == nil {
		return 0
	}
	_, rest, _ := strings.Cut(s.cluster.Redis.Client().Info(b.Context(), "stats").Val(), "total_commands_processed:")
	count, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	require.NoError(b, err)
	return count
}

// overload sends four times the writers that the frontend admits, which is 90% of --max-requests.
// They wait as Retry-After tells them to. It does so twice, to show whether memory goes on growing.
func overload(b *testing.B, s *system) (figures, error) {
	full, err := s.load(b, "--writers", "1000")
	if err != nil {
		return nil, err
	}
	before := s.peakMiB()
	if _, err := s.load(b, "--writers", "4096"); err != nil {
		return nil, err
	}
	halfway := s.peakMiB()
	over, err := s.load(b, "--writers", "4096")
	return figures{
		"appends/s": over.AppendsPerSecond, "%-of-peak": 100 * over.AppendsPerSecond / full.AppendsPerSecond,
		"refusal-p50-ms": over.RefusalLatency.P50, "refusal-p99-ms": over.RefusalLatency.P99,
		"peak-MiB-before": before, "peak-MiB-halfway": halfway, "peak-MiB": s.peakMiB(),
	}, err
}
