package events

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// maxPageSize ends a page early. Its last event may take it past this.
	maxPageSize = 4 << 20
	// maxExamined bounds the work of one scan whose filter matches little.
	maxExamined = 1 << 18

	// An event takes at most fixedEventSize, its payload, and its headers with every byte escaped.
	fixedEventSize   = 320
	typicalEventSize = 200
	maxEscapeSize    = len(`\u0000`)
)

// page is the answer to a consume, in the making.
type page struct {
	*handlers.Call
	buf    *handlers.Buffer
	writer eventWriter
	limit  int
	count  int
	// notBefore rules out the events that were stored before a start in the future.
	notBefore uint64
	// group is empty outside one.
	group string
}

func newPage(c *handlers.Call, limit int) *page {
	p := &page{Call: c, buf: c.NewBody(), limit: max(min(limit, c.EventsLeft()), 1)}
	p.buf.Bytes, _ = jsonscan.AppendQuoted([]byte(`{"stream_id":`), c.Ref.Name)
	p.buf.Bytes = append(p.buf.Bytes, `,"events":[`...)
	return p
}

func (p *page) full() bool { return p.count == p.limit || len(p.buf.Bytes) >= maxPageSize }

// fill adds the matching events from seq on, and returns how far it has examined the stream.
// A failure after the first event ends the page early, and meets the next request at its own place.
func (p *page) fill(ctx context.Context, v *stream.View, seq uint64, filter *event.Filter) (next uint64, err error) {
	all := stream.Range{From: seq, To: stream.AtTail, MayMatch: filter.BlockTest()}
	return p.fillRange(ctx, v, all, func(_ uint64, a *event.Attributes) bool { return filter.Matches(a) })
}

func (p *page) fillRange(ctx context.Context, v *stream.View, part stream.Range, matches func(uint64, *event.Attributes) bool) (next uint64, err error) {
	part.To = min(part.To, part.From+maxExamined)
	scanner := v.Scan(part)
	var a event.Attributes // outside the loop, because it escapes
	for err == nil && !p.full() && scanner.Next(ctx) {
		r := scanner.Record()
		if a = event.Read(r.Headers); r.Time >= p.notBefore && matches(r.Seq, &a) {
			err = p.add(v, r, &a)
		}
	}
	if next = scanner.Position(); err != nil {
		next--
	} else {
		err = scanner.Err()
	}
	if p.count > 0 {
		err = nil
	}
	return next, err
}

// add leaves the page as it was if it fails.
func (p *page) add(v *stream.View, r *stream.Record, a *event.Attributes) error {
	if !v.IsJSON() && jsonscan.Check(r.Body) != nil {
		return p.notRepresentable(r.Seq, "its body is not JSON")
	}
	room := fixedEventSize + len(r.Body) + maxEscapeSize*len(r.Headers)
	if p.count == 1 { // two in one page suggest more, and growing by steps would copy it twice over
		room += min(int(min(uint64(p.limit), v.Next-r.Seq))*(typicalEventSize+len(r.Body)+len(r.Headers)), maxPageSize/4)
	}
	if err := p.buf.Room(room); err != nil {
		return err
	}
	w := &p.writer
	if w.out, w.notText = p.buf.Bytes, false; p.count > 0 {
		w.raw(",")
	}
	w.open(event.ID{Stream: v.Number, Seq: r.Seq}, a)
	w.payload(r.Body, r.Headers)
	if w.close(a, r.Time); w.notText {
		return p.notRepresentable(r.Seq, "its headers are not UTF-8")
	}
	p.buf.Bytes, p.count = w.out, p.count+1
	return nil
}

func (p *page) notRepresentable(seq uint64, why string) error {
	remedy := fmt.Sprintf("go on from start_sequence=%d", seq+1)
	if p.group != "" {
		remedy = fmt.Sprintf(`pass over it with POST %s/%s/groups/%s/skip and the body {"sequence": %d}`,
			streamsPath, url.PathEscape(p.Ref.Name), url.PathEscape(p.group), seq)
	}
	return fault.Wrap(fault.Conflict, handlers.Code("RECORD_NOT_REPRESENTABLE"),
		"record %d cannot be read as an event, because %s; read it through another API, or %s", seq, why, remedy)
}

// send answers. missed is how many events retention removed before this reader got to them.
func (p *page) send(cursor string, hasMore bool, missed uint64) {
	w := eventWriter{out: p.buf.Bytes}
	w.raw(`],"pagination":{"next_cursor":"` + cursor + `","has_more":` + strconv.FormatBool(hasMore))
	if w.number(`,"count":`, uint64(p.count)); missed > 0 {
		w.number(`,"missed":`, missed)
	}
	w.raw("}}\n")
	p.CountEvents(p.count)
	p.Send(http.StatusOK, stream.JSON, w.out)
}
