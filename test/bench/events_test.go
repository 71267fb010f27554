package bench

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	eventsPath  = "/v2/streams/bench/events"
	eventsBatch = 100
)

// BenchmarkEvents has 64 publishers send batches of 100 keyed events, each with a 256-byte payload,
// to one stream. Then 8 consumers each read an eighth of it, through a frontend with a cold cache.
func BenchmarkEvents(b *testing.B) {
	const publishers, consumers = 64, 8
	pool := eventBatches(1024)
	l := load{
		writers: publishers,
		path:    func(int) string { return eventsPath },
		body:    func(writer, n int) []byte { return pool[(writer*len(pool)/publishers+n)%len(pool)] },
	}
	d, cluster := measurementTime(b), testenv.StartCluster(b, 0)
	in := addFrontend(b, cluster)
	in.Do(b, http.MethodPost, "/v2/streams", `{"name":"bench"}`).Require(b, http.StatusCreated)
	var issued struct{ Key string }
	resp := in.Do(b, http.MethodPost, "/v2/keys", `{"permissions":["stream:publish","stream:consume"]}`).Require(b, http.StatusCreated)
	require.NoError(b, json.Unmarshal([]byte(resp.Body), &issued))
	l.key = issued.Key

	total := 0
	b.Run("publish", func(b *testing.B) {
		saveProfile := in.profile(b, warmUp+d)
		m := l.run(b, in.Addr, d)
		saveProfile()
		m.report(b, "requests/s")
		b.ReportMetric(m.rate()*eventsBatch, "events/s")
		for _, sent := range m.sent {
			total += sent * eventsBatch
		}
	})
	for _, limit := range []int{eventsBatch, 1000} {
		b.Run(fmt.Sprint("consume-", limit), func(b *testing.B) {
			require.Positive(b, total, "needs the publish workload")
			out := addFrontend(b, cluster)
			saveProfile := out.profile(b, d/2)
			start, share := time.Now(), total/eventsBatch/consumers*eventsBatch
			var group errgroup.Group
			for i := range consumers {
				group.Go(func() error { return consume(out.Addr, l.key, i*share, share, limit) })
			}
			require.NoError(b, group.Wait())
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(share*consumers)/time.Since(start).Seconds(), "events/s")
			saveProfile()
			var stream struct {
				Next int `json:"next_sequence"`
			}
			require.NoError(b, json.Unmarshal([]byte(out.Do(b, http.MethodGet, "/v2/streams/bench", "").Body), &stream))
			require.Equal(b, total, stream.Next)
		})
	}
}

func eventBatches(n int) [][]byte {
	batches := make([][]byte, n)
	for i, data := range payloads(n*eventsBatch, 256) {
		batch, before := &batches[i/eventsBatch], ","
		if *batch == nil {
			before = `{"events":[`
		}
		*batch = fmt.Appendf(*batch, `%s{"key":"user-%d","type":"order.%s","data":%s}`, before, i*7919%10_000, words[i%4], data)
	}
	for i := range batches {
		batches[i] = append(batches[i], "]}"...)
	}
	return batches
}

// consume pages through count events by cursor. Decoding them would cost more than serving them,
// so it checks that each page is full and starts at the right event.
func consume(addr, key string, from, count, limit int) error {
	client := &http.Client{Transport: &http.Transport{}, Timeout: testenv.Patience}
	defer client.CloseIdleConnections()
	var page bytes.Buffer
	for start := fmt.Sprint("start_sequence=", from); count > 0; {
		n := min(limit, count)
		request, err := http.NewRequest(http.MethodGet, fmt.Sprintf("http://%s%s?limit=%d&%s", addr, eventsPath, n, start), nil)
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", "Bearer "+key)
		resp, err := client.Do(request)
		if err != nil {
			return err
		}
		page.Reset()
		_, err = io.Copy(&page, resp.Body)
		resp.Body.Close()
		head, foot := page.Bytes()[:min(page.Len(), 200)], page.Bytes()[max(page.Len()-200, 0):]
		if err != nil || !bytes.Contains(head, fmt.Appendf(nil, `"sequence_number":%d,`, from)) || !bytes.Contains(foot, fmt.Appendf(nil, `"count":%d}`, n)) {
			return fmt.Errorf("page from %d is %s … %s (%w)", from, head, foot, err)
		}
		_, cursor, _ := bytes.Cut(foot, []byte(`"next_cursor":"`))
		cursor, _, _ = bytes.Cut(cursor, []byte(`"`))
		start, from, count = "cursor="+string(cursor), from+n, count-n
	}
	return nil
}
