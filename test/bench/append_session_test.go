package bench

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// BenchmarkS2AppendSession sends 256-byte records through one session over HTTP/2, as fast as one
// frontend over Redis and MinIO takes them. The same batches, each waiting for its ack, come first.
func BenchmarkS2AppendSession(b *testing.B) {
	const size = 256
	pool := payloads(64_000, size)
	f, d := addFrontend(b, testenv.StartCluster(b, 0)), measurementTime(b)
	for _, perBatch := range []int{1000, 10} {
		var frames [][]byte
		for i := 0; i < len(pool); i += perBatch {
			frames = append(frames, testenv.InputFrame(0, testenv.AppendInput(pool[i:i+perBatch]...)))
		}
		var lockstep float64
		for _, mode := range []string{"lockstep", "pipelined"} {
			name := fmt.Sprint(mode, "-", perBatch)
			b.Run(name, func(b *testing.B) {
				f.Do(b, http.MethodPost, "/v1/streams", `{"stream":"`+name+`"}`).Require(b, http.StatusCreated)
				path := "/v1/streams/" + name + "/records"
				session := f.WithHTTP2(b).OpenAppendSession(b, path)

				saveProfile := f.profile(b, d)
				began := time.Now()
				records := perBatch * driveSession(b, session, frames, perBatch, mode == "lockstep", d)
				rate := float64(records) / time.Since(began).Seconds()
				saveProfile()

				b.ReportMetric(0, "ns/op")
				b.ReportMetric(rate, "records/s")
				b.ReportMetric(rate*size/1e6, "MB/s")
				if mode == "lockstep" {
					lockstep = rate
				} else if lockstep > 0 {
					b.ReportMetric(rate/lockstep, "x-lockstep")
				}
				checkSessionRecords(b, f.Client, path, pool, records)
			})
		}
	}
}

// driveSession sends frames, round and round, for a time. It returns how many once all are acknowledged.
func driveSession(b *testing.B, session *testenv.AppendSession, frames [][]byte, perBatch int, lockstep bool, d time.Duration) (acked int) {
	turn, sent := make(chan struct{}, 1), make(chan int, 1)
	go func() {
		defer session.Close()
		n := 0
		for end := time.Now().Add(d); time.Now().Before(end); n++ {
			if lockstep {
				turn <- struct{}{}
			}
			_, _ = session.Write(frames[n%len(frames)]) // a failure shows in the acks
		}
		sent <- n
	}()
	for ; ; acked++ {
		ack, err := session.Answer()
		if errors.Is(err, io.EOF) {
			require.Equal(b, <-sent, acked)
			return acked
		}
		if err != nil || ack.End != (acked+1)*perBatch {
			b.Fatalf("the answer to batch %d is %+v, %v", acked, ack, err)
		}
		if lockstep {
			<-turn
		}
	}
}

func checkSessionRecords(b *testing.B, c testenv.Client, path string, pool [][]byte, records int) {
	for seq := 0; seq < records; {
		var batch struct{ Records []struct{ Body []byte } }
		resp := c.Do(b, http.MethodGet, fmt.Sprint(path, "?seq_num=", seq), "", "S2-Format", "base64").Require(b, http.StatusOK)
		require.NoError(b, json.Unmarshal([]byte(resp.Body), &batch))
		for _, r := range batch.Records {
			if want := pool[seq%len(pool)]; !bytes.Equal(r.Body, want) {
				b.Fatalf("record %d is %s, want %s", seq, r.Body, want)
			}
			seq++
		}
	}
}
