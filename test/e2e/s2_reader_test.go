package e2e

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/millrace-streams/millrace/test/testenv"
)

// readable is a stream that tests fill and read through S2. Its paths are in the contract's dialect.
type readable string

var (
	acceptSSE = []string{"Accept", "text/event-stream", "S2-Format", "utf8"}
	acceptS2S = []string{"Accept", "s2s/proto"}
)

type readPosition struct {
	Seq  uint64 `json:"seq_num"`
	Time uint64 `json:"timestamp"`
}

type readRecord struct {
	readPosition
	Headers [][2]string
	Body    string
}

type readBatch struct {
	Records []readRecord
	Tail    *readPosition
}

func (b readBatch) bodies() []string {
	bodies := []string{}
	for _, r := range b.Records {
		bodies = append(bodies, r.Body)
	}
	return bodies
}

func newReadable(t *testing.T, c testenv.Client, bodies ...string) readable {
	s := readable(strings.ReplaceAll(t.Name(), "/", "."))
	c.Do(t, http.MethodPut, stream(s).path(), "").Require(t, http.StatusCreated)
	if len(bodies) > 0 {
		s.add(t, c, bodies...)
	}
	return s
}

func (s readable) records(query string) string { return "/streams/" + string(s) + "/records?" + query }

func (s readable) post(t *testing.T, c testenv.Client, records ...string) {
	t.Helper()
	c.Do(t, http.MethodPost, "/v1"+s.records(""), `{"records":[`+strings.Join(records, ",")+`]}`, asJSON...).Require(t, http.StatusOK)
}

func (s readable) add(t *testing.T, c testenv.Client, bodies ...string) {
	t.Helper()
	var records []string
	for _, body := range bodies {
		records = append(records, fmt.Sprintf(`{"body":%q}`, body))
	}
	s.post(t, c, records...)
}

// newTimedReadable has the records a to e, at the times 10, 20, 20, 30 and 40. Each has a metered size of 9.
func newTimedReadable(t *testing.T, c testenv.Client) readable {
	s := newReadable(t, c)
	s.post(t, c, `{"body":"a","timestamp":10}`, `{"body":"b","timestamp":20}`)
	s.post(t, c, `{"body":"c","timestamp":20}`, `{"body":"d","timestamp":30}`, `{"body":"e","timestamp":40}`)
	return s
}

func (s readable) get(t *testing.T, c testenv.Client, query string) readBatch {
	t.Helper()
	return bodyAs[readBatch](t, c.Do(t, http.MethodGet, s.records(query), "", "S2-Format", "utf8"), http.StatusOK)
}

func batchOfEvent(t *testing.T, event testenv.SSEEvent) (b readBatch) {
	t.Helper()
	require.Equal(t, "batch", event.Name, event.Data)
	require.NoError(t, json.Unmarshal([]byte(event.Data), &b))
	return b
}

func nextButPings(t *testing.T, events *testenv.SSE) testenv.SSEEvent {
	t.Helper()
	for {
		if event := events.Next(t); event.Name != "ping" {
			return event
		}
	}
}

// bodiesUntilDone reads an SSE session of the contract's dialect to its end.
func bodiesUntilDone(t *testing.T, events *testenv.SSE) []string {
	t.Helper()
	bodies, event := []string{}, nextButPings(t, events)
	for ; event.Name != "done"; event = nextButPings(t, events) {
		bodies = append(bodies, batchOfEvent(t, event).bodies()...)
	}
	require.Empty(t, event.Data)
	requireEnd(t, events)
	return bodies
}

// bodiesUntilSDKDone reads an SSE session of the SDKs' dialect to its end.
func bodiesUntilSDKDone(t *testing.T, events *testenv.SSE) []string {
	t.Helper()
	bodies := []string{}
	for event := nextButPings(t, events); event.Data != "[DONE]"; event = nextButPings(t, events) {
		bodies = append(bodies, batchOfEvent(t, event).bodies()...)
	}
	requireEnd(t, events)
	return bodies
}

func requireEnd(t *testing.T, events *testenv.SSE) {
	t.Helper()
	event, err := events.Read()
	require.ErrorIs(t, err, io.EOF, "%v", event)
}

