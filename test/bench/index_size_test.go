package bench

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	busyStreams = 100
	sizedRecord = 256
	extentsKey  = "millrace:{millrace}:extents"
	// locatorAt is where a stored extent names its segment.
	locatorAt = 9 * 8
)

// sizedIndex is a cluster whose Redis is measured. Upkeep runs only while it settles.
type sizedIndex struct {
	*testenv.Cluster
	redis   *redis.Client
	streams int
}

func newSizedIndex(b *testing.B, streams int) *sizedIndex {
	c := testenv.StartCluster(b, 0, "--ack", "journal", "--upkeep-interval", "0", "--backend-timeout", "30s")
	return &sizedIndex{c, c.Redis.Client(), streams}
}

func sizedPath(i int) string { return fmt.Sprintf("/v1/stream/customer-%08d", i) }

// create gives each stream one record.
func (s *sizedIndex) create(b *testing.B) {
	const writers = 1024
	f, pool := s.AddFrontend(), payloads(writers, sizedRecord)
	defer f.Kill()
	group, ctx := errgroup.WithContext(b.Context())
	for w := range writers {
		group.Go(func() error {
			for i := w; i < s.streams; i += writers {
				resp, err := f.Try(ctx, http.MethodPut, sizedPath(i), string(pool[w]), "Content-Type", "application/json")
				if err != nil {
					return err
				} else if resp.Status != http.StatusCreated {
					return fmt.Errorf("create stream %d: %s", i, resp)
				}
			}
			return nil
		})
	}
	require.NoError(b, group.Wait())
}

// grow appends single records to every stream, through pipelined sessions.
func (s *sizedIndex) grow(b *testing.B, from, to int) {
	const window = 100 // for each session; more would only wait, and run into the backend timeout
	f, pool := s.AddFrontend(), payloads(window, sizedRecord)
	defer f.Kill()
	var group errgroup.Group
	client := f.WithHTTP2(b)
	for i := range s.streams {
		session := client.OpenAppendSession(b, strings.Replace(sizedPath(i), "stream", "streams", 1)+"/records")
		group.Go(func() error {
			defer session.Close()
			for n := from; n < to; {
				var frames []byte
				end := min(n+window, to)
				for _, body := range pool[:end-n] {
					frames = append(frames, testenv.InputFrame(0, testenv.AppendInput(body))...)
				}
				_, _ = session.Write(frames) // a failure shows in the acks
				for ; n < end; n++ {
					if ack, err := session.Answer(); err != nil {
						return err
					} else if ack.End != n+1 {
						return fmt.Errorf("the answer to append %d is %+v", n, ack)
					}
				}
			}
			return nil
		})
	}
	require.NoError(b, group.Wait())
}

// settle runs upkeep until it has stopped committing.
func (s *sizedIndex) settle(b *testing.B) {
	f := s.AddFrontend("--upkeep-interval", "100ms")
	defer f.Kill()
	// Passes are spaced by four times their length, which follows the number of streams and extents.
	last, since := "", time.Now()
	for quiet := testenv.Patience; time.Since(since) <= quiet; time.Sleep(100 * time.Millisecond) {
		if commit := s.redis.HGet(b.Context(), "millrace:{millrace}:meta", "commit").Val(); commit != last {
			last, since = commit, time.Now()
			quiet = 10*time.Second + time.Duration(int64(s.streams)+s.redis.ZCard(b.Context(), extentsKey).Val())*100*time.Microsecond
		}
	}
}

// report gives what all of Redis's keys take, and how long a new frontend takes to answer once they are gone.
func (s *sizedIndex) report(b *testing.B, records int) (bytes float64) {
	for _, key := range s.redis.Keys(b.Context(), "*").Val() {
		// A frontend's last reply expires by itself, and its size is that of its last batch.
		if !strings.Contains(key, ":writer:") {
			bytes += float64(s.redis.MemoryUsage(b.Context(), key, 0).Val())
		}
	}
	stored, err := s.redis.ZRange(b.Context(), extentsKey, 0, -1).Result()
	require.NoError(b, err)
	named := map[segment.ID]bool{}
	for _, extent := range stored {
		l, err := segment.DecodeLocator([]byte(extent[locatorAt:]))
		require.NoError(b, err)
		named[l.Segment] = true
	}

	require.NoError(b, s.redis.FlushAll(b.Context()).Err())
	began := time.Now()
	f := s.AddFrontend()
	defer f.Kill()
	testenv.WaitFor(b, "the recovery", func() bool { return f.Do(b, http.MethodHead, sizedPath(0), "").Status == http.StatusOK })
	b.ReportMetric(time.Since(began).Seconds(), "recovery-s")
	require.EqualValues(b, len(stored), s.redis.ZCard(b.Context(), extentsKey).Val())
	for i := 0; i < s.streams; i += max(s.streams/busyStreams, 1) {
		resp := f.Do(b, http.MethodGet, fmt.Sprintf("%s?offset=%016d_%016d", sizedPath(i), 0, records-1), "").Require(b, http.StatusOK)
		require.Greater(b, len(resp.Body), sizedRecord/2)
		require.Regexp(b, fmt.Sprintf("_%016d$", records), resp.Header.Get("Stream-Next-Offset"))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(bytes/1024, "redis-KiB")
	b.ReportMetric(float64(len(stored)), "extents")
	b.ReportMetric(float64(len(named)), "segments")
	return bytes
}

// BenchmarkIndexSize measures Redis after compaction, and a recovery from the bucket: with 100,000 idle streams,
// and after 100,000 and 1,000,000 appends to the same 100 streams.
func BenchmarkIndexSize(b *testing.B) {
	size, err := strconv.Atoi(cmp.Or(os.Getenv("BENCH_STREAMS"), "100000"))
	require.NoError(b, err, "BENCH_STREAMS")
	b.Run("idle-streams", func(b *testing.B) {
		s := newSizedIndex(b, size)
		s.create(b)
		s.settle(b)
		bytes := s.report(b, 1)
		b.ReportMetric(bytes/float64(size), "B/stream")
	})
	s, records, fewer := newSizedIndex(b, busyStreams), 1, 0.0
	s.create(b)
	for _, appends := range []int{size, 10 * size} {
		b.Run(fmt.Sprint("appends-", appends), func(b *testing.B) {
			s.grow(b, records, appends/busyStreams)
			records = appends / busyStreams
			s.settle(b)
			bytes := s.report(b, records)
			if fewer > 0 {
				b.ReportMetric(bytes/fewer, "x-redis-of-a-tenth")
			}
			fewer = bytes
		})
	}
}
