package handlers

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/ratelimit"
)

// echoBytes answers each byte of a duplex request with that byte.
func echoBytes(w http.ResponseWriter, r *http.Request) error {
	hold, err := ratelimit.NewBudget(10, 100).Admit(ratelimit.Normal)
	if err != nil {
		return err
	}
	c := &Call{W: w, R: r, hold: hold}
	defer c.Finish()
	request, err := c.OpenDuplex(context.Background())
	for next := []byte{}; err == nil; {
		var m *Message
		if err = c.SendFrame(next); err == nil {
			m, err = request.Next()
		}
		if err == nil {
			next = make([]byte, 1)
			_, err = m.Read(next)
			m.Release()
		}
	}
	return err
}

func TestAnIdleDuplexOutlastsTheServersReadTimeout(t *testing.T) {
	for _, http2 := range []bool{false, true} {
		timedOut := make(chan error, 1)
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/duplex" {
				_ = echoBytes(w, r) // the client sees a missing echo
				return
			}
			_, err := io.ReadAll(r.Body)
			timedOut <- err
		}))
		server.Config.ReadTimeout, server.Config.ReadHeaderTimeout, server.EnableHTTP2 = time.Second, time.Minute, http2
		server.StartTLS()
		t.Cleanup(server.Close)
		open := func(path string) (*io.PipeWriter, io.Reader) {
			r, w := io.Pipe()
			t.Cleanup(func() { w.Close() })
			request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL+path, r)
			require.NoError(t, err)
			resp, err := server.Client().Do(request)
			require.NoError(t, err)
			t.Cleanup(func() { resp.Body.Close() })
			return w, resp.Body
		}

		send, echo := open("/duplex")
		open("/ordinary") // begun later, so its end shows that the timeout has passed
		require.Error(t, <-timedOut)
		_, err := send.Write([]byte("x"))
		require.NoError(t, err)
		send.Close()
		got, err := io.ReadAll(echo)
		require.NoError(t, err)
		require.Equal(t, "x", string(got))
	}
}
