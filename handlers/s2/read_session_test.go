package s2

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
	"github.com/millrace-streams/millrace/segment"
)

var followed = stream.Ref{Namespace: stream.DefaultNamespace, Name: "followed"}

// timedSite serves the reads of one empty stream on a fake clock.
type timedSite struct {
	t      *testing.T
	log    *stream.Log
	router http.Handler
	stop   context.CancelFunc
}

func onTimedSite(t *testing.T, test func(t *testing.T, s timedSite)) {
	// The process shares one compressor, whose channels must not belong to a bubble.
	b := segment.NewBuilder(segment.ID{}, nil)
	b.StartRun(1)
	b.Add(&segment.Record{})
	b.Finish()
	synctest.Test(t, func(t *testing.T) {
		ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
		require.NoError(t, err)
		defer ix.Close()
		store, err := segment.OpenDir(t.TempDir())
		require.NoError(t, err)
		states := state.New(ix, 1<<20, time.Minute)
		log := stream.NewLog(states, store, stream.Options{BlockCacheSize: 1 << 20, FrameCacheSize: 1 << 20, UploadSlots: 1})
		defer log.Close()
		_, err = log.Create(t.Context(), followed, stream.Creation{})
		require.NoError(t, err)
		running, stop := context.WithCancel(t.Context())
		defer stop()
		frontend := &handlers.Frontend{
			Gate: auth.NewGate(states, "", true), Budget: ratelimit.NewBudget(100, 1<<20), Logger: slog.New(slog.DiscardHandler),
			SSEMaxAge: 45 * time.Second, Running: running,
		}
		test(t, timedSite{t, log, handlers.NewRouter(frontend, handlers.API{Fail: fail, Routes: (&server{log: log}).readRoutes()}), stop})
	})
}

func (s timedSite) appendAfter(pause time.Duration) {
	time.Sleep(pause)
	_, err := s.log.Append(s.t.Context(), followed, stream.Append{Prepare: func(*stream.Config) ([]segment.Record, error) {
		return []segment.Record{{Body: []byte("x")}}, nil
	}})
	require.NoError(s.t, err)
}

// timedResponse notes when it was flushed and when it ended, and where in memory each write came from.
type timedResponse struct {
	*httptest.ResponseRecorder
	began   time.Time
	flushes []time.Duration
	sources []*byte
	lasted  time.Duration
}

func (w *timedResponse) Flush() { w.flushes = append(w.flushes, time.Since(w.began)) }

func (w *timedResponse) Write(p []byte) (int, error) {
	w.sources = append(w.sources, &p[0])
	return w.ResponseRecorder.Write(p)
}

// read starts a request, and returns a function that waits for its end.
func (s timedSite) read(accept media, query string) func() *timedResponse {
	return s.resume("", accept, query, "")
}

func (s timedSite) resume(prefix string, accept media, query, id string) func() *timedResponse {
	r := httptest.NewRequestWithContext(s.t.Context(), http.MethodGet, prefix+"/streams/followed/records?"+query, nil)
	r.Header.Set("Last-Event-ID", id)
	r.Header.Set("Accept", string(accept))
	w, done := &timedResponse{ResponseRecorder: httptest.NewRecorder(), began: time.Now()}, make(chan struct{})
	go func() {
		defer close(done)
		s.router.ServeHTTP(w, r)
		w.lasted = time.Since(w.began)
	}()
	synctest.Wait()
	return func() *timedResponse { <-done; return w }
}

func TestHeartbeatsComeEvery5To15SecondsUntilTheEnd(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		session := s.read(s2sMedia, "")
		time.Sleep(20 * time.Minute)
		s.stop()
		w := session()
		require.Equal(t, 20*time.Minute, w.lasted)
		require.Zero(t, w.flushes[0], "the first marks the switch to following")
		for i := 1; i < len(w.flushes); i++ {
			pause := w.flushes[i] - w.flushes[i-1]
			require.Less(t, pause, 15*time.Second)
			require.True(t, pause >= 5*time.Second || i == len(w.flushes)-1, pause)
		}
	})
}

