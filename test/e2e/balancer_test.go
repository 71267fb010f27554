package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// noDrain is for clusters that are stopped only when their test is over.
var noDrain = []string{"--drain-delay", "0s"}

func requireAllServed(t *testing.T, b *testenv.Balanced) {
	t.Helper()
	for _, f := range b.Control("status") {
		require.Positive(t, f.Answers, "answers from %s", f.Addr)
	}
}

func TestFrontendsComeAndGoUnderLoad(t *testing.T) {
	t.Parallel()
	b := testenv.StartBalanced(t, 1, neverTimeOut...)
	l := newLoad(t, b.Client, 2)
	l.pause = 50 * time.Millisecond // the roll takes seconds, and other tests need the cores
	l.addProducers(4, b.Client)
	l.addProducers(2, b.WithHTTP2(t))
	l.addWriters(4, b.Client) // they never repeat a record, so a copy would be the balancer's doing
	followers := []*follower{startFollower(t, b.Client, l.streams[0]), startFollower(t, b.WithHTTP2(t), l.streams[1])}
	allServe := func(frontends []testenv.BalancedFrontend) {
		t.Helper()
		require.Len(t, frontends, 3)
		testenv.WaitFor(t, "each frontend to answer", func() bool {
			l.advance(3)
			now := b.Control("status")
			return slices.EqualFunc(frontends, now, func(before, after testenv.BalancedFrontend) bool {
				return after.State == "up" && after.Answers > before.Answers
			})
		})
	}
	l.advance(3)

	grown := b.Control("scale", "3")
	allServe(grown)

	rolled := b.Control("roll")
	allServe(rolled)
	for _, old := range grown {
		require.NoDirExists(t, fmt.Sprint("/proc/", old.PID), "a frontend from before the roll")
	}

	require.NoError(t, syscall.Kill(rolled[0].PID, syscall.SIGKILL))
	l.advance(3)
	testenv.WaitFor(t, "the killed frontend to be replaced", func() bool { return b.Control("status")[0].PID != rolled[0].PID })
	allServe(b.Control("status"))

	l.stopAndVerify(b.Client)
	t.Logf("%d appends met a failure", l.count(failed))
	for _, f := range followers {
		want := f.stream.readAll(t, b.Client)
		require.Equal(t, want, f.await(t, len(want)))
		require.Greater(t, f.connections.Load(), int64(1), "the roll must have moved the follower")
	}
}

