package durable

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// errPrecondition is wrapped by a refusal that is answered with 412.
var errPrecondition = errors.New("precondition failed")

// expectedTail returns where If-Match says that the stream ends, or nil if any end will do.
func (s *server) expectedTail(c *handlers.Call) (*stream.Place, error) {
	sent := c.R.Header["If-Match"]
	if len(sent) == 0 {
		return nil, nil
	}
	places, anywhere := parseIfMatch(strings.Join(sent, ","))
	switch {
	case anywhere:
		return nil, nil
	case len(places) == 0:
		return &stream.Place{Seq: stream.AtTail}, nil // which no stream reaches
	case len(places) == 1:
		return &places[0], nil
	}
	// A commit checks one tail, so it gets the one that fits now.
	v, err := s.log.Stat(c.Context(), c.Ref)
	if err != nil {
		return nil, err
	}
	fits := slices.IndexFunc(places, func(p stream.Place) bool { return p.Seq == v.Next && v.Has(p) })
	return &places[max(fits, 0)], nil
}

// parseIfMatch takes offsets and the ETags of reads, with or without quotes. Other tags match nothing.
// A weak tag counts, since proxies that compress make every ETag weak, and it still names the same place.
func parseIfMatch(list string) (places []stream.Place, anywhere bool) {
	for tag := range strings.SplitSeq(list, ",") {
		tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
		if o, err := parseOffset(tag); err == nil {
			places = append(places, o.Place)
		} else if end, ok := endOfETag(tag); ok {
			places = append(places, end)
		} else if tag == offsetStart {
			places = append(places, stream.Place{})
		} else if tag == "*" {
			return nil, true
		}
	}
	for i := range places {
		places[i].Seq = min(places[i].Seq, stream.AtTail)
	}
	return places, false
}

func endOfETag(tag string) (stream.Place, bool) {
	parts := strings.SplitN(tag, ":", 4)
	if len(parts) < 3 {
		return stream.Place{}, false
	}
	number, badNumber := strconv.ParseUint(parts[0], 16, 64)
	end, badEnd := strconv.ParseUint(parts[2], 10, 64)
	return stream.Place{Seq: end, Mark: number}, badNumber == nil && badEnd == nil && number != 0
}

// wrongTail is the refusal of an If-Match. It puts the true tail in the headers.
func wrongTail(c *handlers.Call, s *stream.Stream, tail uint64, closed bool) error {
	setPosition(c.W.Header(), s, tail, closed)
	return fault.Wrap(fault.Conflict, errPrecondition, "If-Match does not have the offset at which the stream ends, %q; nothing was changed", offsetOf(s, tail))
}
