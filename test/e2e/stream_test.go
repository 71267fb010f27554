package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// stream is the name of a JSON stream, as it is written in a URL. Its methods speak Durable Streams.
type stream string

var asJSON = []string{"Content-Type", "application/json"}

const offsetPrefix = "0000000000000000_"

// offset is in the form that every stream takes.
func offset(records int) string { return fmt.Sprintf("%s%016d", offsetPrefix, records) }

// nextOffset returns the number of records that come before a response's Stream-Next-Offset.
func nextOffset(resp testenv.Response) (int, error) {
	next := resp.Header.Get("Stream-Next-Offset")
	return strconv.Atoi(next[strings.LastIndex(next, "_")+1:])
}

// offsetEnd is how the offset after some records ends, in any form.
func offsetEnd(records int) string { return fmt.Sprintf("_%016d", records) }

func requireNextOffset(t *testing.T, records int, resp testenv.Response) {
	t.Helper()
	require.Regexp(t, offsetEnd(records)+"$", resp.Header.Get("Stream-Next-Offset"), resp)
}

func createStream(t *testing.T, c testenv.Client, s stream) stream {
	t.Helper()
	c.Do(t, http.MethodPut, s.path(), "", asJSON...).Require(t, http.StatusCreated)
	return s
}

func (s stream) path() string { return "/v1/stream/" + string(s) }

func (s stream) from(records int) string { return s.path() + "?offset=" + offset(records) }

// append returns the stream's new length.
func (s stream) append(t *testing.T, c testenv.Client, record string) int {
	t.Helper()
	length, err := nextOffset(c.Do(t, http.MethodPost, s.path(), record, asJSON...).Require(t, http.StatusNoContent))
	require.NoError(t, err)
	return length
}

// readAll pages through the stream, and checks that the offsets count exactly the records returned.
func (s stream) readAll(t *testing.T, c testenv.Client) []string {
	t.Helper()
	records := []string{}
	for {
		resp := c.Do(t, http.MethodGet, s.from(len(records)), "").Require(t, http.StatusOK)
		page := splitRecords(t, resp.Body)
		records = append(records, page...)
		requireNextOffset(t, len(records), resp)
		if resp.Header.Get("Stream-Up-To-Date") == "true" {
			return records
		}
		require.NotEmpty(t, page, "a page short of the tail")
	}
}

// follow opens an SSE read at the start of an empty stream, and returns once it waits at the tail.
func (s stream) follow(t *testing.T, c testenv.Client) *testenv.SSE {
	t.Helper()
	events := c.OpenSSE(t, s.path()+"?offset=-1&live=sse")
	require.Equal(t, "control", events.Next(t).Name)
	return events
}

// nextRecords returns the records of a follower's next data event.
func nextRecords(t *testing.T, events *testenv.SSE) []string {
	t.Helper()
	for {
		if event := events.Next(t); event.Name == "data" {
			return splitRecords(t, event.Data)
		}
	}
}

func splitRecords(t *testing.T, array string) []string {
	t.Helper()
	var raw []json.RawMessage
	require.NoError(t, json.Unmarshal([]byte(array), &raw))
	records := make([]string, len(raw))
	for i, record := range raw {
		records[i] = string(record)
	}
	return records
}

func asProducer(id string, seq int) []string {
	return append([]string{"Producer-Id", id, "Producer-Epoch", "0", "Producer-Seq", strconv.Itoa(seq)}, asJSON...)
}

// inBackground sends a request without waiting. One that gets no response has status 0, and the error as its body.
func inBackground(t *testing.T, c testenv.Client, method, path, body string, headers ...string) <-chan testenv.Response {
	answer := make(chan testenv.Response, 1)
	go func() {
		resp, err := c.Try(t.Context(), method, path, body, headers...)
		if err != nil {
			resp = testenv.Response{Body: err.Error()}
		}
		answer <- resp
	}()
	return answer
}

func requireRetryLater(t *testing.T, resp testenv.Response) {
	t.Helper()
	resp.Require(t, http.StatusServiceUnavailable)
	require.Regexp(t, `^\d+$`, resp.Header.Get("Retry-After"))
}
