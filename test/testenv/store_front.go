package testenv

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"
)

// Behind returns the bucket as it is reached through front, which may change or answer each request, or pass it to store.
func (b Bucket) Behind(t testing.TB, front func(w http.ResponseWriter, r *http.Request, store http.Handler)) Bucket {
	// This keeps the Host header, which is signed.
	store := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: b.Addr()})
	transport := &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}
	store.Transport = transport
	store.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { front(w, r, store) }))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
		transport.CloseIdleConnections()
	})
	b.Endpoint = server.URL
	return b
}

// RefuseS3 answers with an error in the form of S3's.
func RefuseS3(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>imitated</Message></Error>", code)
}
