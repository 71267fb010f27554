package durable

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// keepAliveInterval is well inside the idle timeouts of common proxies.
	keepAliveInterval = 15 * time.Second
	// reconnectSoon replaces the three seconds for which a browser would stall after every connection.
	reconnectSoon = "retry:250\n"
)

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

	asText, err := r.takesText()
	if err != nil {
		return err
	}
	format := "durable-sse-text"
	if !asText {
		format = "durable-sse-base64"
	}
	var events []byte
	cursor := nextCursor(r.cursor, time.Now())
	for first := true; ; first = false {
		data := stream.Frame{Next: r.Seq, Held: r.held}
		if r.Seq < r.view.Next {
			if data, err = r.nextPage(format+r.held, dataEventAfter(r.held, asText)); err != nil {
				return err
			}
		}
		if first {
			r.startSSE(asText)
		}
		moved, ended := data.Next > r.Seq, r.view.Closed && data.Next == r.view.Next
		r.offset, events = offsetOf(r.view.Stream, data.Next), events[:0]
		if !ended {
			r.held = data.Held
		} else if data.Held != "" { // nothing can complete it now
			events = endEvent(handlers.AppendSSEData(append(events, dataEventHead...), []byte(data.Held)), r.offset, "")
		}
		if first || ended || moved {
			events = r.appendControlEvent(events, cursor, first)
		} else {
			events = append(events, ":\n\n"...)
		}
		if err := r.SendFrame(data.Bytes, events); err != nil || ended || r.EventsLeft() == 0 {
			return err
		}
		if r.view, err = follower.Wait(ctx, r.Seq, keepAlive.C); err != nil || ctx.Err() != nil {
			return err
		}
	}
}

// takesText is false also for a client whose other reads have given it the start of a character, since no text can carry the rest.
// The protocol's libraries ask for any type and heed the header. An EventSource cannot see it, and gets the whole character.
func (r *reading) takesText() (bool, error) {
	v, h := r.view, r.R.Header
	if !isText(&v.Config) || v.IsJSON() || r.start != "" || r.held != "" || h.Get("Accept") != "*/*" || h.Get(headerLastEventID) != "" {
		return isText(&v.Config), nil
	}
	before, err := bytesBefore(r.Context(), v, r.Seq)
	return unfinished(before) == 0, err
}

func (r *reading) startSSE(asText bool) {
	if !asText {
		r.W.Header().Set("Stream-SSE-Data-Encoding", "base64")
	}
	r.StartSSE()
}

const dataEventHead = "event: data\n"

// dataEventAfter returns an encoder of one data event, which goes on from the bytes that the last one held back.
func dataEventAfter(held string, text bool) encoder {
	return func(ctx context.Context, v *stream.View, seq, end uint64, buf *handlers.Buffer) (stream.Frame, error) {
		const idRoom = 96
		page, err := pageAfter(held)(ctx, v, seq, end, &handlers.Buffer{Reserve: buf.Reserve})
		if err != nil || page.Count == 0 { // only command records
			return stream.Frame{Next: page.Next, Held: held}, err
		}
		content := page.Bytes
		if text && !v.IsJSON() {
			if content, page.Held, err = wholeCharacters(ctx, v, seq, content); err != nil || len(content) == 0 {
				page.Bytes = nil
				return page, err
			}
		}
		size := base64.StdEncoding.EncodedLen(len(content)) + len("data:\n")
		if text {
			size = handlers.SSEDataSize(content)
		}
		if err := buf.Room(len(dataEventHead) + size + idRoom); err != nil {
			return page, err
		}
		event := append(buf.Bytes, dataEventHead...)
		if text {
			event = handlers.AppendSSEData(event, content)
		} else {
			event = append(base64.StdEncoding.AppendEncode(append(event, "data:"...), content), '\n')
		}
		after := offsetOf(v.Stream, page.Next)
		after.held = page.Held
		page.Bytes = endEvent(event, after, "")
		return page, nil
	}
}

// endEvent puts the id last, since some clients take it as seen as soon as they have its line.
func endEvent(event []byte, after offset, suffix string) []byte {
	return append(append(after.appendTo(append(event, "id:"...)), suffix...), "\n\n"...)
}

// appendControlEvent needs no escaping: offsets and cursors are letters and digits.
func (r *reading) appendControlEvent(dst []byte, cursor string, first bool) []byte {
	upToDate, suffix := r.Seq == r.view.Next, ""
	dst = append(dst, "event: control\ndata:{\"streamNextOffset\":\""...)
	dst = append(r.appendTo(dst), '"')
	if upToDate && r.view.Closed {
		dst, suffix = append(dst, `,"streamClosed":true`...), closedSuffix
	} else {
		dst = append(append(append(dst, `,"streamCursor":"`...), cursor...), '"')
	}
	if upToDate {
		dst = append(dst, `,"upToDate":true`...)
	}
	if dst = append(dst, "}\n"...); first {
		dst = append(dst, reconnectSoon...)
	}
	return endEvent(dst, r.offset, suffix)
}

// deferEventSource answers a refusal that will pass with an empty stream, if the client is an EventSource
// that is reconnecting. Any other status would stop it for good.
func deferEventSource(c *handlers.Call, e *fault.Error) bool {
	h := c.R.Header
	seconds, err := strconv.Atoi(c.W.Header().Get("Retry-After"))
	if err != nil || c.R.Method != http.MethodGet || h.Get(headerLastEventID) == "" || h.Get("Accept") != "text/event-stream" || c.R.URL.Query().Get("live") != liveSSE {
		return false
	}
	c.W.Header().Set("Cache-Control", "no-cache")
	c.Send(http.StatusOK, "text/event-stream", fmt.Appendf(nil, ": %q\nretry:%d000\n", e.Message, seconds))
	return true
}
