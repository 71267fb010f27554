package bench

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	queryBatch = 1000
	rareEvents = 10
	// queryCache is small enough for a tenth of the events to fill it, so that it takes the same at both sizes.
	queryCache = "32MiB"
	sumQuery   = "FEATURES(aggregate) FROM 'order' FILTER _.cents > 10000 AGGREGATE SUM(_.cents)"
)

// orderEvents is a cluster with events of about 256 bytes, each tagged as an order and with one of 10,000 users.
type orderEvents struct {
	*testenv.Cluster
	count, sum int
	// bearer is the header that carries a token.
	bearer []string
}

func cents(i int) int { return i * 7919 % 50_000 }

func storeOrders(b *testing.B, count int) *orderEvents {
	o := &orderEvents{Cluster: testenv.StartCluster(b, 1, "--upkeep-interval", "0"), count: count}
	in, pool := o.Frontends[0], payloads(16*queryBatch, 230)
	defer in.Kill()
	var issued struct{ Token string }
	resp := in.Do(b, http.MethodPost, "/api/v2/auth", `{"appId":"com.example.bench","displayName":"Bench","version":"1"}`, "Content-Type", "application/json")
	require.NoError(b, json.Unmarshal([]byte(resp.Require(b, http.StatusOK).Body), &issued))
	o.bearer = []string{"Authorization", "Bearer " + issued.Token, "Content-Type", "application/json"}
	var body []byte
	for i := range count {
		rare := ""
		if i%(count/rareEvents) == count/rareEvents/2 {
			rare = `,"rare"`
		}
		if cents(i) > 10000 {
			o.sum += cents(i)
		}
		fields := pool[i%len(pool)]
		body = fmt.Appendf(body, `,{"tags":["order","user:%d"%s],"payload":%s,"n":%d,"cents":%d}}`, i*31%10_000, rare, fields[:len(fields)-1], i, cents(i))
		if (i+1)%queryBatch == 0 || i == count-1 {
			in.Do(b, http.MethodPost, "/api/v2/events/publish", `{"data":[`+string(body[1:])+"]}", o.bearer...).Require(b, http.StatusOK)
			body = body[:0]
		}
	}
	return o
}

// query returns the results, which must be numbers, and how long they took.
func (o *orderEvents) query(b *testing.B, s *testenv.Server, text string) (results []int, took time.Duration) {
	start := time.Now()
	resp := s.Do(b, http.MethodPost, "/api/v2/events/query", fmt.Sprintf(`{"query":%q,"order":"asc"}`, text), o.bearer...)
	took = time.Since(start)
	for line := range strings.Lines(resp.Require(b, http.StatusOK).Body) {
		var result struct {
			Type    string
			Payload int
		}
		require.NoError(b, json.Unmarshal([]byte(line), &result), line)
		if result.Type != "offsets" {
			require.Equal(b, "event", result.Type, line)
			results = append(results, result.Payload)
		}
	}
	b.ReportMetric(0, "ns/op")
	return results, took
}

// fetching runs a query on a cold frontend, and reports what that took from the bucket, HTTP headers included.
func (o *orderEvents) fetching(b *testing.B, text string) []int {
	out := o.AddProxiedFrontend()
	defer out.Kill()
	before := out.ToS3.Replied()
	results, took := o.query(b, out.Server, text)
	fetched := float64(out.ToS3.Replied() - before)
	b.ReportMetric(100*fetched/float64(o.Bucket.Size(b)), "%-of-stored")
	b.ReportMetric(fetched/1e3, "fetched-KB")
	b.ReportMetric(took.Seconds()*1e3, "ms")
	return results
}

// peak is the memory of a new frontend that has summed all events, and sent them all in both directions.
func (o *orderEvents) peak(b *testing.B) float64 {
	out := o.AddFrontend("--cache-size", queryCache)
	defer out.Kill()
	sum, _ := o.query(b, out, sumQuery)
	require.Equal(b, []int{o.sum}, sum)
	for order, last := range map[string]int{"ASC": o.count - 1, "DESC": 0} {
		all, _ := o.query(b, out, "FROM allEvents ORDER "+order+" SELECT _.n")
		require.Len(b, all, o.count)
		require.Equal(b, last, all[o.count-1])
	}
	return float64(out.PeakMemory())
}

// BenchmarkQuery runs AQL over 2 million events, published in batches of 1,000, through frontends with cold caches.
func BenchmarkQuery(b *testing.B) {
	count, err := strconv.Atoi(cmp.Or(os.Getenv("BENCH_EVENTS"), "2000000"))
	require.NoError(b, err, "BENCH_EVENTS")
	o := storeOrders(b, count)
	b.Run("rare-tag", func(b *testing.B) {
		require.Len(b, o.fetching(b, "FROM 'rare' SELECT _.n"), rareEvents)
	})
	b.Run("last", func(b *testing.B) {
		require.Equal(b, []int{count - 1}, o.fetching(b, "FEATURES(aggregate) FROM 'order' AGGREGATE LAST(_.n)"))
	})
	b.Run("filter-sum", func(b *testing.B) {
		out := addFrontend(b, o.Cluster)
		defer out.Kill()
		saveProfile := out.profile(b, time.Duration(count)*time.Microsecond)
		sum, took := o.query(b, out.Server, sumQuery)
		saveProfile()
		require.Equal(b, []int{o.sum}, sum)
		b.ReportMetric(float64(count)/took.Seconds(), "events/s")
	})
	b.Run("memory", func(b *testing.B) {
		all, tenth := o.peak(b), storeOrders(b, count/10).peak(b)
		b.ReportMetric(all/1e6, "peak-MB")
		b.ReportMetric(all/tenth, "x-peak-of-a-tenth")
	})
}
