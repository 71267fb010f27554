package bench

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// BenchmarkRequests counts what a steady load asks of S3 and Redis, from its first append until upkeep
// has finished with it, and then what a cold read of it all asks.
func BenchmarkRequests(b *testing.B) {
	for _, c := range []struct {
		class, flush         string
		recordKiB, perSecond int
	}{
		{standard, "0s", 4, 256}, {standard, "100ms", 4, 256}, {standard, "250ms", 4, 256}, {standard, "1s", 4, 256},
		{standard, "0s", 64, 256}, {standard, "250ms", 64, 256},
	} {
		b.Run(fmt.Sprintf("%s-%d-MiB-flush-%s", c.class, c.recordKiB*c.perSecond>>10, c.flush), func(b *testing.B) {
			countRequests(b, c.class, c.flush, c.recordKiB<<10, c.perSecond)
		})
	}
}

func countRequests(b *testing.B, class, flush string, size, perSecond int) {
	const streams = 16
	s := startMillrace(b, class, setting{replica: true, metered: true, s3Latency: slowS3, flags: []string{"--flush-interval", flush}})
	for i := range streams {
		s.frontend.Do(b, "PUT", fmt.Sprint("/v1/stream/bill-", i), "", "Content-Type", "application/json", "Stream-Storage-Class", class).Require(b, http.StatusCreated)
	}
	records := int(3*measurementTime(b).Seconds()) * perSecond
	args := []string{
		"--prefix", "bill-", "--writers", strconv.Itoa(2 * perSecond), "--streams", strconv.Itoa(streams),
		"--size", strconv.Itoa(size), "--records", strconv.Itoa(records), "--rate", strconv.Itoa(perSecond),
	}
	b.ReportMetric(0, "ns/op")
	step := func(name string, do func()) {
		s.meter.take()
		commands := s.redisCommands(b)
		do()
		counts, gib := s.meter.take(), float64(records*size)/(1<<30)
		b.ReportMetric(counts["PUTs"]/gib, name+"-PUTs/GiB")
		b.ReportMetric(counts["GETs"]/gib, name+"-GETs/GiB")
		b.ReportMetric((s.redisCommands(b)-commands)/gib, name+"-redis-commands/GiB")
	}
	step("write", func() {
		r, err := s.load(b, append(args, "--only-write")...)
		require.NoError(b, err)
		b.ReportMetric(r.Latency.P50, "p50-ms")
		s.settle()
	})
	s.restart()
	step("read", func() {
		_, err := s.load(b, append(args, "--only-read")...)
		require.NoError(b, err)
	})
}

// followerGets makes one block with each append, and counts what the followers' frontend fetches.
func followerGets(b *testing.B, s *system) (figures, error) {
	r, err := s.load(b, "--writers", "1", "--streams", "1", "--followers", "1000", "--rate", "10")
	return figures{"GETs/block": s.meter.take()["segment-GETs"] / float64(r.Checked)}, err
}