// frameReader is the client of an S2S read session.
type frameReader struct {
	*http.Response
	t *testing.T
}

type readFrame struct {
	flags byte
	readBatch
	// These are of a terminal frame.
	status int
	body   string
}

func openFrames(t *testing.T, c testenv.Client, path string, headers ...string) frameReader {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience+15*time.Second)
	t.Cleanup(cancel)
	resp, err := c.Open(ctx, http.MethodGet, path, nil, append(headers, acceptS2S...)...)
	require.NoError(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	require.Equal(t, http.StatusOK, resp.StatusCode)
	require.Equal(t, "s2s/proto", resp.Header.Get("Content-Type"))
	require.Empty(t, resp.Header.Get("Content-Encoding"))
	return frameReader{resp, t}
}

func (r frameReader) next() (f readFrame) {
	r.t.Helper()
	var header [4]byte
	_, err := io.ReadFull(r.Body, header[:])
	require.NoError(r.t, err)
	payload := make([]byte, binary.BigEndian.Uint32(header[:])>>8-1)
	_, err = io.ReadFull(r.Body, payload)
	require.NoError(r.t, err)
	switch f.flags = header[3]; f.flags {
	case 0x80:
		f.status, f.body = int(binary.BigEndian.Uint16(payload)), string(payload[2:])
		r.requireEnd()
		return f
	case 0x20:
		payload, err = zstd.DecodeTo(nil, payload)
	case 0x40:
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(bytes.NewReader(payload)); err == nil {
			payload, err = io.ReadAll(unzipped)
		}
	default:
		require.Zero(r.t, f.flags)
	}
	require.NoError(r.t, err)
	f.readBatch = batchOfProto(r.t, payload)
	return f
}

func (r frameReader) nextButHeartbeats() readFrame {
	r.t.Helper()
	for {
		if f := r.next(); f.status != 0 || len(f.Records) > 0 {
			return f
		}
	}
}

func (r frameReader) requireEnd() {
	r.t.Helper()
	rest, err := io.ReadAll(r.Body)
	require.NoError(r.t, err)
	require.Empty(r.t, rest)
}

// bodiesUntilDone reads a session of the contract's dialect to its end.
func (r frameReader) bodiesUntilDone() []string {
	r.t.Helper()
	bodies, f := []string{}, r.next()
	for ; f.status == 0; f = r.next() {
		bodies = append(bodies, f.bodies()...)
	}
	require.Equal(r.t, http.StatusOK, f.status, f.body)
	return bodies
}

// wireFields holds a protobuf message's fields by their numbers.
type wireFields struct {
	numbers [5]uint64
	parts   [5][][]byte
}

func wireFieldsOf(t *testing.T, message []byte) (f wireFields) {
	for len(message) > 0 {
		field, kind, tagSize := protowire.ConsumeTag(message)
		require.Positive(t, tagSize)
		var size int
		if kind == protowire.VarintType {
			f.numbers[field], size = protowire.ConsumeVarint(message[tagSize:])
		} else {
			var part []byte
			part, size = protowire.ConsumeBytes(message[tagSize:])
			f.parts[field] = append(f.parts[field], part)
		}
		require.Positive(t, size)
		message = message[tagSize+size:]
	}
	return f
}

func (f wireFields) text(field int) string  { return string(bytes.Join(f.parts[field], nil)) }
func (f wireFields) position() readPosition { return readPosition{f.numbers[1], f.numbers[2]} }

func batchOfProto(t *testing.T, message []byte) (b readBatch) {
	batch := wireFieldsOf(t, message)
	for _, encoded := range batch.parts[1] {
		fields := wireFieldsOf(t, encoded)
		r := readRecord{readPosition: fields.position(), Body: fields.text(4)}
		for _, header := range fields.parts[3] {
			pair := wireFieldsOf(t, header)
			r.Headers = append(r.Headers, [2]string{pair.text(1), pair.text(2)})
		}
		b.Records = append(b.Records, r)
	}
	for _, tail := range batch.parts[2] {
		b.Tail = new(wireFieldsOf(t, tail).position())
	}
	return b
}
