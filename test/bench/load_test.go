package bench

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

// load is a set of writers, each with one connection and one request in flight. It writes HTTP
// by hand: the client shares the cores with the server, and net/http's would take half of them.
type load struct {
	writers int
	key     string // the admin key if empty
	path    func(writer int) string
	body    func(writer, n int) []byte // of the writer's n-th request
}

// measurement is what a load saw. Any answer but a success fails the benchmark instead.
type measurement struct {
	sent      []int           // by each writer, warm-up included
	latencies []time.Duration // of the requests answered within the measured time, sorted
	duration  time.Duration
}

func (l load) run(b *testing.B, addr string, d time.Duration) measurement {
	m := measurement{sent: make([]int, l.writers), duration: d}
	latencies := make([][]time.Duration, l.writers)
	begin := time.Now().Add(warmUp)
	var writers errgroup.Group
	for w := range l.writers {
		writers.Go(func() (err error) {
			m.sent[w], latencies[w], err = l.write(addr, w, begin, begin.Add(d))
			return err
		})
	}
	require.NoError(b, writers.Wait())
	m.latencies = slices.Concat(latencies...)
	require.NotEmpty(b, m.latencies)
	slices.Sort(m.latencies)
	return m
}

func (l load) write(addr string, writer int, begin, end time.Time) (sent int, latencies []time.Duration, err error) {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return 0, nil, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(end.Add(testenv.Patience)); err != nil {
		return 0, nil, err
	}
	responses := bufio.NewReader(conn)
	request := fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\n"+
		"Content-Type: application/json\r\nContent-Length: ", l.path(writer), addr, cmp.Or(l.key, testenv.AdminKey))
	fixed := len(request)

	for start := time.Now(); start.Before(end); sent++ {
		body := l.body(writer, sent)
		request = strconv.AppendInt(request[:fixed], int64(len(body)), 10)
		request = append(append(request, "\r\n\r\n"...), body...)
		if _, err := conn.Write(request); err != nil {
			return 0, nil, err
		}
		if err := readSuccess(responses); err != nil {
			return 0, nil, err
		}
		answered := time.Now()
		if answered.After(begin) && answered.Before(end) {
			latencies = append(latencies, answered.Sub(start))
		}
		start = answered
	}
	return sent, latencies, nil
}

// readSuccess consumes one response, which must be a 2xx with no body or one of a stated length.
func readSuccess(r *bufio.Reader) error {
	line, err := r.ReadSlice('\n')
	if err != nil {
		return err
	}
	if !bytes.HasPrefix(line, []byte("HTTP/1.1 2")) {
		status := string(line)
		rest, _ := io.ReadAll(io.LimitReader(r, int64(r.Buffered())))
		return fmt.Errorf("unexpected response: %s%s", status, rest)
	}
	length := 0
	for len(line) > len("\r\n") {
		if line, err = r.ReadSlice('\n'); err != nil {
			return err
		}
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length:")); ok {
			if length, err = strconv.Atoi(string(bytes.TrimSpace(value))); err != nil {
				return err
			}
		}
	}
	_, err = r.Discard(length)
	return err
}

func (m measurement) rate() float64 { return float64(len(m.latencies)) / m.duration.Seconds() }

func (m measurement) report(b *testing.B, unit string) {
	percentile := func(p int) float64 { return m.latencies[len(m.latencies)*p/100].Seconds() * 1e3 }
	b.ReportMetric(0, "ns/op") // hides it
	b.ReportMetric(m.rate(), unit)
	b.ReportMetric(percentile(50), "p50-ms")
	b.ReportMetric(percentile(99), "p99-ms")
}
