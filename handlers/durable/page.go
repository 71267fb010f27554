package durable

import (
	"context"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// A page ends before the record that would take it past pageSize, but holds at least one.
	pageSize = 1 << 20
	// maxPageRecords bounds the work of a page of records that add nothing to it.
	maxPageRecords = 1 << 17
)

// encodePage writes the records from seq on as one body: their bytes, or for a JSON stream an array.
// A failure after the first record ends the page early, and meets the next read at its own place.
func encodePage(ctx context.Context, v *stream.View, seq uint64, buf *handlers.Buffer) (stream.Frame, error) {
	page, isJSON := stream.Frame{Next: seq}, v.IsJSON()
	if isJSON {
		buf.Bytes = append(buf.Bytes, '[')
	}
	var err error
	scanner := v.Scan(stream.Range{From: seq, To: seq + maxPageRecords})
	for scanner.Next(ctx) {
		r := scanner.Record()
		if page.Count > 0 && len(buf.Bytes)+len(r.Body) > pageSize {
			break
		}
		if err = buf.Room(len(r.Body) + len(",]")); err != nil {
			break
		}
		if isJSON && page.Count > 0 {
			buf.Bytes = append(buf.Bytes, ',')
		}
		buf.Bytes = append(buf.Bytes, r.Body...)
		page.Next, page.Count = r.Seq+1, page.Count+1
	}
	if err == nil {
		err = scanner.Err()
	}
	if err != nil && page.Next == seq {
		return page, err
	}
	if page.Bytes = buf.Bytes; isJSON {
		page.Bytes = append(page.Bytes, ']')
	}
	return page, nil
}
