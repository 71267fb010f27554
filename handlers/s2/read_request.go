package s2

import (
	"math"
	"net/url"
	"strconv"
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
	// patient is set in the contract's dialect, where a session's bounds do not change its default wait.
	patient bool

	// resumed is set by Last-Event-ID, with what the earlier connections delivered.
	resumed   bool
	delivered amount
	// idleSince is when the wait began, and zero unless a session is waiting. With showsIdle, event ids carry it.
	idleSince time.Time
	showsIdle bool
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

// spent reports that not even an empty record would fit.
func (b bounds) spent() bool { return !within(b.count, 1) || !within(b.bytes, meteredOverhead) }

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
	q, err := parseReadRequest(query)
	q.patient = dialectOf(c) == contractDialect
	return q, err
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

// follows reports whether a read goes on at the tail.
func (q *readRequest) follows(session bool) bool {
	if q.wait != nil && *q.wait > 0 {
		return true
	}
	return session && (q.left == bounds{} || q.patient && q.wait == nil)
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
