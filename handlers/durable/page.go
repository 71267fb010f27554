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

// encoder writes the first of the records from seq up to end.
type encoder func(ctx context.Context, v *stream.View, seq, end uint64, buf *handlers.Buffer) (stream.Frame, error)

// nextPage encodes the next records that the key's limit allows, and counts them.
func (r *reading) nextPage(format string, encode encoder) (page stream.Frame, err error) {
	if end := r.Seq + uint64(min(maxPageRecords, r.EventsLeft())); end < r.view.Next {
		page, err = encode(r.Context(), r.view, r.Seq, end, r.NewBuffer())
	} else {
		page, err = r.LiveFrame(r.view, r.Seq, format, func(ctx context.Context, v *stream.View, seq uint64, buf *handlers.Buffer) (stream.Frame, error) {
			return encode(ctx, v, seq, v.Next, buf)
		})
	}
	if err == nil {
		r.CountEvents(int(page.Count))
	}
	return page, err
}

// pageAfter returns an encoder of one body, which starts with the bytes that an offset held back.
// A failure after the first record ends the page early, and meets the next read at its own place.
func pageAfter(held string) encoder {
	return func(ctx context.Context, v *stream.View, seq, end uint64, buf *handlers.Buffer) (stream.Frame, error) {
		b := newBody(v, seq, end, held, buf)
		if err := b.fill(ctx); err != nil && b.next == seq {
			return stream.Frame{Next: seq}, err
		}
		return stream.Frame{Bytes: b.finish(), Next: b.next, Count: b.count}, nil
	}
}

// body turns records into a response's body, a page at a time: their bytes, or for a JSON stream an array.
type body struct {
	scanner *stream.Scanner
	buf     *handlers.Buffer
	isJSON  bool
	// pending is set while the scanner's record waits for the next page, and ended once it has no more.
	pending, ended bool
	// next follows the last record taken, and count is how many there were.
	next, count uint64
}

func newBody(v *stream.View, seq, end uint64, held string, buf *handlers.Buffer) *body {
	b := &body{scanner: v.Scan(stream.Range{From: seq, To: end, Eager: true}), buf: buf, isJSON: v.IsJSON(), next: seq}
	if buf.Bytes = append(buf.Bytes, held...); b.isJSON {
		buf.Bytes = append(buf.Bytes, '[')
	}
	return b
}

// fill adds a page of records to the buffer.
func (b *body) fill(ctx context.Context) error {
	for before := b.count; ; b.pending = false {
		if !b.pending && !b.scanner.Next(ctx) {
			b.next, b.ended = b.scanner.Position(), true // past any command records at the end
			return b.scanner.Err()
		}
		r := b.scanner.Record()
		if b.pending = true; b.count > before && len(b.buf.Bytes)+len(r.Body) > pageSize {
			return nil
		}
		if err := b.buf.Room(len(r.Body) + len(",]")); err != nil {
			return err
		}
		if b.isJSON && b.count > 0 {
			b.buf.Bytes = append(b.buf.Bytes, ',')
		}
		b.buf.Bytes = append(b.buf.Bytes, r.Body...)
		b.next, b.count = r.Seq+1, b.count+1
	}
}

// goOnTo gives the body another end, which is not before the records that it has.
func (b *body) goOnTo(v *stream.View, end uint64) {
	b.scanner, b.pending = v.Scan(stream.Range{From: b.next, To: end, Eager: true}), false
}

// take empties the buffer. The bytes are valid until the next fill.
func (b *body) take() []byte {
	page := b.buf.Bytes
	b.buf.Bytes = page[:0]
	return page
}

// finish is take for the last page.
func (b *body) finish() []byte {
	if b.isJSON {
		b.buf.Bytes = append(b.buf.Bytes, ']')
	}
	return b.take()
}
