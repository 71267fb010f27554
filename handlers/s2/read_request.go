package s2

import (
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

// The parameters that can start a read.
const (
	fromSeqNum     = "seq_num"
	fromTimestamp  = "timestamp"
	fromTailOffset = "tail_offset"
)

// readRequest is where a read starts and what ends it. A nil field was not given, which differs from zero.
type readRequest struct {
	from  string
	at    uint64
	clamp bool
	left  bounds
	wait  *time.Duration

	// resumed is set by Last-Event-ID, with what the earlier connections delivered.
	resumed   bool
	delivered amount
}

// amount is a number of records and their metered size.
type amount struct{ count, bytes uint64 }

// bounds are what a read may still return.
type bounds struct {
	count, bytes, until *uint64
}

func within(limit *uint64, n uint64) bool { return limit == nil || n <= *limit }

// allow reports whether the bounds hold an amount whose last record has a time.
func (b bounds) allow(a amount, lastTime uint64) bool {
	return within(b.count, a.count) && within(b.bytes, a.bytes) && (b.until == nil || lastTime < *b.until)
}

func (b bounds) spent() bool { return !within(b.count, 1) || !within(b.bytes, 1) }

// deliver takes an amount from the bounds.
func (q *readRequest) deliver(a amount) {
	take := func(limit, total *uint64, n uint64) {
		if *total += min(n, math.MaxUint64-*total); limit != nil {
			*limit -= min(n, *limit)
		}
	}
	take(q.left.count, &q.delivered.count, a.count)
	take(q.left.bytes, &q.delivered.bytes, a.bytes)
}

func readRequestOf(c *handlers.Call) (readRequest, error) {
	query, err := c.Query(fromSeqNum, fromTimestamp, fromTailOffset, "clamp", "count", "bytes", "until", "wait")
	if err != nil {
		return readRequest{}, badQuery.instead(err)
	}
	return parseReadRequest(query)
}

func parseReadRequest(query url.Values) (q readRequest, err error) {
	number := func(name string, bits int) *uint64 {
		if !query.Has(name) {
			return nil
		}
		n, bad := strconv.ParseUint(query.Get(name), 10, bits)
		if bad != nil {
			err = badQuery.errorf("the parameter %s must be a whole number from 0 to %d, not %.40q", name, uint64(math.MaxUint64)>>(64-bits), query.Get(name))
		}
		return &n
	}
	starts := 0
	q.from = fromTailOffset
	for _, name := range [...]string{fromSeqNum, fromTimestamp, fromTailOffset} {
		if at := number(name, 64); at != nil {
			q.from, q.at, starts = name, *at, starts+1
		}
	}
	q.left = bounds{count: number("count", 64), bytes: number("bytes", 64), until: number("until", 64)}
	if seconds := number("wait", 32); seconds != nil {
		q.wait = new(time.Duration(*seconds) * time.Second)
	}
	q.clamp = query.Get("clamp") == "true"
	switch {
	case err != nil:
	case query.Has("clamp") && !q.clamp && query.Get("clamp") != "false":
		err = badQuery.errorf("the parameter clamp must be true or false, not %.40q", query.Get("clamp"))
	case starts > 1:
		err = invalid.errorf("give only one of seq_num, timestamp and tail_offset")
	case q.from == fromTimestamp && !q.left.allow(amount{}, q.at):
		err = invalid.errorf("the start timestamp must be before until")
	}
	return q, err
}

// follows reports whether a read goes on at the tail. Without a wait, only a session with no bound does.
func (q *readRequest) follows(session bool) bool {
	return q.wait != nil && *q.wait > 0 || session && q.left == bounds{}
}

// start returns the sequence number that the request names in a view. It leaves a timestamp within the stream to the caller.
func (q *readRequest) start(v *stream.View, follows bool) (seq uint64, search bool, err error) {
	past := false
	switch q.from {
	case fromTailOffset:
		seq = v.Next - min(q.at, v.Next)
	case fromSeqNum:
		seq, past = min(q.at, v.Next), q.at > v.Next
	case fromTimestamp:
		if q.at <= v.Time {
			return 0, true, nil
		}
		seq, past = v.Next, true
	}
	// A session that was cut after its last record has only its end left to hear.
	if past && !q.clamp || seq == v.Next && !follows && !q.resumed {
		return 0, false, pastTail(tailOf(v))
	}
	return seq, false, nil
}

func tailOf(v *stream.View) position { return position{SeqNum: v.Next, Timestamp: v.Time} }

// beforeFirst stands in an event id for the record before number 0.
const beforeFirst = "-1"

// appendEventID writes the id of a reader who goes on at next.
func appendEventID(dst []byte, separator byte, next uint64, delivered amount) []byte {
	if next == 0 {
		dst = append(dst, beforeFirst...)
	} else {
		dst = strconv.AppendUint(dst, next-1, 10)
	}
	dst = strconv.AppendUint(append(dst, separator), delivered.count, 10)
	return strconv.AppendUint(append(dst, separator), delivered.bytes, 10)
}

// resume goes on after an event id of either dialect.
func (q *readRequest) resume(id string) error {
	separator := ":"
	if strings.Contains(id, ",") {
		separator = ","
	}
	var numbers [3]uint64
	parts := strings.SplitN(id, separator, len(numbers)+1)
	ok := len(parts) == len(numbers)
	for i := 0; ok && i < len(numbers); i++ {
		var err error
		numbers[i], err = strconv.ParseUint(parts[i], 10, 64)
		ok = err == nil || i == 0 && parts[0] == beforeFirst
	}
	if !ok {
		return badHeader.errorf("the header Last-Event-ID must be seq_num:count:bytes or seq_num,count,bytes, not %.80q", id)
	}
	q.from, q.at, q.resumed = fromSeqNum, 0, true
	if parts[0] != beforeFirst {
		q.at = min(numbers[0], math.MaxUint64-1) + 1
	}
	q.deliver(amount{numbers[1], numbers[2]})
	return nil
}
