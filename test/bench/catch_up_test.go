package bench

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	catchUpPath    = "/v1/streams/catch-up/records"
	catchUpBatches = 1000
	// A batch of these is about as large as S2 allows.
	catchUpRecords, catchUpSize = 1000, 1000
)

// BenchmarkCatchUp has one S2S session, or a Durable Streams client, read 1 GB of 1,000-byte JSON records through a frontend with
// a cold cache. They were appended one batch after another, so each segment holds only 1 MB of them.
func BenchmarkCatchUp(b *testing.B) {
	cluster, pool := testenv.StartCluster(b, 1, "--upkeep-interval", "0"), payloads(16*catchUpRecords, catchUpSize)
	in := cluster.Frontends[0]
	in.Do(b, http.MethodPut, "/v1/stream/catch-up", "").Require(b, http.StatusCreated)
	var inputs []string
	for batch := range slices.Chunk(pool, catchUpRecords) {
		var input []byte
		for _, body := range batch {
			record := protowire.AppendBytes(protowire.AppendTag(nil, 3, protowire.BytesType), body)
			input = protowire.AppendBytes(protowire.AppendTag(input, 1, protowire.BytesType), record)
		}
		inputs = append(inputs, string(input))
	}
	for i := range catchUpBatches {
		in.Do(b, http.MethodPost, catchUpPath, inputs[i%len(inputs)], "Content-Type", "application/protobuf").Require(b, http.StatusOK)
	}
	in.Kill()

	for _, version := range []string{"http2", "http1"} {
		b.Run(version, func(b *testing.B) {
			out := addFrontend(b, cluster)
			defer out.Kill()
			client := out.Client
			if version == "http2" {
				client = client.WithHTTP2(b)
			}
			saveProfile, start := out.profile(b, measurementTime(b)), time.Now()
			resp, err := client.Open(b.Context(), http.MethodGet, catchUpPath+"?seq_num=0&wait=0", nil, "Accept", "s2s/proto")
			require.NoError(b, err)
			defer resp.Body.Close()
			require.Equal(b, http.StatusOK, resp.StatusCode)
			records, err := checkFrames(bufio.NewReader(resp.Body), pool)
			require.NoError(b, err)
			require.Equal(b, catchUpBatches*catchUpRecords, records)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(records*catchUpSize)/1e6/time.Since(start).Seconds(), "MB/s")
			b.ReportMetric(float64(out.PeakMemory())/1e6, "peak-MB")
			saveProfile()
		})
	}
	b.Run("durable", func(b *testing.B) {
		out := addFrontend(b, cluster)
		defer out.Kill()
		start, responses := time.Now(), 0
		for offset, done, records := "-1", false, 0; !done; responses++ {
			resp, err := out.Open(b.Context(), http.MethodGet, "/v1/stream/catch-up?offset="+offset, nil)
			require.NoError(b, err)
			body, record := bufio.NewReaderSize(resp.Body, 64<<10), make([]byte, catchUpSize)
			for _, err = io.ReadFull(body, record); err == nil && bytes.Equal(record, pool[records%len(pool)]); _, err = io.ReadFull(body, record) {
				records++
			}
			resp.Body.Close()
			require.ErrorIs(b, err, io.EOF, "at record %d", records)
			offset, done = resp.Header.Get("Stream-Next-Offset"), resp.Header.Get("Stream-Up-To-Date") == "true"
			require.Equal(b, done, records == catchUpBatches*catchUpRecords)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(catchUpBatches*catchUpRecords*catchUpSize/1e6/time.Since(start).Seconds(), "MB/s")
		b.ReportMetric(float64(out.PeakMemory())/1e6, "peak-MB")
		b.ReportMetric(float64(responses), "responses")
	})
}

// checkFrames counts a session's records, whose bodies must go round the pool.
func checkFrames(r io.Reader, pool [][]byte) (records int, err error) {
	var header [4]byte
	for buf := make([]byte, 2<<20); ; {
		if _, err := io.ReadFull(r, header[:]); err == io.EOF {
			return records, nil
		} else if err != nil {
			return records, err
		}
		batch := buf[:binary.BigEndian.Uint32(header[:])>>8-1]
		if _, err := io.ReadFull(r, batch); err != nil || header[3] != 0 {
			return records, fmt.Errorf("frame with flags %08b: %.200q (%w)", header[3], batch, err)
		}
		for len(batch) > 0 {
			field, _, size := protowire.ConsumeField(batch)
			if size < 0 || field == 1 && !bytes.HasSuffix(batch[:size], pool[records%len(pool)]) {
				return records, fmt.Errorf("record %d is not what was written", records)
			}
			if batch = batch[size:]; field == 1 {
				records++
			}
		}
	}
}
