package e2e

import (
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const mib = 1 << 20

func TestSlowSendersHoldBoundedMemory(t *testing.T) {
	t.Parallel()
	const senders, bodySize, bodiesThatFit = 256, mib, 8
	server := testenv.StartEmbedded(t, "--buffer-size", "8MiB", "--max-body-size", "1MiB")
	s := createStream(t, server.Client, "orders")
	body := jsonString(bodySize)

	ended := make(chan int, senders)
	for range senders {
		conn := sendHead(t, server, http.MethodPost, s.path(), bodySize)
		// Either call fails if the server hangs up, which is one of the ways to be turned away.
		go func() { _, _ = io.WriteString(conn, body[:bodySize-1]) }()
		go func() {
			status, _ := readStatus(conn)
			ended <- status
		}()
	}
	for range senders - bodiesThatFit {
		status := testenv.Receive(t, "a stalled sender to be turned away", ended)
		require.Contains(t, []int{0, http.StatusRequestTimeout, http.StatusServiceUnavailable}, status)
	}

	retryWhileBusy(t, server.Client, http.MethodPost, s.path(), body).Require(t, http.StatusNoContent)
	require.Less(t, server.PeakMemory(), senders*bodySize/2)
}

func TestSlowReadersHoldBoundedMemory(t *testing.T) {
	t.Parallel()
	// The record is larger than a socket's buffers, so the kernel cannot take it off the server's hands.
	const readers, recordSize = 96, 8 * mib
	for name, query := range map[string]string{"catch-up": "", "SSE": "&live=sse"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartEmbedded(t, "--buffer-size", "32MiB", "--max-body-size", "8MiB", "--cache-size", "16MiB")
			s := createStream(t, server.Client, "large")
			record := jsonString(recordSize)
			s.append(t, server.Client, record)

			begun := make(chan int, readers)
			for range readers {
				conn := sendHead(t, server, http.MethodGet, s.from(0)+query, 0)
				go func() {
					status, _ := readStatus(conn) // zero fails the test below
					begun <- status
				}()
			}
			for range readers {
				require.Contains(t, []int{http.StatusOK, http.StatusServiceUnavailable}, testenv.Receive(t, "a response to begin", begun))
			}

			resp := retryWhileBusy(t, server.Client, http.MethodGet, s.from(0), "").Require(t, http.StatusOK)
			require.True(t, resp.Body == "["+record+"]", "a prompt reader gets the whole record")
			retryWhileBusy(t, server.Client, http.MethodPost, s.path(), "1").Require(t, http.StatusNoContent)
			require.Less(t, server.PeakMemory(), readers*recordSize/3)
		})
	}
}

func TestStalledFollowerHoldsBackNobodyAndMissesNothing(t *testing.T) {
	t.Parallel()
	const records = 24 // of 1 MiB: far more than the socket and the cache hold
	server := testenv.StartEmbedded(t, append([]string{"--cache-size", "4MiB"}, neverTimeOut...)...)
	s := createStream(t, server.Client, "large")
	stalled, prompt := s.follow(t, server.Client), s.follow(t, server.Client)

	for i := range records {
		s.append(t, server.Client, jsonString(mib+i))
		require.Len(t, nextRecords(t, prompt), 1)
	}
	for i := 0; i < records; {
		for _, record := range nextRecords(t, stalled) {
			require.Equal(t, mib+i, len(record))
			i++
		}
	}
}

func TestRequestsOverTheLimitAreRefusedWhileOthersWait(t *testing.T) {
	t.Parallel()
	const limit, requests = 4, 32
	// With this timeout, a 503 can only be a refusal.
	f := testenv.StartCluster(t, 0).AddProxiedFrontend("--max-requests", "4", "--backend-timeout", "10m")
	s := createStream(t, f.Client, "orders")

	f.ToS3.Hang()
	answers := make(chan testenv.Response, requests)
	for range requests {
		answer := inBackground(t, f.Client, http.MethodPost, s.path(), "1", asJSON...)
		go func() { answers <- <-answer }()
	}
	for range requests - limit {
		requireRetryLater(t, testenv.Receive(t, "a refusal", answers))
	}
	f.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK)

	f.ToS3.Heal()
	for range limit {
		testenv.Receive(t, "an admitted append", answers).Require(t, http.StatusNoContent)
	}
	require.Len(t, s.readAll(t, f.Client), limit)
}

// retryWhileBusy repeats a request for as long as the server asks it to.
func retryWhileBusy(t *testing.T, c testenv.Client, method, path, body string) (resp testenv.Response) {
	t.Helper()
	testenv.WaitFor(t, "the server to have room", func() bool {
		if resp = c.Do(t, method, path, body, asJSON...); resp.Status != http.StatusServiceUnavailable {
			return true
		}
		requireRetryLater(t, resp)
		return false
	})
	return resp
}
