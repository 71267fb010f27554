package intake

import (
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
)

var errNoEvent = fault.New(fault.NotFound, "Event not found")

func (s *server) find(c *handlers.Call) error {
	id, ok := event.ParseID(c.Var("event_id"))
	if !ok || id.Seq >= stream.AtTail {
		return errNoEvent
	}
	r, err := s.record(c, id)
	switch {
	case fault.Is(err, fault.NotFound), fault.Is(err, fault.Gone):
		return errNoEvent
	case err != nil:
		return err
	}
	a := event.Read(r.Headers)
	if a.Time == nil {
		a.Time = isotime.AppendMillis(nil, r.Time)
	}
	if err := c.Reserve(2*len(r.Body) + len(r.Headers)); err != nil {
		return err
	}
	out, typeOK := jsonscan.AppendQuoted(append(id.AppendTo([]byte(`{"event_id":"`)), `","event_type":`...), a.Type)
	out, timeOK := jsonscan.AppendQuoted(append(out, `,"occurred_at":`...), a.Time)
	if !typeOK || !timeOK || jsonscan.Check(r.Body) != nil {
		return fault.New(fault.Conflict, "The record is not JSON with UTF-8 headers, so it cannot be read as an event")
	}
	out = append(append(out, `,"data":`...), r.Body...)
	if e, ok := storedCloudEvent(r.Headers, r.Body); ok {
		out = e.appendJSON(append(out, `,"cloudevent":`...))
	}
	c.CountEvents(1)
	c.Send(http.StatusOK, stream.JSON, append(out, "}\n"...))
	return nil
}

// record does not tell an event that the key may not read from one that does not exist.
func (s *server) record(c *handlers.Call, id event.ID) (r stream.Record, err error) {
	ref, err := s.log.Numbered(c.Context(), c.Namespace, id.Stream)
	if err != nil {
		return r, err
	}
	if c.Allow(auth.Read, ref.Name) != nil {
		return r, errNoEvent
	}
	if err := c.MeterStream(handlers.MeterConsume, ref.Name); err != nil {
		return r, err
	}
	v, err := s.log.Open(c.Context(), ref, id.Seq)
	if err != nil {
		return r, err
	}
	if r, err = v.Record(c.Context(), id.Seq); err == nil && stream.IsCommand(r.Headers) {
		return stream.Record{}, errNoEvent
	}
	return r, err
}
