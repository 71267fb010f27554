package e2e

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// quickTimeout shortens the tests that must wait for a backend to time out.
var quickTimeout = []string{"--backend-timeout", "3s"}

func TestOutageGives503AndServiceResumes(t *testing.T) {
	t.Parallel()
	outages := map[string]func(*testenv.ProxiedFrontend){
		"S3 refuses":    func(f *testenv.ProxiedFrontend) { f.ToS3.Refuse() },
		"S3 hangs":      func(f *testenv.ProxiedFrontend) { f.ToS3.Hang() },
		"Redis refuses": func(f *testenv.ProxiedFrontend) { f.ToRedis.Refuse() },
		"Redis hangs":   func(f *testenv.ProxiedFrontend) { f.ToRedis.Hang() },
	}
	for name, begin := range outages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t, 1)
			healthy, f := cluster.Frontends[0].Client, cluster.AddProxiedFrontend(quickTimeout...)
			s := createStream(t, f.Client, "orders")
			s.append(t, f.Client, `"before"`)
			uncached := createStream(t, healthy, "uncached")
			uncached.append(t, healthy, tooLargeForInline)
			f.Do(t, http.MethodGet, "/readyz", "").Require(t, http.StatusOK)

			cluster.Frontends[0].Pause() // or it might write the journal for the other
			begin(f)
			write := inBackground(t, f.Client, http.MethodPost, s.path(), `"during"`, asJSON...)
			read := inBackground(t, f.Client, http.MethodGet, uncached.path(), "")
			waitForStatus(t, f.Client, "/readyz", http.StatusServiceUnavailable)
			f.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK)
			requireRetryLater(t, testenv.Receive(t, "the append", write))
			requireRetryLater(t, testenv.Receive(t, "the read", read))

			f.ToS3.Heal()
			f.ToRedis.Heal()
			cluster.Frontends[0].Resume()
			waitForStatus(t, f.Client, "/readyz", http.StatusOK)
			s.append(t, f.Client, `"after"`)
			require.Equal(t, []string{tooLargeForInline}, uncached.readAll(t, f.Client))

			// The append that got 503 has an unknown outcome: it may be there, once.
			records := s.readAll(t, healthy)
			if i := slices.Index(records, `"during"`); i >= 0 {
				records = slices.Delete(records, i, i+1)
			}
			require.Equal(t, []string{`"before"`, `"after"`}, records)
		})
	}
}

func TestAppendsQueuedBehindAHungUploadAllGetAnAnswer(t *testing.T) {
	t.Parallel()
	f := testenv.StartCluster(t, 0).AddProxiedFrontend(append(uploading("--upload-slots", "1"), quickTimeout...)...)
	l := newLoad(t, f.Client, 2)
	l.addProducers(8, f.Client)
	l.advance(2)

	s := createStream(t, f.Client, "queued")
	f.ToS3.Hang()
	var answers []<-chan testenv.Response
	for range 32 {
		answers = append(answers, inBackground(t, f.Client, http.MethodPost, s.path(), "1", asJSON...))
	}
	for _, answer := range answers {
		requireRetryLater(t, testenv.Receive(t, "a queued append", answer))
	}
	f.ToS3.Heal()

	l.advance(2)
	l.stopAndVerify(f.Client)
}

func waitForStatus(t *testing.T, c testenv.Client, path string, status int) {
	t.Helper()
	testenv.WaitFor(t, path+" to answer "+http.StatusText(status), func() bool {
		return c.Do(t, http.MethodGet, path, "").Status == status
	})
}
