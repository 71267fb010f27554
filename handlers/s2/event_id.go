package s2

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// eventID is how far an SSE reader has come. It is written
//
//	seq:count:bytes[@idleSince]
//
// with commas for colons in the SDKs' dialect. seq is that of the record before next.
type eventID struct {
	next      uint64
	delivered amount
	// idleSince is when the reader's wait began, in Unix milliseconds. S2's own ids lack it, and so does this if it is zero.
	idleSince int64
}

// beforeFirst stands in an event id for the record before number 0.
const beforeFirst = "-1"

func (id eventID) appendTo(dst []byte, d dialect) []byte {
	separator := [...]byte{contractDialect: ':', sdkDialect: ','}[d]
	if id.next == 0 {
		dst = append(dst, beforeFirst...)
	} else {
		dst = strconv.AppendUint(dst, id.next-1, 10)
	}
	dst = strconv.AppendUint(append(dst, separator), id.delivered.count, 10)
	dst = strconv.AppendUint(append(dst, separator), id.delivered.bytes, 10)
	if id.idleSince != 0 {
		dst = strconv.AppendInt(append(dst, '@'), id.idleSince, 10)
	}
	return dst
}

// parseEventID takes the form of either dialect.
func parseEventID(text string) (id eventID, err error) {
	place, since, timed := strings.Cut(text, "@")
	separator := ":"
	if strings.Contains(place, ",") {
		separator = ","
	}
	var numbers [3]uint64
	parts := strings.SplitN(place, separator, len(numbers)+1)
	ok := len(parts) == len(numbers)
	for i := 0; ok && i < len(numbers); i++ {
		numbers[i], err = strconv.ParseUint(parts[i], 10, 64)
		ok = err == nil || i == 0 && parts[0] == beforeFirst
	}
	if ok && timed {
		millis, err := strconv.ParseUint(since, 10, 63)
		id.idleSince, ok = int64(millis), err == nil
	}
	if !ok {
		return eventID{}, badHeader.errorf("the header Last-Event-ID must be an event's id, seq_num:count:bytes or seq_num,count,bytes, not %.80q", text)
	}
	if id.delivered = (amount{numbers[1], numbers[2]}); parts[0] != beforeFirst {
		id.next = min(numbers[0], math.MaxUint64-1) + 1
	}
	return id, nil
}

// resume goes on after an event id. It does not clamp: an id past the tail is of a stream that was
// deleted since, and starting at its successor's tail would hide that.
func (q *readRequest) resume(text string) error {
	id, err := parseEventID(text)
	if err != nil {
		return err
	}
	q.from, q.at, q.clamp, q.resumed = fromSeqNum, id.next, false, true
	if q.deliver(id.delivered); id.idleSince != 0 && q.wait != nil {
		// The frontend that made the id may have a clock that is ahead.
		q.idleSince, q.showsIdle = time.UnixMilli(min(id.idleSince, time.Now().UnixMilli())), true
	}
	return nil
}
