package durable

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	liveLongPoll = "long-poll"
	liveSSE      = "sse"
)

// reading is one GET.
type reading struct {
	*handlers.Call
	view   *stream.View
	seq    uint64
	offset string
	live   string
	cursor string
}

func (s *server) read(c *handlers.Call) error {
	r, err := parseRead(c)
	if err != nil {
		return err
	}
	if r.view, err = s.log.Open(c.Context(), c.Ref, r.seq); err != nil {
		return err
	}
	switch {
	case r.offset == offsetStart:
		r.seq = r.view.Start
	case r.offset == offsetNow:
		r.seq = r.view.Next
	case r.seq > r.view.Next:
		return fault.New(fault.Invalid, "the offset is past the end of the stream, which is at %s", formatOffset(r.view.Next))
	}
	// A stream's bytes are its writers' own, and must not run as a page of this origin.
	c.W.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'")
	switch r.live {
	case liveSSE:
		return r.sse()
	case liveLongPoll:
		return r.longPoll()
	}
	page, err := r.nextPage(unshared, encodePage)
	if err == nil {
		r.sendPage(page)
	}
	return err
}

func parseRead(c *handlers.Call) (*reading, error) {
	query, err := c.Query("offset", "live", "cursor")
	if err != nil {
		return nil, err
	}
	r := &reading{Call: c, offset: query.Get("offset"), live: query.Get("live"), cursor: query.Get("cursor")}
	switch {
	case query.Has("live") && r.live != liveLongPoll && r.live != liveSSE:
		err = fault.New(fault.Invalid, "the parameter live must be %s or %s", liveLongPoll, liveSSE)
	case !query.Has("offset") && r.live != "":
		err = fault.New(fault.Invalid, "a live read needs an offset: %s for the start, %s for the tail", offsetStart, offsetNow)
	case !query.Has("offset"), r.offset == offsetStart:
		r.offset = offsetStart
	case r.offset == offsetNow:
		r.seq = stream.AtTail
	default:
		r.seq, err = parseOffset(r.offset)
	}
	return r, err
}

func (r *reading) longPoll() error {
	deadline := time.Now().Add(r.LongPollTimeout)
	for {
		if r.seq == r.view.Next && !r.view.Closed {
			if err := r.await(deadline); err != nil {
				return err
			}
		}
		r.W.Header().Set(headerCursor, nextCursor(r.cursor, time.Now()))
		if r.seq == r.view.Next {
			r.setProgress(r.seq)
			r.SendStatus(http.StatusNoContent)
			return nil
		}
		page, err := r.nextPage("durable", encodePage)
		if err != nil {
			return err
		}
		if page.Count > 0 || page.Next < r.view.Next {
			r.sendPage(page)
			return nil
		}
		r.seq = page.Next // only command records, which are no answer
	}
}

func (r *reading) await(deadline time.Time) (err error) {
	follower, timer := r.view.Follow(), time.NewTimer(time.Until(deadline))
	defer follower.Close()
	defer timer.Stop()
	live := r.Live()
	r.view, err = follower.Wait(live, r.seq, timer.C)
	return cmp.Or(handlers.Lapsed(live), err)
}

// setProgress reports whether the client has reached the end for good.
func (r *reading) setProgress(next uint64) (ended bool) {
	h, upToDate := r.W.Header(), next == r.view.Next
	setPosition(h, next, upToDate && r.view.Closed)
	if upToDate {
		h.Set(headerUpToDate, "true")
	}
	return upToDate && r.view.Closed
}

func (r *reading) sendPage(page stream.Frame) {
	suffix := ""
	if r.setProgress(page.Next) {
		suffix = ":c" // or a cached copy would hide the close
	}
	if r.offset != offsetNow {
		etag := fmt.Sprintf(`"%x:%d:%d%s"`, r.view.Number, r.seq, page.Next, suffix)
		r.W.Header().Set("ETag", etag)
		if noneMatch := strings.Join(r.R.Header.Values("If-None-Match"), ","); noneMatch == "*" || strings.Contains(noneMatch, etag) {
			r.SendStatus(http.StatusNotModified)
			return
		}
	}
	r.Send(http.StatusOK, r.view.ContentType, page.Bytes)
}
