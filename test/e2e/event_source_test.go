package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

var asText = []string{"Content-Type", "text/plain"}

func TestEventSource(t *testing.T) {
	twoClients{
		"ids":             testEventIDs,
		"split-character": testSplitCharacter,
		"cuts":            testDurableCuts,
		"refusals":        testEventSourceOutlivesARefusal,
	}.run(t)
}

func newTyped(t *testing.T, c testenv.Client, name string, contentType ...string) stream {
	t.Helper()
	c.Do(t, http.MethodPut, stream(name).path(), "", contentType...).Require(t, http.StatusCreated)
	return stream(name)
}

func testEventIDs(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "ids")
	s.append(t, a, `"old"`)
	url := s.path() + "?offset=now&live=sse"
	start := a.OpenSSE(t, url).Next(t).ID
	a.Do(t, http.MethodPost, s.path(), `"new"`, jsonWith("Stream-Closed", "true")...).Require(t, http.StatusNoContent)

	events := b.OpenSSE(t, url, "Last-Event-ID", start)
	data, closing := events.Next(t), events.Next(t)
	require.Equal(t, `["new"]`, data.Data)
	require.Contains(t, closing.Data, `"streamNextOffset":"`+data.ID+`","streamClosed":true`)
	require.Equal(t, closing, a.OpenSSE(t, url, "Last-Event-ID", data.ID).Next(t), "it has all the records, but has not seen the close")
	a.Do(t, http.MethodGet, url, "", "Last-Event-ID", closing.ID).Require(t, http.StatusNoContent)
	require.Equal(t, closing, b.OpenSSE(t, s.path()+"?live=sse&offset="+closing.ID).Next(t), "a page that is loaded again")
	require.Contains(t, a.Do(t, http.MethodGet, url, "", "Last-Event-ID", "7").Require(t, http.StatusBadRequest).Body, "Last-Event-ID")
}

func testSplitCharacter(t *testing.T, a, b testenv.Client) {
	s := newTyped(t, a, "split", asText...)
	events := s.follow(t, b)
	send := func(text string, headers ...string) testenv.Response {
		return a.Do(t, http.MethodPost, s.path(), text, append(headers, asText...)...).Require(t, http.StatusNoContent)
	}
	between := send("你\xe5").Header.Get("Stream-Next-Offset")
	first, control := events.Next(t), events.Next(t)
	require.Equal(t, "你", first.Data)
	require.Contains(t, control.Data, `"streamNextOffset":"`+first.ID+`"`)
	require.Contains(t, control.Data, `"upToDate":true`)
	send("\xa5")
	require.Equal(t, "control", events.Next(t).Name)
	send("\xbd\r")
	require.Equal(t, "好\n", events.Next(t).Data)

	// Any read can go on from inside the character, and an offset from another read loses none over SSE.
	for _, live := range []string{"", "&live=long-poll"} {
		require.Equal(t, "好\r", b.Do(t, http.MethodGet, s.path()+"?offset="+first.ID+live, "").Require(t, http.StatusOK).Body)
	}
	require.Equal(t, "\xa5\xbd\r", b.Do(t, http.MethodGet, s.path()+"?offset="+between, "").Body)
	require.Equal(t, "好\n", a.OpenSSE(t, s.path()+"?live=sse&offset="+between).Next(t).Data)

	require.Equal(t, "control", events.Next(t).Name)
	send("\ncaf\xe9", "Stream-Closed", "true")
	require.Equal(t, "caf", events.Next(t).Data, "CR and LF are one line break")
	require.Equal(t, "\xe9", events.Next(t).Data, "the close gives up the wait for the rest")
	require.Contains(t, events.Next(t).Data, `"streamClosed":true`)
}

// cutReader is a client of a live read whose every response may be cut at any byte.
type cutReader struct {
	t       *testing.T
	clients [2]testenv.Client
	random  *rand.Rand
	s       stream
	decode  func(data string) string
}

// get returns the bytes of a response that came before the cut, and whether they are all.
func (r *cutReader) get(query string, headers ...string) (cut testenv.Response, whole bool) {
	resp, err := r.clients[r.random.IntN(2)].Open(r.t.Context(), http.MethodGet, r.s.path()+query, nil, headers...)
	require.NoError(r.t, err)
	defer resp.Body.Close()
	require.Contains(r.t, []int{http.StatusOK, http.StatusNoContent}, resp.StatusCode)
	limit := r.random.Int64N(1 << r.random.IntN(13))
	got, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	require.NoError(r.t, err)
	return testenv.Response{Status: resp.StatusCode, Header: resp.Header, Body: string(got)}, int64(len(got)) < limit
}

// wholeEvents parses as the HTML standard does, which drops an event that has not ended.
func wholeEvents(body string) (events []testenv.SSEEvent) {
	blocks := strings.Split(body, "\n\n")
	for _, block := range blocks[:len(blocks)-1] {
		var event testenv.SSEEvent
		var data []string
		for line := range strings.SplitSeq(block, "\n") {
			field, value, _ := strings.Cut(line, ":")
			switch value = strings.TrimPrefix(value, " "); field {
			case "event":
				event.Name = value
			case "id":
				event.ID = value
			case "data":
				data = append(data, string([]rune(value)))
			}
		}
		event.Data = strings.Join(data, "\n")
		events = append(events, event)
	}
	return events
}

