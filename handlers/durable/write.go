package durable

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

func (s *server) create(c *handlers.Call) error {
	p := headerParser{Header: c.R.Header}
	creation := stream.Creation{Config: p.config(), Closed: p.closed(), Fork: p.fork()}
	if p.err != nil {
		return p.err
	}
	if creation.Fork != nil {
		if err := c.Allow(auth.Read, creation.Fork.Source); err != nil {
			return fault.New(fault.Forbidden, "a fork needs the right to read its source: %v", err)
		}
	}
	body, err := c.Body()
	if err != nil {
		return err
	}
	if len(body) > 0 {
		if err := c.Allow(auth.Append, c.Ref.Name); err != nil {
			return err
		}
		creation.Prepare = prepare(c, body, "")
	}
	created, err := s.log.Create(c.Context(), c.Ref, creation)
	if err != nil {
		return err
	}
	if !created.New && c.R.Header.Get("If-None-Match") == "*" {
		return fault.Wrap(fault.Conflict, errPrecondition, "stream %q exists, and If-None-Match asks for a new one", c.Ref.Name)
	}
	if !created.New && !created.Same {
		return fault.New(fault.Conflict, "stream %q exists with another content type, expiry, fork source or closed state", c.Ref.Name)
	}
	h, status := c.W.Header(), http.StatusOK
	if created.New {
		status = http.StatusCreated
		h.Set("Location", c.BaseURL()+c.R.URL.EscapedPath())
	}
	setPosition(h, created.Stream, created.Next, created.Closed)
	c.Send(status, created.ContentType, nil)
	return nil
}

func (s *server) append(c *handlers.Call) error {
	a, err := parseAppend(c)
	if err != nil {
		return err
	}
	if tail, err := s.expectedTail(c); err != nil {
		return err
	} else if tail != nil {
		a.MatchSeq, a.MatchMark = &tail.Seq, tail.Mark
	}
	ack, err := s.log.Append(c.Context(), c.Ref, a)
	h := c.W.Header()
	switch mismatch, ok := errors.AsType[*state.TailMismatch](err); {
	case ok:
		return wrongTail(c, ack.Stream, mismatch.Next, false) // a closed stream is refused for that
	case err == nil && ack.Original != nil:
		count, _ := binary.Uvarint(ack.Original.Note)
		setPosition(h, ack.Stream, ack.Original.First+count, a.Close)
		c.MarkReplayed()
	case err == nil, errors.Is(err, stream.ErrClosed):
		setPosition(h, ack.Stream, ack.End, ack.Stream.Closed)
	}
	if err != nil {
		return err
	}
	status := http.StatusNoContent
	if a.Producer != nil {
		setUint(h, headerProducerEpoch, ack.Producer.Epoch)
		setUint(h, headerProducerSeq, ack.Producer.Seq)
		if !ack.Duplicate && a.Prepare != nil {
			status = http.StatusOK
		}
	}
	c.SendStatus(status)
	return nil
}

func parseAppend(c *handlers.Call) (stream.Append, error) {
	p := headerParser{Header: c.R.Header}
	a := stream.Append{Close: p.closed(), Producer: p.producer(), WriterSeq: p.text(headerSeq)}
	if epoch, ok := p.number(headerIfEpoch, maxSafeInteger); ok && a.Producer == nil {
		p.refuse("the header %s needs the other producer headers", headerIfEpoch)
	} else if ok {
		a.IfEpoch = new(epoch)
	}
	if p.err != nil {
		return a, p.err
	}
	body, err := c.Body()
	switch {
	case err != nil || len(body) == 0 && a.Close:
		return a, err
	case len(body) == 0:
		return a, fault.New(fault.Invalid, "the body is empty; to close the stream without data, send %s: true", headerClosed)
	}
	contentType := p.text("Content-Type")
	if contentType == "" {
		p.refuse("an append needs a Content-Type, the same as its stream's")
	}
	if p.err != nil {
		return a, p.err
	}
	if a.Producer == nil { // which is the protocol's own protection
		if a.Idempotency, err = parseIdempotency(c, body, contentType, a.Close); err != nil {
			return a, err
		}
	}
	toRecords, idempotency := prepare(c, body, contentType), a.Idempotency
	a.Prepare = func(config *stream.Config) ([]segment.Record, error) {
		records, err := toRecords(config)
		if err == nil && len(records) == 0 {
			err = fault.New(fault.Invalid, "an empty JSON array, or blank lines alone, have nothing to append")
		}
		if idempotency != nil {
			idempotency.Note = binary.AppendUvarint(nil, uint64(len(records)))
		}
		return records, err
	}
	return a, nil
}

// parseIdempotency returns nil for a request without a key. The receipt's note is the number of records.
func parseIdempotency(c *handlers.Call, body []byte, contentType string, closes bool) (*stream.Idempotency, error) {
	key, err := c.IdempotencyKey()
	if key == "" {
		return nil, err
	}
	var content [sha256.Size]byte
	if stream.SameType(contentType, stream.JSON) {
		if err := c.Reserve(2 * len(body)); err != nil { // for the copies that the digest is made from
			return nil, err
		}
		content = jsonscan.Digest(body)
	} else {
		content = sha256.Sum256(body)
	}
	request := append(content[:], stream.MediaType(contentType)...)
	if closes {
		request = append(request, closedSuffix...)
	}
	return &stream.Idempotency{Key: "durable:" + key, Digest: sha256.Sum256(request)}, nil
}
