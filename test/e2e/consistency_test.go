package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestConcurrentWritersGetDistinctGapFreePositions(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		a, b := d.Server(0).Client, d.Server(1).Client
		l := newLoad(t, a, 1)
		for _, c := range []testenv.Client{a, b} {
			l.addWriters(12, c)
			l.addProducers(4, c)
		}
		l.advance(20)
		l.stopAndVerify(a, b)
		require.Zero(t, l.count(failed))
	})
}

// The reader gets no notices, so nothing here can pass by a cache being invalidated in time.
func TestOneFrontendSeesAnothersWritesAtOnce(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1)
	deaf := cluster.AddProxiedFrontend()
	deaf.ToRedis.DropMessages()
	a, b := cluster.Frontends[0].Client, deaf.Client

	t.Run("appends", func(t *testing.T) {
		s := createStream(t, a, "appends")
		for i := range 20 {
			record := fmt.Sprint(i)
			require.Equal(t, i+1, s.append(t, a, record))
			requireNextOffset(t, i+1, b.Do(t, http.MethodHead, s.path(), ""))
			require.Equal(t, []string{record}, splitRecords(t, b.Do(t, http.MethodGet, s.from(i), "").Body))
		}
	})

	t.Run("a create after a 404", func(t *testing.T) {
		for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodPost} {
			s := stream("after-" + method)
			b.Do(t, method, s.path(), "0", asJSON...).Require(t, http.StatusNotFound)
			createStream(t, a, s).append(t, a, "1")
			if method == http.MethodPost {
				require.Equal(t, 2, s.append(t, b, "2"))
			} else {
				require.Equal(t, []string{"1"}, s.readAll(t, b))
			}
		}
	})

	t.Run("a close", func(t *testing.T) {
		s := createStream(t, a, "closed")
		s.append(t, b, "1")
		a.Do(t, http.MethodPost, s.path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
		b.Do(t, http.MethodPost, s.path(), "2", asJSON...).Require(t, http.StatusConflict)
		require.Equal(t, []string{"1"}, s.readAll(t, b))
	})

	t.Run("a delete", func(t *testing.T) {
		s := createStream(t, a, "deleted")
		s.append(t, b, "1")
		a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
		b.Do(t, http.MethodPost, s.path(), "2", asJSON...).Require(t, http.StatusNotFound)
		b.Do(t, http.MethodGet, s.path(), "").Require(t, http.StatusNotFound)
	})

	t.Run("a new stream of the same name", func(t *testing.T) {
		s := createStream(t, a, "reborn")
		s.append(t, b, `"old"`)
		require.Equal(t, []string{`"old"`}, s.readAll(t, b))
		a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
		createStream(t, a, s).append(t, a, `"new"`)
		require.Equal(t, []string{`"new"`}, s.readAll(t, b))
		require.Equal(t, 2, s.append(t, b, `"newer"`))
	})

	t.Run("a new content type under the same name", func(t *testing.T) {
		s := createStream(t, a, "retyped")
		s.append(t, b, "1")
		a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
		a.Do(t, http.MethodPut, s.path(), "", "Content-Type", "text/plain").Require(t, http.StatusCreated)
		b.Do(t, http.MethodPost, s.path(), "not JSON", "Content-Type", "text/plain").Require(t, http.StatusNoContent)
		require.Equal(t, "not JSON", a.Do(t, http.MethodGet, s.path(), "").Body)
	})
}

func TestRacingRequestsHaveOneWinner(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		const racers = 16
		s := stream("contested")
		race := func(method, body string, headers ...string) map[int]int {
			var answers []<-chan testenv.Response
			for i := range racers {
				answers = append(answers, inBackground(t, d.Server(i).Client, method, s.path(), body, headers...))
			}
			statuses := map[int]int{}
			for _, answer := range answers {
				statuses[testenv.Receive(t, "an answer", answer).Status]++
			}
			return statuses
		}

		require.Equal(t, map[int]int{http.StatusCreated: 1, http.StatusOK: racers - 1},
			race(http.MethodPut, `"create"`, asJSON...))
		require.Equal(t, map[int]int{http.StatusOK: 1, http.StatusNoContent: racers - 1},
			race(http.MethodPost, `"producer"`, asProducer("p", 0)...))
		require.Equal(t, map[int]int{http.StatusNoContent: 1, http.StatusConflict: racers - 1},
			race(http.MethodPost, `"seq"`, append([]string{"Stream-Seq", "1"}, asJSON...)...))
		require.Equal(t, map[int]int{http.StatusNoContent: 1, http.StatusConflict: racers - 1},
			race(http.MethodPost, `"close"`, append([]string{"Stream-Closed", "true"}, asJSON...)...))
		require.Equal(t, []string{`"create"`, `"producer"`, `"seq"`, `"close"`}, s.readAll(t, d.Server(1).Client))
	})
}