func TestBalancer(t *testing.T) {
	t.Parallel()
	b := testenv.StartBalanced(t, 2, slices.Concat(noDrain, neverTimeOut)...)
	protocols := map[string]testenv.Client{"HTTP/1.1": b.Client, "HTTP/2.0": b.WithHTTP2(t)}

	t.Run("passes each event and frame on at once", func(t *testing.T) {
		for proto, c := range protocols {
			require.Equal(t, proto, c.Do(t, http.MethodGet, "/readyz", "").Require(t, http.StatusOK).Proto)
			s := createStream(t, c, stream("live-"+proto[5:]))
			events := s.follow(t, c)
			session := c.OpenAppendSession(t, "/v1/streams/"+string(s)+"/records", "S2-Basin", "millrace")
			for i := range 3 {
				session.Send(testenv.AppendInput(fmt.Sprint(i)))
				require.Equal(t, testenv.AppendAnswer{Start: i, End: i + 1, Tail: i + 1}, session.Next(t))
				require.Equal(t, []string{fmt.Sprint(i)}, nextRecords(t, events))
			}
			require.NoError(t, session.Close())
			_, err := session.Answer()
			require.ErrorIs(t, err, io.EOF)
		}
	})

	t.Run("takes the headers that a frontend takes", func(t *testing.T) {
		b.Do(t, http.MethodGet, "/readyz", "", "X-Padding", strings.Repeat("x", 31<<10)).Require(t, http.StatusOK)
	})

	t.Run("tells frontends the client's true address", func(t *testing.T) {
		const allowed = "127.0.0.99"
		s := createStream(t, b.Client, "guarded")
		key := issueKey(t, b.Client, mayConsume+`,"ip_allowlist":["`+allowed+`"]`).Key
		b.WithKey(key).Do(t, http.MethodGet, s.from(0), "", "X-Forwarded-For", allowed).Require(t, http.StatusForbidden)

		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(allowed)}}
		client := http.Client{Transport: &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}, Timeout: testenv.Patience}
		resp, err := client.Get(b.URL + s.from(0) + "&access_token=" + key)
		require.NoError(t, err)
		resp.Body.Close()
		require.Equal(t, http.StatusOK, resp.StatusCode)
	})

	t.Run("does not invite a client to repeat a write that a frontend may have applied", func(t *testing.T) {
		h2 := b.WithHTTP2(t)
		s := createStream(t, h2, "in-doubt")
		body, feed := io.Pipe()
		defer feed.Close()
		status := make(chan int, 1)
		go func() {
			defer close(status)
			if resp, err := h2.Open(t.Context(), http.MethodPost, s.path(), body, asJSON...); err == nil {
				resp.Body.Close()
				status <- resp.StatusCode
			}
		}()
		var killed int
		testenv.WaitFor(t, "a frontend to have the append", func() bool {
			for _, f := range b.Control("status") {
				if scrape(t, testenv.NewClient(t, "http://"+f.Addr, b.Key)).sum("millrace_budget_memory_bytes") > 0 {
					killed = f.PID
				}
			}
			return killed != 0
		})
		require.NoError(t, syscall.Kill(killed, syscall.SIGKILL))
		require.Equal(t, http.StatusBadGateway, testenv.Receive(t, "the answer", status))
		testenv.WaitFor(t, "the frontend to be replaced", func() bool {
			now := b.Control("status")
			return len(now) == 2 && !slices.ContainsFunc(now, func(f testenv.BalancedFrontend) bool { return f.PID == killed || f.State != "up" })
		})
	})

	t.Run("passes a refusal to a client that is still writing", func(t *testing.T) { requireRefusalsArrive(t, b.Addr, b.Client) })

	t.Run("refuses what it cannot do", func(t *testing.T) {
		for message, args := range map[string][]string{
			"from 1 to 16 frontends": {"scale", "0"},
			"already running":        {"up", "--millrace", testenv.Build(t, "./cmd/millrace")},
		} {
			code, output := b.TryCommand(args...)
			require.Equal(t, 1, code)
			require.Contains(t, output, message)
		}
		require.Len(t, b.Control("status"), 2)
	})

	t.Run("stops every process on Ctrl-C, and keeps the data and the key", func(t *testing.T) {
		s := createStream(t, b.Client, "kept")
		s.append(t, b.Client, "1")
		children := childrenOf(t, b.PID())
		require.Len(t, children, 5)
		require.NoError(t, syscall.Kill(b.PID(), syscall.SIGINT))
		require.Zero(t, b.Wait())
		for _, pid := range children {
			require.NoDirExists(t, "/proc/"+pid)
		}
		b.Restart()
		require.Equal(t, []string{"1"}, s.readAll(t, b.Client))
	})
}

func childrenOf(t *testing.T, pid int) (children []string) {
	t.Helper()
	files, err := filepath.Glob("/proc/[0-9]*/status")
	require.NoError(t, err)
	for _, file := range files {
		status, _ := os.ReadFile(file) // another test's process may have ended
		if strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			children = append(children, filepath.Base(filepath.Dir(file)))
		}
	}
	return children
}

// follower reads a stream over SSE, and resumes from its last control event whenever the response ends.
type follower struct {
	stream      stream
	connections atomic.Int64

	mu      sync.Mutex
	records []string
}

func startFollower(t *testing.T, c testenv.Client, s stream) *follower {
	f := &follower{stream: s}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		for from := "-1"; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			var err error
			if from, err = f.readFrom(t.Context(), c, from); err != nil {
				t.Errorf("follower of %s: %v", s, err)
				return
			}
		}
	})
	return f
}

// readFrom fails only on an event that is malformed.
func (f *follower) readFrom(ctx context.Context, c testenv.Client, from string) (next string, _ error) {
	events, lost := c.TrySSE(ctx, f.stream.path()+"?live=sse&offset="+from)
	if lost == nil {
		defer events.Close()
		f.connections.Add(1)
	}
	var pending []json.RawMessage
	for lost == nil {
		var event testenv.SSEEvent
		switch event, lost = events.Read(); event.Name {
		case "data":
			var page []json.RawMessage
			if err := json.Unmarshal([]byte(event.Data), &page); err != nil {
				return "", err
			}
			pending = append(pending, page...)
		case "control":
			var control struct{ StreamNextOffset string }
			if err := json.Unmarshal([]byte(event.Data), &control); err != nil {
				return "", err
			}
			f.mu.Lock()
			for _, record := range pending {
				f.records = append(f.records, string(record))
			}
			f.mu.Unlock()
			from, pending = control.StreamNextOffset, nil
		}
	}
	return from, nil
}

// await returns all that the follower has read, once that is at least n records.
func (f *follower) await(t *testing.T, n int) (records []string) {
	t.Helper()
	testenv.WaitFor(t, "a follower to catch up", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		records = slices.Clone(f.records)
		return len(records) >= n
	})
	return records
}
