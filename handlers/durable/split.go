package durable

import (
	"bytes"
	"slices"
	"unsafe"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxMessages bounds the elements of one JSON array, or the lines of one body, each of which becomes a record.
	maxMessages = 100_000
	// reserveEvery is how many records are paid for at once, with room for their slice to double.
	reserveEvery = 1024
	reserveSize  = 2 * reserveEvery * int(unsafe.Sizeof(segment.Record{}))
)

// lineTypes are the names that clients use for JSON with one value on each line.
var lineTypes = []string{
	"application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonl",
	"application/jsonlines", "application/x-jsonlines", "application/json-lines",
}

// prepare splits a body for the log, which may ask more than once, and counts its records once.
// contentType is empty if the body is of the stream's own type.
func prepare(c *handlers.Call, body []byte, contentType string) func(*stream.Config) ([]segment.Record, error) {
	spent := false
	return func(config *stream.Config) ([]segment.Record, error) {
		records, err := split(c, config, body, contentType)
		if err == nil && !spent {
			err = c.SpendEvents(len(records))
			spent = err == nil
		}
		return records, err
	}
}

// split turns a body into records: one, or for a JSON stream one for each element of an array or each line.
func split(c *handlers.Call, config *stream.Config, body []byte, contentType string) (records []segment.Record, err error) {
	each := jsonscan.Split
	if err := config.CheckType(contentType); err != nil {
		if each = splitLines; !config.IsJSON() || !slices.Contains(lineTypes, stream.MediaType(contentType)) {
			return nil, err
		}
	}
	if !config.IsJSON() {
		return []segment.Record{{Body: body}}, nil
	}
	err = each(body, func(value []byte) error {
		if records = append(records, segment.Record{Body: value}); len(records) > maxMessages {
			return fault.New(fault.TooLarge, "one append may hold at most %d messages", maxMessages)
		} else if len(records)%reserveEvery == 0 {
			return c.Reserve(reserveSize)
		}
		return nil
	})
	return records, err
}

// splitLines calls each with the JSON value of every line that is not blank. An array stays one value.
func splitLines(body []byte, each func(value []byte) error) error {
	number := 0
	for line := range bytes.Lines(body) {
		number++
		// Files that are joined together may each begin with a byte-order mark.
		if line = bytes.Trim(jsonscan.TrimBOM(line), " \t\r\n"); len(line) == 0 {
			continue
		}
		if err := jsonscan.Check(line); err != nil {
			refusal := fault.Of(err)
			return fault.New(refusal.Kind, "line %d: %s", number, refusal.Message)
		}
		if err := each(line); err != nil {
			return err
		}
	}
	return nil
}
