package bench

import (
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/millrace-streams/millrace/test/testenv"
)

// stall is how long a request of a stalling store waits, one time in stallEvery.
const stall, stallEvery = time.Second, 100

// meter stands before a bucket. It adds S3's latency, and counts requests as S3 bills them.
type meter struct {
	url     string
	mu      sync.Mutex
	random  *rand.Rand
	counts  figures
	written map[string]bool
}

func newMeter(b *testing.B, bucket testenv.Bucket, s setting) *meter {
	m := &meter{random: rand.New(rand.NewPCG(1, 2)), counts: figures{}, written: map[string]bool{}}
	m.url = bucket.Behind(b, func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if unlucky := m.count(r); unlucky && s.stalls {
			time.Sleep(stall)
		}
		time.Sleep(s.s3Latency)
		store.ServeHTTP(w, r)
	}).Endpoint
	return m
}

func (m *meter) count(r *http.Request) (unlucky bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case r.Method == http.MethodPut, r.URL.Query().Has("list-type"): // a listing costs as much
		m.counts["PUTs"]++
	case r.Method == http.MethodGet:
		if m.counts["GETs"]++; strings.Contains(r.URL.Path, "/segments/") {
			m.counts["segment-GETs"]++
		}
	}
	if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/journal/") {
		if m.counts["journal-PUTs"]++; !m.written[r.URL.Path] {
			m.written[r.URL.Path] = true
			m.counts["journal-objects"]++
		}
	}
	return m.random.IntN(stallEvery) == 0
}

// take returns the counts since the last call.
func (m *meter) take() figures {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer clear(m.counts)
	return maps.Clone(m.counts)
}
