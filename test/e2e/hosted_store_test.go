package e2e

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// Each of these makes MinIO behave as docs/services.md says that a hosted store does.

type storeFront = func(w http.ResponseWriter, r *http.Request, store http.Handler)

func oneWriteASecond(code string) storeFront {
	var (
		mu      sync.Mutex
		written = map[string]time.Time{}
	)
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		mu.Lock()
		tooSoon := r.Method == http.MethodPut && time.Since(written[r.URL.Path]) < time.Second
		if r.Method == http.MethodPut && !tooSoon {
			written[r.URL.Path] = time.Now()
		}
		mu.Unlock()
		if tooSoon {
			testenv.RefuseS3(w, http.StatusTooManyRequests, code)
			return
		}
		store.ServeHTTP(w, r)
	}
}

func likeGCS() storeFront {
	limited := oneWriteASecond("SlowDown")
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.URL.Query().Has("delete") {
			testenv.RefuseS3(w, http.StatusBadRequest, "NotImplemented")
			return
		}
		if r.Header.Get("If-None-Match") != "" {
			testenv.RefuseS3(w, http.StatusBadRequest, "NotImplemented")
			return
		}
		r.Header.Set("Accept-Encoding", r.Header.Get("Accept-Encoding")+",gzip(gfe)")
		limited(w, r, store)
	}
}

var listedObject = regexp.MustCompile(`<Contents>.*?</Contents>`)

func likeADirectoryBucket(w http.ResponseWriter, r *http.Request, store http.Handler) {
	switch prefix := r.URL.Query().Get("prefix"); {
	case !r.URL.Query().Has("list-type"):
		store.ServeHTTP(w, r)
	case prefix != "" && !strings.HasSuffix(prefix, "/"):
		testenv.RefuseS3(w, http.StatusBadRequest, "InvalidRequest")
	default:
		sorted := httptest.NewRecorder()
		store.ServeHTTP(sorted, r)
		left := listedObject.FindAll(sorted.Body.Bytes(), -1)
		w.WriteHeader(sorted.Code)
		_, _ = w.Write(listedObject.ReplaceAllFunc(sorted.Body.Bytes(), func([]byte) (last []byte) {
			last, left = left[len(left)-1], left[:len(left)-1]
			return last
		}))
	}
}

func withOnlyMD5(w http.ResponseWriter, r *http.Request, store http.Handler) {
	body, _ := io.ReadAll(r.Body)
	sum := md5.Sum(body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	switch {
	case r.Header.Get("X-Amz-Checksum-Crc32")+r.Header.Get("X-Amz-Sdk-Checksum-Algorithm")+r.Header.Get("X-Amz-Checksum-Mode") != "":
		testenv.RefuseS3(w, http.StatusBadRequest, "InvalidArgument")
	case r.URL.Query().Has("delete") && r.Header.Get("Content-MD5") != base64.StdEncoding.EncodeToString(sum[:]):
		testenv.RefuseS3(w, http.StatusBadRequest, "MissingContentMD5")
	default:
		store.ServeHTTP(w, r)
	}
}

func TestHostedStoresServeRecoverAndFreeSpace(t *testing.T) {
	t.Parallel()
	for name, front := range map[string]storeFront{
		"R2": oneWriteASecond("TooManyRequests"), "GCS": likeGCS(), "S3 Express": likeADirectoryBucket, "only Content-MD5": withOnlyMD5,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testenv.StartCluster(t, 0, fastUpkeep...)
			direct := c.Bucket
			c.Bucket = direct.Behind(t, front)
			commandsOnCluster(t, c.Redis, c.Bucket)(0, "check")
			a, b := c.AddFrontend(), c.AddFrontend()

			s := createStream(t, a.Client, "orders")
			var want []string
			for i := range 10 {
				first, second := fmt.Sprint(2*i), fmt.Sprint(2*i+1)
				other := inBackground(t, b.Client, http.MethodPost, s.path(), second, asJSON...)
				s.append(t, a.Client, first)
				testenv.Receive(t, "the append", other).Require(t, http.StatusNoContent)
				want = append(want, first, second)
			}
			stored := s.readAll(t, b.Client)
			require.ElementsMatch(t, want, stored)
			awaitUpkeep(t, a.Client, direct)

			stopAll(c)
			require.NoError(t, c.Redis.Client().FlushAll(t.Context()).Err())
			direct.Delete(t, "_holder")
			require.Equal(t, stored, s.readAll(t, c.AddFrontend().Client))
		})
	}
}

func TestReadinessChecksCostAtMostOneReadASecond(t *testing.T) {
	t.Parallel()
	var probes atomic.Int64
	c := testenv.StartCluster(t, 0, noUpkeep...)
	c.Bucket = c.Bucket.Behind(t, func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.Contains(r.RequestURI, "probe") {
			probes.Add(1)
			if r.URL.Query().Has("list-type") {
				probes.Add(1000)
			}
		}
		store.ServeHTTP(w, r)
	})
	f := c.AddFrontend()
	probes.Store(0)
	began := time.Now()
	for range 100 {
		f.Do(t, http.MethodGet, "/readyz", "").Require(t, http.StatusOK)
	}
	require.Positive(t, probes.Load())
	require.LessOrEqual(t, probes.Load(), 1+int64(time.Since(began)/time.Second))
}

func TestAStalledRequestIsSentAgain(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
	other, f := c.Frontends[0].Client, c.AddProxiedFrontend()
	s, objects := createStream(t, f.Client, "orders"), "/"+c.Bucket.Name+"/millrace/"

	// None of the traps is ever released.
	upload, shipment := f.ToS3.HoldRequest("PUT "+objects+"segments/"), f.ToS3.HoldReply("PUT "+objects+"journal/")
	require.Equal(t, 1, s.append(t, f.Client, "1"))
	upload.Wait()
	shipment.Wait()

	s.append(t, other, "2")
	download := f.ToS3.HoldRequest("GET " + objects + "segments/")
	require.Equal(t, []string{"1", "2"}, s.readAll(t, f.Client))
	download.Wait()

	metrics := scrape(t, f.Client)
	require.GreaterOrEqual(t, metrics.sum("millrace_store_hedges_total"), 3.0)
	require.Zero(t, metrics.sum("millrace_store_errors_total"))
	require.Len(t, segments(t, c.Bucket), 2)
}
