package actyx

import (
	"context"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/query"
	"github.com/millrace-streams/millrace/internal/stream"
)

// What an event and a tag take in memory, beside their text, from parsing to the answer.
const draftCost, tagCost = 384, 32

func (s *server) servePublish(c *handlers.Call) error {
	body, err := jsonBody(c, stream.JSON)
	if err != nil {
		return err
	}
	drafts, err := parsePublish(body)
	if err != nil {
		return err
	}
	idempotency, err := idempotencyOf(c, body)
	if err != nil {
		return err
	}
	// A limit that no retry would get past may be newer than the first attempt.
	refusal := admitDrafts(c, drafts)
	if refusal != nil && (idempotency == nil || !fault.Is(refusal, fault.TooLarge)) {
		return refusal
	}
	published, repeated, err := s.publish(c.Context(), c, drafts, query.Once{Idempotency: idempotency, Refusal: refusal})
	if err != nil {
		return err
	}
	if repeated {
		c.MarkReplayed()
	}
	c.Send(http.StatusOK, stream.JSON, append(appendPublished(nil, published), '\n'))
	return nil
}

// idempotencyOf is nil for a request without a key. All apps publish to one stream, so each has keys of its own.
func idempotencyOf(c *handlers.Call, body []byte) (*stream.Idempotency, error) {
	key, err := c.IdempotencyKey()
	if key == "" {
		return nil, err
	}
	if err := c.Reserve(2 * len(body)); err != nil { // for the copies that the digest is made from
		return nil, err
	}
	return &stream.Idempotency{Key: "actyx:" + c.App + ":" + key, Digest: jsonscan.Digest(body)}, nil
}

func admitDrafts(c *handlers.Call, drafts []query.Draft) error {
	size := len(drafts) * draftCost
	for _, d := range drafts {
		for _, tag := range d.Tags {
			size += tagCost + 2*len(tag) // as a string and as a header
		}
	}
	if err := c.Reserve(size); err != nil {
		return err
	}
	return c.SpendEvents(len(drafts))
}

func (s *server) publish(ctx context.Context, c *handlers.Call, drafts []query.Draft, o query.Once) ([]query.Published, bool, error) {
	return s.engine.Publish(ctx, scopeOf(c), drafts, o, func() error { return c.Allow(auth.CreateToAppend, query.Tagged) })
}

func appendPublished(dst []byte, published []query.Published) []byte {
	dst = append(dst, `{"data":[`...)
	for i, p := range published {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = append(appendStamp(append(dst, '{'), p.Key, p.Time), '}')
	}
	return append(dst, "]}"...)
}

// parsePublish leaves each payload in place, as the bytes that were sent.
// It checks the counts as it goes, before a body becomes many times its size.
func parsePublish(body []byte) (drafts []query.Draft, err error) {
	found := false
	err = jsonscan.Walk(body, func(d *jsonscan.Decoder) error {
		if d.PeekKind() != '{' {
			return misfit(d, "the request must be a JSON object")
		}
		return d.Members(func(name []byte) error {
			switch {
			case string(name) != "data":
				return d.SkipValue()
			case found || d.PeekKind() != '[':
				return misfit(d, "data must be one array of events")
			}
			found = true
			return d.Elements(func() error {
				if len(drafts) == query.MaxEvents {
					return fault.New(fault.TooLarge, "data has more than %d events; send fewer at once", query.MaxEvents)
				}
				draft, err := parseDraft(d, len(drafts))
				drafts = append(drafts, draft)
				return err
			})
		})
	})
	if err == nil && !found {
		err = fault.New(fault.Invalid, "data is required")
	}
	return drafts, err
}

func parseDraft(d *jsonscan.Decoder, i int) (draft query.Draft, err error) {
	if d.PeekKind() != '{' {
		return draft, misfit(d, "data[%d] must be an object", i)
	}
	err = d.Members(func(name []byte) (err error) {
		switch string(name) {
		case "tags":
			draft.Tags, err = parseTags(d, i)
		case "payload":
			draft.Payload, err = d.ReadValue()
		default:
			err = d.SkipValue()
		}
		return err
	})
	if err == nil && (draft.Tags == nil || draft.Payload == nil) {
		err = fault.New(fault.Invalid, "data[%d] must have tags and a payload", i)
	}
	return draft, err
}

func parseTags(d *jsonscan.Decoder, i int) ([]string, error) {
	if d.PeekKind() != '[' {
		return nil, misfit(d, "data[%d].tags must be an array", i)
	}
	tags := []string{}
	err := d.Elements(func() error {
		value, err := d.ReadValue()
		if err != nil {
			return err
		}
		switch tag, ok := jsonscan.Unquote(value); {
		case !ok:
			return fault.New(fault.Invalid, "data[%d].tags[%d] must be a string of Unicode characters", i, len(tags))
		case len(tags) == query.MaxTags:
			return fault.New(fault.Invalid, "data[%d] has more than %d tags", i, query.MaxTags)
		default:
			tags = append(tags, string(tag))
			return nil
		}
	})
	return tags, err
}

// misfit refuses the next value, for its syntax if that is wrong too.
func misfit(d *jsonscan.Decoder, format string, args ...any) error {
	if err := d.SkipValue(); err != nil {
		return err
	}
	return fault.New(fault.Invalid, format, args...)
}
