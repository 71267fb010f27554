package segment

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// s3Config also keeps the SDK away from the developer's own AWS settings.
func s3Config(t *testing.T, b testenv.Bucket) S3Config {
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_CONFIG_FILE", os.DevNull)
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", os.DevNull)
	t.Setenv("AWS_PROFILE", "")
	t.Setenv("AWS_REGION", b.Region)
	return S3Config{
		Bucket: b.Name, Endpoint: b.Endpoint, Prefix: "/some/prefix/",
		Credentials: credentials.NewStaticCredentialsProvider(b.AccessKey, b.SecretKey, ""),
	}
}

func openS3(t *testing.T, c S3Config) *S3Store {
	t.Helper()
	s, err := OpenS3(t.Context(), c)
	require.NoError(t, err)
	return s
}

// openAltered opens a store on MinIO whose responses pass through alter, once it is open.
func openAltered(t *testing.T, alter func(*http.Response)) *S3Store {
	t.Helper()
	bucket := testenv.NewBucket(t)
	var opened atomic.Bool
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: bucket.Addr()})
	proxy.FlushInterval = -1
	proxy.ModifyResponse = func(r *http.Response) error {
		if opened.Load() {
			alter(r)
		}
		return nil
	}
	server := httptest.NewServer(proxy)
	t.Cleanup(server.Close)
	bucket.Endpoint = server.URL
	defer opened.Store(true)
	return openS3(t, s3Config(t, bucket))
}

func replaceBody(r *http.Response, body io.Reader) {
	r.Body = struct {
		io.Reader
		io.Closer
	}{body, r.Body}
}

func TestObjectsStayUnderThePrefix(t *testing.T) {
	bucket := testenv.NewBucket(t)
	require.NoError(t, openS3(t, s3Config(t, bucket)).Put(t.Context(), "ns/a", []byte("x")))
	require.ElementsMatch(t, []string{"some/prefix/ns/a", "some/prefix/probe"}, bucket.Keys(t))
}

func TestABodyCutMidwayIsFetchedAgain(t *testing.T) {
	var cuts atomic.Int64
	s := openAltered(t, func(r *http.Response) {
		if r.Request.Method == http.MethodGet && cuts.Add(-1) >= 0 {
			replaceBody(r, io.MultiReader(io.LimitReader(r.Body, r.ContentLength/2), iotest.ErrReader(context.Canceled)))
		}
	})
	object := noise(100_000)
	require.NoError(t, s.Put(t.Context(), "ns/a", object))

	cuts.Store(bodyAttempts - 1)
	got, err := s.Get(t.Context(), "ns/a", 10, 90_000)
	require.NoError(t, err)
	require.True(t, bytes.Equal(object[10:90_010], got))

	cuts.Store(bodyAttempts)
	got, err = s.Get(t.Context(), "ns/a", 10, 90_000)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF, "a short result would be taken for damage")
	require.Empty(t, got)
}

func TestAnIgnoredRangeIsAnError(t *testing.T) {
	object := []byte("0123456789")
	s := openAltered(t, func(r *http.Response) {
		if r.StatusCode == http.StatusPartialContent {
			r.StatusCode, r.Header = http.StatusOK, http.Header{"Content-Length": {"10"}}
			replaceBody(r, bytes.NewReader(object))
		}
	})
	require.NoError(t, s.Put(t.Context(), "ns/a", object))
	for at, size := range map[int64]int{0: 4, 5: 100} {
		_, err := s.Get(t.Context(), "ns/a", at, size)
		require.ErrorContains(t, err, "ignored the range")
	}
}

func TestADeleteThatFailsInsideA200IsAnError(t *testing.T) {
	s := openAltered(t, func(r *http.Response) {
		r.Header.Del("Content-Length")
		replaceBody(r, bytes.NewBufferString(`<DeleteResult><Error><Key>ns/a</Key><Code>AccessDenied</Code></Error></DeleteResult>`))
	})
	require.ErrorContains(t, s.Delete(t.Context(), "ns/a"), "ns/a: AccessDenied")
}

func TestAPutIsRetriedAndEndsWithItsContext(t *testing.T) {
	bucket := testenv.NewBucket(t)
	proxy := testenv.NewProxy(t, bucket.Addr())
	c := s3Config(t, bucket)
	c.Endpoint = "http://" + proxy.Addr
	s := openS3(t, c)

	dropped := proxy.DropReply("ns/retried")
	require.NoError(t, s.Put(t.Context(), "ns/retried", []byte("x")))
	dropped.Wait()
	require.Equal(t, "x", string(bucket.Get(t, "some/prefix/ns/retried")))

	held, failed := proxy.HoldRequest("ns/hung"), make(chan error)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { failed <- s.Put(ctx, "ns/hung", []byte("x")) }()
	held.Wait()
	cancel()
	require.ErrorIs(t, testenv.Receive(t, "the put to end", failed), context.Canceled)
}

func TestOpenS3NamesTheCause(t *testing.T) {
	bucket := testenv.NewBucket(t)
	for cause, spoil := range map[string]func(*testenv.Bucket){
		"does not exist":          func(b *testenv.Bucket) { b.Name = "no-such-bucket" },
		"rejects the credentials": func(b *testenv.Bucket) { b.SecretKey = "wrong" },
		"cannot be reached":       func(b *testenv.Bucket) { b.Endpoint = "http://" + testenv.ReserveAddr(t) },
		"is not an http://":       func(b *testenv.Bucket) { b.Endpoint = b.Addr() },
	} {
		spoiled := bucket
		spoil(&spoiled)
		_, err := OpenS3(t.Context(), s3Config(t, spoiled))
		require.ErrorContains(t, err, cause)
	}
}