func (r *cutReader) asBrowser() (got string) {
	for lastID := []string(nil); ; {
		resp, _ := r.get("?offset=-1&live=sse", lastID...)
		if resp.Status == http.StatusNoContent {
			return got
		}
		for _, event := range wholeEvents(resp.Body) {
			if lastID = []string{"Last-Event-ID", event.ID}; event.Name == "data" {
				got += r.decode(event.Data)
			}
		}
	}
}

// asProtocolClient takes data once its control event has come, and goes on from that event's offset.
func (r *cutReader) asProtocolClient() (got string) {
	control := struct {
		StreamNextOffset string
		StreamClosed     bool
	}{StreamNextOffset: "-1"}
	for !control.StreamClosed {
		resp, _ := r.get("?live=sse&offset=" + control.StreamNextOffset)
		pending := ""
		for _, event := range wholeEvents(resp.Body) {
			if event.Name == "data" {
				pending += r.decode(event.Data)
				continue
			}
			require.NoError(r.t, json.Unmarshal([]byte(event.Data), &control))
			got, pending = got+pending, ""
		}
	}
	return got
}

func (r *cutReader) asLongPoller() (got string) {
	for offset := "-1"; ; {
		resp, whole := r.get("?live=long-poll&offset=" + offset)
		if !whole {
			continue
		}
		if offset = resp.Header.Get("Stream-Next-Offset"); resp.Header.Get("Content-Type") == asJSON[1] {
			resp.Body = r.decode(resp.Body)
		}
		if got += resp.Body; resp.Header.Get("Stream-Closed") == "true" {
			return got
		}
	}
}

func testDurableCuts(t *testing.T, a, b testenv.Client) {
	for i, contentType := range []string{"text/plain", "application/json", "application/octet-stream"} {
		t.Run(contentType, func(t *testing.T) {
			random, typed := rand.New(rand.NewPCG(1, uint64(i))), []string{"Content-Type", contentType}
			var text string
			for range 60 {
				text += []string{"a", " ", "é", "你", "😀", "\n", "\r\n", "data:"}[random.IntN(8)]
			}
			var appends []string
			for rest := text; rest != ""; rest = rest[len(appends[len(appends)-1]):] {
				appends = append(appends, rest[:min(len(rest), 1+random.IntN(7))])
			}
			exact, overSSE, decode := text, text, func(data string) string { return data }
			switch contentType {
			case "text/plain":
				overSSE = strings.ReplaceAll(text, "\r\n", "\n")
			case "application/json":
				for n := range appends {
					appends[n] = fmt.Sprintf("{\"n\":\n%d}", n)
				}
				exact, decode = strings.Join(appends, ""), func(data string) string { return strings.Join(splitRecords(t, data), "") }
				overSSE = exact
			default:
				decode = func(data string) string {
					raw, err := base64.StdEncoding.DecodeString(data)
					require.NoError(t, err)
					return string(raw)
				}
			}
			readers := map[string]func(*cutReader) string{
				"browser": (*cutReader).asBrowser, "client": (*cutReader).asProtocolClient, "long-poll": (*cutReader).asLongPoller,
			}
			for name, read := range readers {
				s, want := newTyped(t, a, fmt.Sprint("cut-", i, name), typed...), overSSE
				written := make(chan error, 1)
				go func() { written <- appendAllAndClose(t, a, s, appends, typed) }()
				if name == "long-poll" {
					want = exact
				}
				require.Equal(t, want, read(&cutReader{t, [2]testenv.Client{a, b}, rand.New(rand.NewPCG(2, uint64(i))), s, decode}), name)
				require.NoError(t, <-written)
			}
		})
	}
}

func appendAllAndClose(t *testing.T, c testenv.Client, s stream, bodies, headers []string) error {
	for _, body := range bodies {
		if resp, err := c.Try(t.Context(), http.MethodPost, s.path(), body, headers...); err != nil || resp.Status != http.StatusNoContent {
			return fmt.Errorf("got %s: %w", resp, err)
		}
	}
	_, err := c.Try(t.Context(), http.MethodPost, s.path(), "", "Stream-Closed", "true")
	return err
}

func testEventSourceOutlivesARefusal(t *testing.T, a, _ testenv.Client) {
	key := issueKey(t, a, `"permissions":["stream:consume"]`)
	a.Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, `{"consume":{"requests_per_minute":1}}`).Require(t, http.StatusOK)
	s := createStream(t, a, "refused")
	url, limited := s.path()+"?offset=-1&live=sse", a.WithKey(key.Key)
	id := limited.OpenSSE(t, url).Next(t).ID

	limited.Do(t, http.MethodGet, url, "", "Accept", "text/event-stream").Require(t, http.StatusTooManyRequests)
	resp := limited.Do(t, http.MethodGet, url, "", "Accept", "text/event-stream", "Last-Event-ID", id).Require(t, http.StatusOK)
	require.Regexp(t, `^: ".*limit.*"\nretry:`+resp.Header.Get("Retry-After")+`000\n$`, resp.Body)
}

func TestEventSourceInChromium(t *testing.T) {
	t.Parallel()
	b := testenv.StartBalanced(t, 2, append([]string{"--anonymous", "--sse-max-age", "1s"}, noDrain...)...)
	var pids []string
	for _, f := range b.Control("status") {
		pids = append(pids, fmt.Sprint(f.PID))
	}
	results := testenv.RunVitest(t, "event_source.test.js", "CHROMIUM="+testenv.Tool(t, "chromium-headless-shell"),
		"SERVER_URL="+b.URL, "FRONTEND_PIDS="+strings.Join(pids, ","))
	require.Len(t, results, 1)
	require.Equal(t, "passed", results[0].Status)
}
