package intake

import (
	"errors"
	"net/http"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/schema"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const (
	structuredType = "application/cloudevents+json"
	batchType      = "application/cloudevents-batch+json"

	// bodyCopies covers the attributes in their maps and records, data that grows as it is quoted, and what digests are made from.
	bodyCopies = 6
	// eventOverhead covers an event's map, its receipt, the keys that are looked up for it and its id in the answer.
	eventOverhead = 2048
)

// mode is how a request carries CloudEvents.
type mode int

const (
	noCloudEvent mode = iota
	binaryMode
	structuredMode
	batchMode
	otherFormat
)

func modeOf(h http.Header) mode {
	switch mediaType := stream.MediaType(h.Get("Content-Type")); {
	case mediaType == structuredType:
		return structuredMode
	case mediaType == batchType:
		return batchMode
	case strings.HasPrefix(mediaType, "application/cloudevents"):
		return otherFormat
	case h["Ce-Specversion"] != nil:
		return binaryMode
	}
	return noCloudEvent
}

// hintAtBinaryMode explains the refusal of a request that was probably meant as a CloudEvent.
func hintAtBinaryMode(h http.Header, err error) error {
	if fault.Is(err, fault.Invalid) && (h["Ce-Id"] != nil || h["Ce-Source"] != nil || h["Ce-Type"] != nil) {
		return fault.New(fault.Invalid, "%s. To send a CloudEvent, add the header ce-specversion: 1.0", fault.Of(err).Message)
	}
	return err
}

func readCloudEvents(c *handlers.Call, m mode) ([]*cloudEvent, error) {
	if sent := c.R.Header.Get("Content-Type"); m == otherFormat || m != binaryMode && !declaresUTF8(sent) {
		return nil, fault.New(fault.Unsupported, "The Content-Type %.100q is not supported; use %s or %s in UTF-8, or the binary mode", sent, structuredType, batchType)
	}
	body, err := c.Body()
	if err == nil {
		err = c.Reserve(min(bodyCopies*len(body), len(body)+bodyCopies*event.MaxDataSize))
	}
	var e *cloudEvent
	switch {
	case err != nil:
	case m == batchMode:
		return parseBatch(body)
	case m == structuredMode:
		e, err = parseStructured(body)
	default:
		e, err = parseBinary(c.R.Header, body)
	}
	return []*cloudEvent{e}, err
}

func (s *server) submitCloudEvents(c *handlers.Call, m mode) error {
	events, err := readCloudEvents(c, m)
	if err != nil {
		return err
	}
	if err := c.Reserve(len(events) * eventOverhead); err != nil {
		return err
	}
	// A batch that no window allows is refused only if it is no repeat: the limit may have fallen since.
	tooMany := c.SpendEvents(len(events))
	if tooMany != nil && !fault.Is(tooMany, fault.TooLarge) {
		return tooMany
	}
	records := make([]stream.Keyed, len(events))
	for i, e := range events {
		records[i] = stream.Keyed{
			Idempotency: stream.Idempotency{Key: e.key(), Digest: e.digest()},
			Prepare:     func(config *stream.Config) (segment.Record, error) { return e.record(config), tooMany },
		}
	}
	var placed stream.Placed
	err = s.withStream(c, func() (err error) {
		placed, err = s.log.AppendEach(c.Context(), c.Ref, records)
		return err
	})
	if err != nil {
		return explainRefusal(err, m, placed.New)
	}
	if len(placed.New) == 0 && len(events) > 0 {
		c.MarkReplayed()
	}
	if m != batchMode {
		sendAccepted(c, event.ID{Stream: placed.Stream, Seq: placed.Seqs[0]})
		return nil
	}
	ids := make([]string, len(events))
	for i, seq := range placed.Seqs {
		ids[i] = event.ID{Stream: placed.Stream, Seq: seq}.String()
	}
	c.SendJSON(http.StatusAccepted, struct {
		Status string   `json:"status"`
		IDs    []string `json:"event_ids"`
	}{"accepted", ids})
	return nil
}

// explainRefusal names the event by its place in the request. tried has the places of those that were to be stored.
func explainRefusal(err error, m mode, tried []int) error {
	var place int
	if reused, ok := errors.AsType[*stream.RecordError](err); ok {
		place, err = reused.Record, fault.Wrap(fault.Conflict, reused, "The source and id were used for another event within the last 24 hours")
	} else if violations, ok := errors.AsType[schema.Violations](err); ok {
		v := violations[0]
		place, err = tried[v.Record], fault.New(fault.Invalid, "The stream enforces schemas, and %s %s", v.Field, v.Issue)
	} else {
		return err
	}
	if m == batchMode {
		return inBatch(place, err)
	}
	return err
}
