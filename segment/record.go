package segment

import (
	"encoding/binary"
	"iter"
)

// Record is the stored part of a record. Its position comes from the extent that names it.
type Record struct {
	// Time is in milliseconds. The extent may raise it, so that it never falls within a stream.
	Time uint64
	// LamportGap is how far the Lamport number is ahead of a dense count from the extent's first.
	// It is zero until compaction joins several appends into one extent.
	LamportGap uint64
	Headers    Headers
	Body       []byte
}

// Size is the number of bytes that the record's content takes before compression.
func (r *Record) Size() int { return len(r.Headers) + len(r.Body) }

func (r *Record) appendTo(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, r.Time)
	dst = binary.AppendUvarint(dst, r.LamportGap)
	return appendBytes(appendBytes(dst, r.Headers), r.Body)
}

func (f *fields) record() Record {
	return Record{Time: f.uint(), LamportGap: f.uint(), Headers: f.bytes(), Body: f.bytes()}
}

// Headers is an ordered list of name and value pairs, in which a name may repeat.
// It stays in its stored form, so that reading a record allocates nothing.
type Headers []byte

// AddHeader appends a pair.
func AddHeader[N, V ~string | ~[]byte](h Headers, name N, value V) Headers {
	return appendBytes(appendBytes(h, name), value)
}

// All yields each name and value in order.
func (h Headers) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for f := (fields{rest: h}); len(f.rest) > 0; {
			name, value := f.bytes(), f.bytes()
			if f.bad || !yield(name, value) {
				return
			}
		}
	}
}

// Get returns the first value of name.
func (h Headers) Get(name string) ([]byte, bool) {
	for n, value := range h.All() {
		if string(n) == name {
			return value, true
		}
	}
	return nil, false
}
