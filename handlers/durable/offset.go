package durable

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// An offset is a prefix and the number of records before it, as 16 digits:
//
//	1_<the place's mark, 16 hex digits>_<number>
//	0000000000000000_<number>  has no mark. Streams from format version 1 give it out, and all take it.
//
// The first has three parts because the Yjs layer adds one to an offset that has two.
//
// An SSE read that stops inside a character gives <prefix><number-1>_<the bytes held back, in hex>_<number>,
// which sorts between the offsets of number-1 and number. A read from it starts with those bytes.
const (
	unmarkedPrefix = "0000000000000000_"
	markedPrefix   = "1_"
	offsetDigits   = 16

	offsetStart = "-1"
	offsetNow   = "now"
	// closedSuffix follows the offset in the id of the event that tells of the close.
	closedSuffix = "_closed"
)

// offset is a parsed one.
type offset struct {
	stream.Place
	// held is the start of a character that ends the records before the place, and that the client does not have.
	held string
}

func offsetOf(s *stream.Stream, seq uint64) offset {
	if !s.Marked {
		return offset{Place: stream.Place{Seq: seq}}
	}
	return offset{Place: s.PlaceOf(seq)}
}

func (o offset) String() string { return string(o.appendTo(make([]byte, 0, 64))) }

func (o offset) appendTo(dst []byte) []byte {
	if o.Mark == 0 {
		dst = append(dst, unmarkedPrefix...)
	} else {
		dst = append(appendPadded(append(dst, markedPrefix...), o.Mark, 16), '_')
	}
	if o.held != "" {
		dst = fmt.Appendf(appendPadded(dst, o.Seq-1, 10), "_%x_", o.held)
	}
	return appendPadded(dst, o.Seq, 10)
}

func appendPadded(dst []byte, n uint64, base int) []byte {
	var room [20]byte
	digits := strconv.AppendUint(room[:0], n, base)
	return append(append(dst, unmarkedPrefix[:max(0, offsetDigits-len(digits))]...), digits...)
}

// parseOffset reads what the text seems to say, and takes it only if it would have been written that way.
func parseOffset(text string) (o offset, err error) {
	parts := strings.SplitN(strings.TrimPrefix(text, markedPrefix), "_", 5)
	number := parts[len(parts)-1]
	o.Mark, _ = strconv.ParseUint(parts[0], 16, 64)
	o.Seq, _ = strconv.ParseUint(number, 10, 64)
	if len(parts) == 4 && o.Seq > 0 {
		held, _ := hex.DecodeString(parts[2])
		o.held = string(held[len(held)-unfinished(held):])
	}
	if len(number) != offsetDigits || o.String() != text {
		return offset{}, fault.New(fault.Invalid, "the offset %.80q is not one that this server gave out in %s", text, headerNextOffset)
	}
	return o, nil
}

// The protocol's defaults for the cursor, which keeps a shared cache from serving one live response for ever.
const (
	cursorEpoch     = 1728432000 // 2024-10-09T00:00:00Z
	cursorInterval  = 20
	maxCursorJitter = 3600 / cursorInterval
)

// nextCursor is later than the one that the client sent, if it sent one.
func nextCursor(sent string, now time.Time) string {
	cursor := uint64(max(now.Unix()-cursorEpoch, 0) / cursorInterval)
	if last, err := strconv.ParseUint(sent, 10, 63); err == nil && last >= cursor {
		cursor = last + 1 + rand.Uint64N(maxCursorJitter)
	}
	return strconv.FormatUint(cursor, 10)
}
