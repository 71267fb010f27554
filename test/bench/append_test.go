package bench

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// BenchmarkAppend has 256 writers append 256-byte JSON, each to a stream of its own, on one
// frontend over Redis and MinIO. The same load on the ceiling comes first.
func BenchmarkAppend(b *testing.B) {
	const writers, size = 256, 256
	// Writers start far apart in this pool, so that no block holds a payload twice.
	pool := payloads(writers*256, size)
	l := load{
		writers: writers,
		path:    func(writer int) string { return fmt.Sprint("/v1/stream/bench-", writer) },
		body:    func(writer, n int) []byte { return pool[(writer*256+n)%len(pool)] },
	}
	d := measurementTime(b)

	var ceiling float64
	b.Run("ceiling", func(b *testing.B) {
		m := l.run(b, startCeiling(b), d)
		m.report(b, "requests/s")
		ceiling = m.rate()
	})

	b.Run("millrace", func(b *testing.B) {
		f := addFrontend(b, testenv.StartCluster(b, 0))
		f.WithKey("wrong").Do(b, http.MethodPut, l.path(0), "").Require(b, http.StatusUnauthorized)
		for w := range writers {
			f.Do(b, http.MethodPut, l.path(w), "", "Content-Type", "application/json").Require(b, http.StatusCreated)
		}

		saveProfile := f.profile(b, warmUp+d)
		m := l.run(b, f.Addr, d)
		saveProfile()

		m.report(b, "appends/s")
		if ceiling > 0 {
			b.ReportMetric(100*m.rate()/ceiling, "%-of-ceiling")
		}
		for w, sent := range m.sent {
			readBack(b, f.Client, l, w, sent)
		}
	})
}

// readBack checks that a writer's stream holds exactly what it sent.
func readBack(b *testing.B, c testenv.Client, l load, writer, sent int) {
	read := 0
	for offset, upToDate := "-1", false; !upToDate; {
		resp := c.Do(b, http.MethodGet, l.path(writer)+"?offset="+offset, "").Require(b, http.StatusOK)
		var records []json.RawMessage
		require.NoError(b, json.Unmarshal([]byte(resp.Body), &records))
		for _, record := range records {
			if want := l.body(writer, read); !bytes.Equal(record, want) {
				b.Fatalf("record %d of %s is %s, want %s", read, l.path(writer), record, want)
			}
			read++
		}
		offset, upToDate = resp.Header.Get("Stream-Next-Offset"), resp.Header.Get("Stream-Up-To-Date") == "true"
		require.True(b, upToDate || len(records) > 0, "an empty page short of the tail")
	}
	require.Equal(b, sent, read, "records in %s", l.path(writer))
}
