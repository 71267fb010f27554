package bench

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestPayloadsAreJSONThatCompressesAboutThreeToOne(t *testing.T) {
	encoder, err := zstd.NewWriter(nil)
	require.NoError(t, err)
	for _, size := range []int{256, 64 << 10} {
		pool, block := newPayloads(size), []byte(nil)
		for i := uint32(0); len(block) < 256<<10; i++ {
			p := pool.fill(nil, label{i % 256, i / 256, 1_800_000_000_000_000 + 97*int64(i)})
			require.Len(t, p, size)
			require.True(t, json.Valid(p), "%s", p)
			block = append(block, p...)
		}
		require.InDelta(t, 3, float64(len(block))/float64(len(encoder.EncodeAll(block, nil))), 0.5, "%d bytes", size)
	}
}

func TestLabelsAreFoundInAnyFraming(t *testing.T) {
	pool := newPayloads(MinRecordSize)
	rapid.Check(t, func(t *rapid.T) {
		want := label{rapid.Uint32().Draw(t, "writer"), rapid.Uint32().Draw(t, "n"), rapid.Int64().Draw(t, "sent")}
		payload := pool.fill(nil, want)
		require.True(t, json.Valid(payload))
		found := 0
		for got, rest := range labels(slices.Concat([]byte(mark), payload, payload)) {
			require.Equal(t, want, got)
			require.True(t, pool.intact(got, rest))
			found++
		}
		require.Equal(t, 2, found)
	})
}

func FuzzLabels(f *testing.F) {
	f.Add([]byte(mark + "00000001000000020000000000000003"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, rest := range labels(data) {
			require.True(t, bytes.HasSuffix(data, rest))
		}
	})
}

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	var h histogram
	for i := range 100_000 {
		h.add(time.Duration(i+1) * 10 * time.Microsecond)
	}
	s := h.spread()
	require.InEpsilonSlice(t, []float64{500, 900, 990, 1000}, []float64{s.P50, s.P90, s.P99, s.Max}, 0.01)
}

func TestAServerThatSpoilsRecordsFailsTheRun(t *testing.T) {
	for want, spoil := range map[string]func([][]byte) [][]byte{
		"":            func(r [][]byte) [][]byte { return r },
		"can be read": func(r [][]byte) [][]byte { return r[1:] },
		"comes after": func(r [][]byte) [][]byte { return append(r, r[2]) },
		"has changed": func(r [][]byte) [][]byte { r[1][100]++; return r },
	} {
		var (
			mu      sync.Mutex
			records [][]byte
		)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if body, _ := io.ReadAll(r.Body); r.Method == http.MethodPost {
				records = append(records, body)
			} else if r.Method == http.MethodGet {
				w.Header().Set("Stream-Up-To-Date", "true")
				_, _ = w.Write(bytes.Join(spoil(records), nil))
			}
		}))
		run, err := New(Load{URLs: []string{server.URL}, Writers: 2, Streams: 1, RecordSize: 1 << 16, Records: 7})
		require.NoError(t, err)
		result, err := run.Do(t.Context())
		if server.Close(); want == "" {
			require.NoError(t, err)
			require.Equal(t, []int{7, 7}, []int{result.Appends, result.Checked})
		} else {
			require.ErrorContains(t, err, want)
		}
	}
}
