package e2e

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/test/testenv"
)

// All cases follow the end of one stream, `tagged`, which both APIs can read.
func TestS2AndActyxLiveReadsSurviveACutAtAnyByte(t *testing.T) {
	t.Parallel()
	frontends := testenv.StartCluster(t, 2).Frontends
	writer := appOf(t, frontends[0].Client)
	log := []string{"0"}
	id := writer.publish(t, "t", log...)[0].Stream
	connections := map[string]func(*taggedFollower, context.Context, testenv.Client, int64){
		"EventSource": (*taggedFollower).asEventSource, "SDK over SSE": (*taggedFollower).asSDKOverSSE, "S2S": (*taggedFollower).asS2S,
		"NDJSON": (*taggedFollower).asNDJSON, "WebSocket": (*taggedFollower).asWebSocket,
	}
	payload := rapid.Map(rapid.StringOfN(rapid.SampledFrom([]rune("a\n\r:\"你😀")), 0, 40, -1), func(text string) string {
		quoted, _ := json.Marshal(text)
		return string(quoted)
	})
	rapid.Check(t, func(rt *rapid.T) {
		kind := rapid.SampledFrom([]string{"EventSource", "S2S", "SDK over SSE", "NDJSON", "WebSocket"}).Draw(rt, "client")
		behind := rapid.IntRange(0, min(len(log), 6)).Draw(rt, "behind")
		pending := rapid.SliceOfN(rapid.SliceOfN(payload, 1, 3), 1, 2).Draw(rt, "batches")
		from := len(log) - behind
		want := slices.Concat(log[from:], slices.Concat(pending...))
		write := func() {
			if len(pending) > 0 {
				writer.publish(t, "t", pending[0]...)
				log, pending = append(log, pending[0]...), pending[1:]
			}
		}
		f := &taggedFollower{t: t, count: len(want), stream: id, next: from, dialect: "/v1"}
		if kind == "EventSource" || kind == "S2S" {
			f.dialect = rapid.SampledFrom([]string{"", "/v1"}).Draw(rt, "dialect")
		}
		f.start = rapid.SampledFrom([]string{fmt.Sprint("seq_num=", from), fmt.Sprint("tail_offset=", behind)}).Draw(rt, "start")
		f.progressed = func() {
			if f.placed = true; from+len(f.got) == len(log) {
				write()
			}
		}
		for i, cut := range append(rapid.SliceOfN(rapid.Int64Range(0, 700), 1, 8).Draw(rt, "cuts"), math.MaxInt64) {
			ctx, hangUp := context.WithTimeout(t.Context(), testenv.Patience)
			connections[kind](f, ctx, frontends[i%2].Client, cut)
			require.NoError(rt, ctx.Err())
			if hangUp(); f.done {
				break
			}
			// Until a reader has been told a place, a start that is relative to the tail moves with it.
			if f.placed && rapid.Bool().Draw(rt, "a write between connections") {
				write()
			}
		}
		require.True(rt, f.done)
		require.Equal(rt, want, f.got)
	})
}

// taggedFollower keeps what a client keeps between connections. Each of its as… methods makes one,
// and takes only so many bytes from it.
type taggedFollower struct {
	t                      *testing.T
	dialect, start, stream string
	count                  int
	// progressed is called after each whole message.
	progressed func()

	got          []string
	next         int
	lastEventID  string
	placed, done bool
}

func (f *taggedFollower) open(ctx context.Context, c testenv.Client, cut int64, method, path, body string, headers ...string) *bufio.Reader {
	resp, err := c.Open(ctx, method, path, strings.NewReader(body), headers...) //nolint:bodyclose // the end of ctx closes it
	require.NoError(f.t, err)
	require.Equal(f.t, http.StatusOK, resp.StatusCode, path)
	return bufio.NewReader(io.LimitReader(resp.Body, cut))
}

func (f *taggedFollower) s2Path(start string, count int) string {
	return fmt.Sprintf("%s/streams/tagged/records?%s&count=%d&wait=3600", f.dialect, start, count)
}

// sdkPath is how S2's SDKs ask for what is left.
func (f *taggedFollower) sdkPath() string {
	if !f.placed {
		return f.s2Path(f.start, f.count)
	}
	return f.s2Path(fmt.Sprint("seq_num=", f.next), f.count-len(f.got))
}

func (f *taggedFollower) take(b readBatch) {
	if f.got = append(f.got, b.bodies()...); len(b.Records) > 0 {
		f.next = int(b.Records[len(b.Records)-1].Seq) + 1
	} else if b.Tail != nil {
		f.next = int(b.Tail.Seq)
	}
	f.progressed()
}

