package intake

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// maxTextLength is in characters. The contract sets no limit, and no pattern for the type.
const maxTextLength = 256

type submission struct {
	eventType, occurredAt, key string
	instant                    time.Time
	data                       []byte
}

func (s *server) submit(c *handlers.Call) error {
	if m := modeOf(c.R.Header); m != noCloudEvent {
		return s.submitCloudEvents(c, m)
	}
	body, err := c.JSONBody()
	if err != nil {
		return hintAtBinaryMode(c.R.Header, err)
	}
	sub, err := parseSubmission(body, c.IdempotencyKey)
	if err != nil {
		return hintAtBinaryMode(c.R.Header, err)
	}
	if err := c.SpendEvents(1); err != nil {
		return err
	}
	headers := segment.AddHeader(segment.AddHeader(nil, event.HeaderType, sub.eventType), event.HeaderTime, sub.occurredAt)
	a := stream.Append{
		Idempotency: &stream.Idempotency{Key: "intake:" + sub.key, Digest: sub.digest()},
		Prepare: func(*stream.Config) ([]segment.Record, error) {
			return []segment.Record{{Headers: headers, Body: sub.data}}, nil
		},
	}
	var ack stream.Ack
	err = s.withStream(c, func() (err error) {
		ack, err = s.log.Append(c.Context(), c.Ref, a)
		return err
	})
	if err != nil {
		return err
	}
	id := event.ID{Stream: ack.Stream.Number, Seq: ack.First}
	if ack.Original != nil {
		id.Seq = ack.Original.First
		c.MarkReplayed()
	}
	sendAccepted(c, id)
	return nil
}

// withStream runs write again after creating the stream, if that is what it lacked.
func (s *server) withStream(c *handlers.Call, write func() error) error {
	err := write()
	if !fault.Is(err, fault.NotFound) || c.Allow(auth.CreateToAppend, c.Ref.Name) != nil {
		return err
	}
	if _, err := s.log.Create(c.Context(), c.Ref, stream.Creation{Config: stream.Config{ContentType: stream.JSON}}); err != nil {
		return err
	}
	return write()
}

func sendAccepted(c *handlers.Call, id event.ID) {
	c.Send(http.StatusAccepted, stream.JSON, append(id.AppendTo([]byte(`{"status":"accepted","event_id":"`)), "\"}\n"...))
}

// digest is the same for the same event, however its time and its data are spelt.
func (s *submission) digest() [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%q %s %x", s.eventType, s.instant.UTC().Format(time.RFC3339Nano), jsonscan.Digest(s.data)))
}

// parseSubmission asks for headerKey only if the body has no key of its own.
func parseSubmission(body []byte, headerKey func() (string, error)) (s submission, err error) {
	fields := map[string][]byte{"event_type": nil, "occurred_at": nil, "idempotency_key": nil, "data": nil, specVersion: nil}
	err = jsonscan.Walk(body, func(d *jsonscan.Decoder) error {
		if kind := d.PeekKind(); kind != '{' {
			if err := d.SkipValue(); err != nil {
				return err
			}
			return fault.New(fault.Invalid, "The body must be a JSON object")
		}
		return d.Members(func(name []byte) error {
			value, err := d.ReadValue()
			if _, known := fields[string(name)]; known && err == nil && value[0] != 'n' {
				fields[string(name)] = value
			}
			return err
		})
	})
	if err != nil {
		return s, err
	}
	if fields["event_type"] == nil && fields[specVersion] != nil {
		return s, fault.New(fault.Invalid, "Missing required field: event_type. To send a CloudEvent, set Content-Type: %s", structuredType)
	}
	if fields["idempotency_key"] == nil {
		if s.key, err = headerKey(); err != nil {
			return s, err
		}
	}
	for _, f := range [...]struct {
		name string
		into *string
	}{{"event_type", &s.eventType}, {"occurred_at", &s.occurredAt}, {"idempotency_key", &s.key}} {
		if *f.into != "" {
			continue
		}
		if *f.into, err = text(f.name, fields[f.name]); err != nil {
			return s, err
		}
	}
	if s.instant, s.occurredAt, err = isotime.Parse(s.occurredAt); err != nil {
		return s, fault.New(fault.Invalid, "The field occurred_at %v", err)
	}
	switch s.data = fields["data"]; {
	case s.data == nil:
		return s, missing("data")
	case s.data[0] != '{':
		return s, fault.New(fault.Invalid, "The field data must be a JSON object")
	case len(s.data) > event.MaxDataSize:
		return s, fault.New(fault.Invalid, "The field data is %d bytes, and the limit is %d", len(s.data), event.MaxDataSize)
	}
	return s, nil
}

func text(name string, value []byte) (string, error) {
	if value == nil {
		return "", missing(name)
	}
	text, ok := jsonscan.Unquote(value)
	if n := utf8.RuneCount(text); !ok || n == 0 || n > maxTextLength {
		return "", fault.New(fault.Invalid, "The field %s must be a string of 1 to %d characters", name, maxTextLength)
	}
	return string(text), nil
}

func missing(name string) error { return fault.New(fault.Invalid, "Missing required field: %s", name) }