func TestOnlyARecordExtendsTheWait(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		expired, extended := s.read(sseMedia, "wait=20"), s.read(s2sMedia, "wait=40")
		s.appendAfter(30 * time.Second)
		require.Equal(t, 20*time.Second, expired().lasted)
		require.Equal(t, http.StatusOK, expired().Code)
		require.True(t, strings.HasSuffix(expired().Body.String(), "event: done\ndata: \n\n"))
		require.Equal(t, 70*time.Second, extended().lasted)
	})
}

func TestSSEEndsAtItsMaximumAgeWithNoEndEvent(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		w := s.read(sseMedia, "")()
		require.Equal(t, 45*time.Second, w.lasted)
		require.NotRegexp(t, "done|error", w.Body.String())
	})
}

func TestAWaitEndsOnTimeAcrossConnections(t *testing.T) {
	ids := regexp.MustCompile(`(?m)^id: (.*)$`)
	for query, want := range map[string]time.Duration{"wait=50": 50 * time.Second, "wait=600": 10 * time.Minute, "seq_num=0&wait=3600": time.Hour} {
		onTimedSite(t, func(t *testing.T, s timedSite) {
			began, id := time.Now(), ""
			for {
				w := s.resume("", sseMedia, query, id)()
				require.LessOrEqual(t, w.lasted, 45*time.Second+maxPollWait)
				if strings.Contains(w.Body.String(), "event: done") {
					break
				}
				require.Less(t, time.Since(began), want)
				all := ids.FindAllStringSubmatch(w.Body.String(), -1)
				id = all[len(all)-1][1]
				time.Sleep(3 * time.Second) // as browsers do
			}
			require.Equal(t, want, time.Since(began), query)
		})
	}
}

func TestARecordRestartsAWaitThatWasCarriedOver(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		session := s.resume("", sseMedia, "wait=20", fmt.Sprint("-1:0:0@", time.Now().Add(-15*time.Second).UnixMilli()))
		s.appendAfter(4 * time.Second)
		require.Equal(t, 24*time.Second, session().lasted)
		require.Contains(t, session().Body.String(), "id: 0:1:9\n")
	})
}

func TestTheSDKsSSEIsCutOnlyWhereThatCostsItNothing(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		endless, waiting := s.resume(sdkPrefix, sseMedia, "", ""), s.resume(sdkPrefix, sseMedia, "wait=4000", "")
		s.appendAfter(time.Hour)
		require.Equal(t, time.Hour, endless().lasted)
		require.Regexp(t, `event: batch\n.*\n.*\n\n: reconnect\n$`, endless().Body.String())
		require.Equal(t, 45*time.Second, s.resume(sdkPrefix, sseMedia, "seq_num=0", "")().lasted)
		require.Equal(t, time.Hour+4000*time.Second, waiting().lasted)
	})
}

func TestALongPollWaitsAMinuteAtMost(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		w := s.read(jsonMedia, "wait=3600")()
		require.Equal(t, time.Minute, w.lasted)
		require.JSONEq(t, `{"records":[],"tail":{"seq_num":0,"timestamp":0}}`, w.Body.String())

		interrupted := s.read(jsonMedia, "wait=60")
		s.stop()
		require.Equal(t, http.StatusServiceUnavailable, interrupted().Code)
	})
}

func TestFollowersWithDifferentIDsAndBoundsShareOneEncodedBatch(t *testing.T) {
	onTimedSite(t, func(t *testing.T, s timedSite) {
		s.appendAfter(0)
		poll := s.read(jsonMedia, "wait=9")
		sessions := []func() *timedResponse{s.read(sseMedia, "seq_num=0&wait=9"), s.read(sseMedia, "count=5&bytes=9&until=99999999999999&wait=9")}
		s.appendAfter(time.Second)
		for _, session := range sessions {
			shares := 0
			for _, source := range session().sources {
				if source == poll().sources[0] {
					shares++
				}
			}
			require.Equal(t, 1, shares)
		}
	})
}