func (f *taggedFollower) asEventSource(ctx context.Context, c testenv.Client, cut int64) {
	f.readEvents(f.open(ctx, c, cut, http.MethodGet, f.s2Path(f.start, f.count), "", append(acceptSSE, "Last-Event-ID", f.lastEventID)...))
}

func (f *taggedFollower) asSDKOverSSE(ctx context.Context, c testenv.Client, cut int64) {
	f.readEvents(f.open(ctx, c, cut, http.MethodGet, f.sdkPath(), "", acceptSSE...))
}

// readEvents drops an event that is cut short, with its id.
func (f *taggedFollower) readEvents(r *bufio.Reader) {
	fields := map[string]string{}
	for line, err := r.ReadString('\n'); err == nil && !f.done; line, err = r.ReadString('\n') {
		if name, value, isField := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); isField {
			fields[name] = value
			continue
		}
		if id, ok := fields["id"]; ok {
			f.lastEventID = id
		}
		require.NotEqual(f.t, "error", fields["event"], fields["data"])
		if f.done = fields["event"] == "done" || fields["data"] == "[DONE]"; !f.done {
			var b readBatch
			if fields["data"] != "" {
				require.NoError(f.t, json.Unmarshal([]byte(fields["data"]), &b))
			}
			f.take(b)
		}
		clear(fields)
	}
}

func (f *taggedFollower) asS2S(ctx context.Context, c testenv.Client, cut int64) {
	r := f.open(ctx, c, cut, http.MethodGet, f.sdkPath(), "", acceptS2S...)
	for {
		var header [4]byte
		if _, err := io.ReadFull(r, header[:]); err != nil {
			f.done = f.dialect != "" && cut == math.MaxInt64 // this dialect has no frame for the end
			return
		}
		payload := make([]byte, binary.BigEndian.Uint32(header[:])>>8-1)
		if _, err := io.ReadFull(r, payload); err != nil {
			return
		}
		if f.done = header[3] == 0x80; f.done {
			require.EqualValues(f.t, http.StatusOK, binary.BigEndian.Uint16(payload), "%s", payload)
			return
		}
		f.take(batchOfProto(f.t, payload))
	}
}

func (f *taggedFollower) subscription() string {
	return readRequest("FROM 't'", bound("lower", f.stream, f.next-1))
}

func (f *taggedFollower) takeResult(text []byte) {
	var line actyxLine
	require.NoError(f.t, json.Unmarshal(text, &line))
	if line.Type == "offsets" {
		f.next = line.Offsets[f.stream] + 1
	} else {
		require.Equal(f.t, "event", line.Type, "%s", text)
		f.got, f.next = append(f.got, string(line.Payload)), line.Offset+1
	}
	f.done = len(f.got) >= f.count
	f.progressed()
}

func (f *taggedFollower) asNDJSON(ctx context.Context, c testenv.Client, cut int64) {
	r := f.open(ctx, c, cut, http.MethodPost, actyxEvents+"/subscribe", f.subscription())
	for !f.done {
		if line, err := r.ReadBytes('\n'); err != nil {
			return
		} else if len(line) > 1 {
			f.takeResult(line)
		}
	}
}

// limitedConn reads through a limit, which can be lowered once the handshake is over.
type limitedConn struct {
	net.Conn
	limited io.LimitedReader
}

// Read fails as a broken connection does. The WebSocket library would take io.EOF for the end of a message.
func (c *limitedConn) Read(p []byte) (int, error) {
	if c.limited.N == 0 {
		return 0, net.ErrClosed
	}
	return c.limited.Read(p)
}

func (f *taggedFollower) asWebSocket(ctx context.Context, c testenv.Client, cut int64) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", strings.TrimPrefix(c.URL, "http://"))
	require.NoError(f.t, err)
	conn := &limitedConn{raw, io.LimitedReader{R: raw, N: math.MaxInt64}}
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	socket, _, err := websocket.Dial(ctx, c.URL+actyxEvents+"?access_token="+c.Key, //nolint:bodyclose // the connection owns it
		&websocket.DialOptions{HTTPClient: &http.Client{Transport: transport}})
	require.NoError(f.t, err)
	defer func() { _ = socket.CloseNow() }()
	conn.limited.N = cut
	actyxSocket{socket, f.t, ctx}.request(1, "subscribe", f.subscription())
	for !f.done {
		_, message, err := socket.Read(ctx)
		if err != nil {
			return
		}
		var answer socketAnswer
		require.NoError(f.t, json.Unmarshal(message, &answer))
		require.Equal(f.t, "next", answer.Type, "%s", message)
		for _, result := range answer.Payload {
			f.takeResult(result)
		}
	}
}
