package durable

import (
	"context"
	"encoding/base64"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

// keepAliveInterval is well inside the idle timeouts of common proxies.
const keepAliveInterval = 15 * time.Second

func isText(c *stream.Config) bool {
	return c.IsJSON() || strings.HasPrefix(stream.MediaType(c.ContentType), "text/")
}

// sse sends each page as a data event and a control event, until the stream, the connection's time
// or the key's allowance ends.
// The protocol has no error event: a failure ends the response, and the client meets it when it reconnects.
func (r *reading) sse() error {
	ctx, cancel := context.WithTimeout(r.Live(), r.SSEMaxAge)
	defer cancel()
	keepAlive := time.NewTicker(keepAliveInterval)
	defer keepAlive.Stop()
	follower := r.view.Follow()
	defer follower.Close()

	var control []byte
	cursor := nextCursor(r.cursor, time.Now())
	for first := true; ; first = false {
		data := stream.Frame{Next: r.seq}
		var err error
		if r.seq < r.view.Next {
			if data, err = r.nextPage("durable-sse", encodeDataEvent); err != nil {
				return err
			}
		}
		if first {
			r.startSSE()
		}
		ended := r.view.Closed && data.Next == r.view.Next
		if first || ended || data.Next > r.seq {
			control = appendControlEvent(control[:0], r.view, data.Next, cursor)
		} else {
			control = append(control[:0], ":\n\n"...)
		}
		if err := r.SendFrame(data.Bytes, control); err != nil || ended || r.EventsLeft() == 0 {
			return err
		}
		r.seq = data.Next
		if r.view, err = follower.Wait(ctx, r.seq, keepAlive.C); err != nil || ctx.Err() != nil {
			return err
		}
	}
}

func (r *reading) startSSE() {
	if !isText(&r.view.Config) {
		r.W.Header().Set("Stream-SSE-Data-Encoding", "base64")
	}
	r.StartSSE()
}

func encodeDataEvent(ctx context.Context, v *stream.View, seq, end uint64, buf *handlers.Buffer) (stream.Frame, error) {
	const head, foot = "event: data\n", "\n"
	page, err := encodePage(ctx, v, seq, end, &handlers.Buffer{Reserve: buf.Reserve})
	if err != nil || page.Count == 0 { // only command records
		return stream.Frame{Next: page.Next}, err
	}
	text, size := isText(&v.Config), base64.StdEncoding.EncodedLen(len(page.Bytes))+len("data:\n")
	if text {
		size = handlers.SSEDataSize(page.Bytes)
	}
	if err := buf.Room(len(head) + size + len(foot)); err != nil {
		return page, err
	}
	event := append(buf.Bytes, head...)
	if text {
		event = handlers.AppendSSEData(event, page.Bytes)
	} else {
		event = append(base64.StdEncoding.AppendEncode(append(event, "data:"...), page.Bytes), '\n')
	}
	page.Bytes = append(event, foot...)
	return page, nil
}

// appendControlEvent needs no escaping: offsets and cursors are digits.
func appendControlEvent(dst []byte, v *stream.View, next uint64, cursor string) []byte {
	dst = append(dst, "event: control\ndata:{\"streamNextOffset\":\""...)
	dst = append(append(dst, formatOffset(next)...), '"')
	if next == v.Next && v.Closed {
		dst = append(dst, `,"streamClosed":true`...)
	} else {
		dst = append(append(append(dst, `,"streamCursor":"`...), cursor...), '"')
	}
	if next == v.Next {
		dst = append(dst, `,"upToDate":true`...)
	}
	return append(dst, "}\n\n"...)
}
