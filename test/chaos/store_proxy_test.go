package chaos

import (
	"bytes"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/millrace-streams/millrace/test/testenv"
)

// storeProxy stands between the frontends and MinIO. It speaks HTTP, so that a fault can pick its place in an exchange.
type storeProxy struct {
	url, target string
	transport   *http.Transport
	counts      *tally
	// conditional is set if the store has conditional writes.
	conditional bool

	mu     sync.Mutex
	random *rand.Rand
	faults []string
}

func startStoreProxy(t *testing.T, target string, conditional bool, random *rand.Rand, counts *tally) *storeProxy {
	p := &storeProxy{
		target: target, conditional: conditional, random: random, counts: counts,
		transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true},
	}
	server := httptest.NewServer(p)
	t.Cleanup(func() {
		server.Close()
		p.transport.CloseIdleConnections()
	})
	p.url = server.URL
	return p
}

// inject makes about a third of the requests suffer one of these faults, from now on.
func (p *storeProxy) inject(faults ...string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults = faults
}

func (p *storeProxy) draw() (fault string, delay time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.faults) == 0 || p.random.IntN(3) > 0 {
		return "", 0
	}
	delay = time.Duration(50+p.random.IntN(250)) * time.Millisecond
	if p.random.IntN(10) == 0 {
		delay += sweepGrace // long enough for a segment to be too old when its upload ends
	}
	return p.faults[p.random.IntN(len(p.faults))], delay
}

func (p *storeProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	sent, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	if !p.conditional && r.Header.Get("If-None-Match") != "" {
		testenv.RefuseS3(w, http.StatusNotImplemented, "NotImplemented")
		return
	}
	fault, delay := p.draw()
	body := io.Reader(bytes.NewReader(sent))
	switch {
	case fault == s3Slow:
		p.counts.add(fault, 1)
		time.Sleep(delay) // and then it takes effect, even if its sender has given up
	case fault == s3Refusal:
		p.fail(w, fault, http.StatusServiceUnavailable, "SlowDown")
		return
	case fault == s3CutUpload && r.Method == http.MethodPut:
		p.counts.add(fault, 1)
		body = io.MultiReader(bytes.NewReader(sent[:len(sent)/2]), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	status, header, received := p.forward(r, body, len(sent))
	if status == http.StatusOK {
		p.countWork(r, sent)
	} else if status == http.StatusPreconditionFailed && strings.Contains(r.URL.Path, "/journal/") {
		p.counts.add(slotsRefused, 1)
	}
	if fault == s3LateError && r.Method != http.MethodGet {
		p.fail(w, fault, http.StatusInternalServerError, "InternalError")
		return
	}
	maps.Copy(w.Header(), header)
	w.WriteHeader(status)
	if fault == s3CutDownload && r.Method == http.MethodGet && status/100 == 2 {
		p.counts.add(fault, 1)
		_, _ = w.Write(received[:len(received)/2])
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
	_, _ = w.Write(received)
}

// forward keeps the Host header, which is signed. On any failure it cuts the frontend's connection.
func (p *storeProxy) forward(r *http.Request, body io.Reader, size int) (int, http.Header, []byte) {
	out, err := http.NewRequest(r.Method, p.target+r.RequestURI, body)
	if err != nil {
		panic(err)
	}
	out.Host, out.Header, out.ContentLength = r.Host, r.Header, int64(size)
	resp, err := p.transport.RoundTrip(out)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer resp.Body.Close()
	received, err := io.ReadAll(resp.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	return resp.StatusCode, resp.Header, received
}

func (p *storeProxy) fail(w http.ResponseWriter, fault string, status int, code string) {
	p.counts.add(fault, 1)
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code><Message>injected</Message></Error>")
}

func (p *storeProxy) countWork(r *http.Request, sent []byte) {
	switch {
	case r.URL.Query().Has("delete"):
		p.counts.add(sweptSegments, bytes.Count(sent, []byte("/segments/")))
		p.counts.add(prunedEntries, bytes.Count(sent, []byte("/journal/")))
	case r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/checkpoints/") && strings.HasSuffix(r.URL.Path, "-0"):
		p.counts.add(checkpoints, 1)
	case r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "-fence"):
		p.counts.add(historiesBegun, 1)
	}
}
