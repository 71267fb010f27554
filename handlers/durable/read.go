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
	// offset is where the client stands.
	offset
	view *stream.View
	// start is offsetStart or offsetNow, if the request has one of them for its offset.
	start  string
	live   string
	cursor string
	// sawClose is set if the client has had the event that tells of the close.
	sawClose bool
}

func (s *server) read(c *handlers.Call) error {
	r, err := parseRead(c)
	if err != nil {
		return err
	}
	if r.view, err = s.log.Open(c.Context(), c.Ref, r.Seq); err != nil {
		return err
	}
	if err := r.locate(); err != nil {
		return err
	}
	// A stream's bytes are its writers' own, and must not run as a page of this origin.
	c.W.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'")
	switch {
	case r.sawClose:
		r.setProgress(r.Seq)
		r.SendStatus(http.StatusNoContent) // the one answer after which an EventSource stops without an error
		return nil
	case r.live == liveSSE:
		return r.sse()
	case r.live == liveLongPoll:
		return r.longPoll()
	}
	return r.catchUp(s.damages)
}

func parseRead(c *handlers.Call) (*reading, error) {
	query, err := c.Query("offset", "live", "cursor")
	if err != nil {
		return nil, err
	}
	r := &reading{Call: c, live: query.Get("live"), cursor: query.Get("cursor")}
	switch sent, lastID := query.Get("offset"), c.R.Header.Get(headerLastEventID); {
	case query.Has("live") && r.live != liveLongPoll && r.live != liveSSE:
		err = fault.New(fault.Invalid, "the parameter live must be %s or %s", liveLongPoll, liveSSE)
	case r.live == liveSSE && lastID != "":
		lastID, r.sawClose = strings.CutSuffix(lastID, closedSuffix)
		if r.offset, err = parseOffset(lastID); err != nil {
			err = fault.New(fault.Invalid, "the header Last-Event-ID: %v", err)
		}
	case !query.Has("offset") && r.live != "":
		err = fault.New(fault.Invalid, "a live read needs an offset: %s for the start, %s for the tail", offsetStart, offsetNow)
	case !query.Has("offset"), sent == offsetStart:
		r.start = offsetStart
	case sent == offsetNow:
		r.start, r.Seq = offsetNow, stream.AtTail
	default: // a page that is loaded again may have kept any event's id
		r.offset, err = parseOffset(strings.TrimSuffix(sent, closedSuffix))
	}
	return r, err
}

// locate finds the client's place in the view.
func (r *reading) locate() error {
	switch v := r.view; {
	case r.start == offsetStart:
		r.Seq = v.Start
	case r.start == offsetNow:
		r.Seq = v.Next
	case !v.Has(r.Place), r.held != "" && v.IsJSON(), r.sawClose && (!v.Closed || r.Seq != v.Next):
		return fault.New(fault.Gone, "the offset is from another stream, or from one of this name that was deleted; read this one from the offset %s", offsetStart)
	case r.Seq > v.Next:
		return fault.New(fault.Invalid, "the offset is past the end of the stream, which is at %s", offsetOf(v.Stream, v.Next))
	}
	return nil
}

func (r *reading) longPoll() error {
	deadline := time.Now().Add(r.LongPollTimeout)
	for {
		if r.Seq == r.view.Next && r.held == "" && !r.view.Closed {
			if err := r.await(deadline); err != nil {
				return err
			}
		}
		r.W.Header().Set(headerCursor, nextCursor(r.cursor, time.Now()))
		if r.Seq == r.view.Next && r.held == "" {
			r.setProgress(r.Seq)
			r.SendStatus(http.StatusNoContent)
			return nil
		}
		page, err := r.nextPage("durable"+r.held, pageAfter(r.held))
		if err != nil {
			return err
		}
		if page.Count > 0 || r.held != "" || page.Next < r.view.Next {
			r.sendPage(page)
			return nil
		}
		r.Seq = page.Next // only command records, which are no answer
	}
}

func (r *reading) await(deadline time.Time) (err error) {
	follower, timer := r.view.Follow(), time.NewTimer(time.Until(deadline))
	defer follower.Close()
	defer timer.Stop()
	live := r.Live()
	r.view, err = follower.Wait(live, r.Seq, timer.C)
	return cmp.Or(handlers.Lapsed(live), err)
}

// setProgress reports whether the client has reached the end for good.
func (r *reading) setProgress(next uint64) (ended bool) {
	h, upToDate := r.W.Header(), next == r.view.Next
	setPosition(h, r.view.Stream, next, upToDate && r.view.Closed)
	if upToDate {
		h.Set(headerUpToDate, "true")
	}
	return upToDate && r.view.Closed
}

func (r *reading) sendPage(page stream.Frame) {
	if !r.unmodified(page.Next) {
		r.Send(http.StatusOK, r.view.ContentType, page.Bytes)
	}
}

// unmodified sets the headers of an answer that ends at next, and sends 304 if the client has that answer.
func (r *reading) unmodified(next uint64) bool {
	suffix := ""
	if r.setProgress(next) {
		suffix = ":c" // or a cached copy would hide the close
	}
	if r.start == offsetNow {
		return false
	}
	if r.held != "" {
		suffix += fmt.Sprintf(":%x", r.held)
	}
	etag := fmt.Sprintf(`"%x:%d:%d%s"`, r.view.Number, r.Seq, next, suffix)
	r.W.Header().Set("ETag", etag)
	if noneMatch := strings.Join(r.R.Header.Values("If-None-Match"), ","); noneMatch != "*" && !strings.Contains(noneMatch, etag) {
		return false
	}
	r.SendStatus(http.StatusNotModified)
	return true
}
