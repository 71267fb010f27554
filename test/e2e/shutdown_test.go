package e2e

import (
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestSIGTERMFinishesAcceptedAppends(t *testing.T) {
	t.Parallel()
	steps := map[string]func(*testenv.ProxiedFrontend) *testenv.Trap{
		"during the upload": func(f *testenv.ProxiedFrontend) *testenv.Trap { return f.ToS3.HoldEvery("/segments/") },
		"during the slot":   func(f *testenv.ProxiedFrontend) *testenv.Trap { return f.ToS3.HoldEvery("/millrace/journal/") },
		"during the commit": func(f *testenv.ProxiedFrontend) *testenv.Trap { return f.ToRedis.HoldRequest(commitMarker) },
	}
	for name, hold := range steps {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t, 1, uploading()...)
			other, leaving := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
			s := createStream(t, other, "orders")

			step := hold(leaving)
			answer := inBackground(t, leaving.Client, http.MethodPost, s.path(), "1", asJSON...)
			step.Wait()
			leaving.Terminate()
			testenv.WaitFor(t, "the shutdown to begin", func() bool {
				resp, err := leaving.Try(t.Context(), http.MethodGet, "/readyz", "")
				return err != nil || resp.Status != http.StatusOK
			})
			step.Release()

			testenv.Receive(t, "the append", answer).Require(t, http.StatusNoContent)
			require.Zero(t, leaving.Wait())
			require.Equal(t, []string{"1"}, s.readAll(t, other))
		})
	}
}

func TestSIGTERMUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		server := d.Server(0)
		l := newLoad(t, server.Client, 3)
		l.addWriters(8, server.Client)
		l.addProducers(8, server.Client)
		l.advance(5)
		server.Terminate()
		require.Zero(t, server.Wait())
		server.Restart()
		l.advance(2)
		l.stopAndVerify(server.Client, d.Server(1).Client)
		require.Zero(t, l.count(storedBeforeRetry), "appends that were stored but not answered")
	})
}

func TestDrainingServerIsUnreadyButServes(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, append([]string{"--drain-delay", "10m"}, neverTimeOut...)...)
	s := createStream(t, server.Client, "news")
	events := s.follow(t, server.Client)

	server.Terminate()
	testenv.WaitFor(t, "/readyz to fail", func() bool {
		return server.Do(t, http.MethodGet, "/readyz", "").Status == http.StatusServiceUnavailable
	})
	server.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK)
	s.append(t, server.WithHTTP2(t), "1") // on a new connection
	require.Equal(t, []string{"1"}, nextRecords(t, events))

	server.Terminate()
	require.Equal(t, -1, server.Wait(), "a second signal does not wait for the delay")
}

func TestSIGTERMEndsLiveReadsCleanly(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, neverTimeOut...)
	s := createStream(t, server.Client, "news")
	followers := []*testenv.SSE{s.follow(t, server.Client), s.follow(t, server.WithHTTP2(t))}

	server.Terminate()
	for _, events := range followers {
		event, err := events.Read()
		for ; err == nil; event, err = events.Read() {
			require.NotContains(t, event.Data, `"streamClosed":true`, "the stream outlives the server")
		}
		require.ErrorIs(t, err, io.EOF)
	}
	require.Zero(t, server.Wait())
}
