package events

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/group"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/stream"
)

// noBatch is the cursor of a member that has received nothing yet, and so must acknowledge nothing.
const noBatch = "none"

var groupCodes = map[error]handlers.Code{
	group.ErrNotFound:   "GROUP_NOT_FOUND",
	group.ErrLeaseEnded: "LEASE_EXPIRED",
	group.ErrOtherTypes: "GROUP_FILTER_MISMATCH",
	group.ErrFull:       "GROUP_LIMIT_REACHED",
}

// withGroupCode gives a group's refusal its own code.
func withGroupCode(err error) error {
	for cause, code := range groupCodes {
		if errors.Is(err, cause) {
			e := fault.Of(err)
			return fault.Wrap(e.Kind, code, "%s", e.Message)
		}
	}
	return err
}

func checkName(p *handlers.Problems, field, name string) string {
	if err := group.CheckName(name); err != nil {
		p.Add(field, err.Error(), "Use a short name of plain text.")
	}
	return name
}

// caller returns nil for a consume outside any group.
func (p *parameters) caller(q *consumption) *group.Caller {
	if !p.Has("consumer_group") {
		return nil
	}
	c := &group.Caller{Group: checkName(&p.problems, "consumer_group", p.text("consumer_group"))}
	if p.Has("consumer_id") {
		c.Member = checkName(&p.problems, "consumer_id", p.text("consumer_id"))
	} else {
		p.problems.Add("consumer_id", "is required with consumer_group", "Give each consumer of the group an id of its own.")
	}
	if q.partition != nil {
		p.problems.Add("partition_id", "cannot be sent with consumer_group, which shares out the partitions itself", "Leave one of them out.")
	}
	for _, name := range q.types {
		checkName(&p.problems, "event_type", name)
	}
	return c
}

func (s *server) poll(c *handlers.Call, q *consumption, caller group.Caller) error {
	v, err := s.Log.Open(c.Context(), c.Ref, stream.AtTail)
	if err != nil {
		return err
	}
	if caller.Received, err = s.openReceipt(q.cursor, v, caller, s.Log.Now()); err != nil {
		return err
	}
	request := group.Poll{Caller: caller, Types: q.types, Start: group.Start{Seq: v.Start}, Wait: q.wait}
	if q.startSeq != nil {
		request.Start.Seq = *q.startSeq
	} else if q.startTime != nil {
		if request.Start, err = startAtTime(c.Context(), v, *q.startTime); err != nil {
			return err
		}
	}
	b := &groupPage{page: newPage(c, q.limit), live: c.Context()}
	b.empty, b.group = len(b.buf.Bytes), caller.Group
	b.seal = func(r group.Receipt) (string, error) { return s.sealReceipt(r, v, caller, s.Log.Now()) }
	if q.wait > 0 {
		b.live = c.Live()
	}
	result, err := s.Groups.Poll(c.Context(), b.live, v, request, b)
	if err == nil && b.cursor == "" {
		if err = handlers.Lapsed(b.live); err == nil {
			err = b.Sign(group.Receipt{})
		}
	}
	if err == nil {
		b.send(b.cursor, result.HasMore, result.Missed)
	}
	return withGroupCode(err)
}

// startAtTime keeps a time that the stream has not reached, since earlier events may still come.
func startAtTime(ctx context.Context, v *stream.View, millis uint64) (start group.Start, err error) {
	if millis > v.Time {
		start.NotBefore = millis
	}
	start.Seq, err = v.Search(ctx, millis)
	return start, err
}

// pauseMember follows a poll that the rate limit refused. The member must now stay away, perhaps for longer than
// its lease. If that cost it its acknowledgement, it would spend each window on the same batch.
func (s *server) pauseMember(c *handlers.Call) error {
	p, err := parseParameters(c)
	if err != nil {
		return err
	}
	q := p.consumption()
	caller := p.caller(&q)
	if err := p.problems.Err(); err != nil || caller == nil {
		return err
	}
	seconds, err := strconv.Atoi(c.W.Header().Get("Retry-After"))
	if err != nil {
		return err
	}
	v, err := s.Log.Stat(c.Context(), c.Ref)
	if err != nil {
		return err
	}
	if caller.Received, err = s.openReceipt(q.cursor, v, *caller, s.Log.Now()); err != nil {
		return err
	}
	return s.Groups.Pause(c.Context(), v, *caller, time.Duration(seconds)*time.Second)
}

// groupPage is a group.Page.
type groupPage struct {
	*page
	live   context.Context
	seal   func(group.Receipt) (string, error)
	empty  int // the size of the buffer before the first event
	cursor string
}

func (b *groupPage) Fill(ctx context.Context, v *stream.View, c *group.Claim, seq uint64) (count int, next uint64, err error) {
	if err := handlers.Lapsed(b.live); err != nil {
		return 0, seq, err
	}
	b.notBefore = c.NotBefore
	next, err = b.fillRange(ctx, v, stream.Range{From: seq, To: c.To, MayMatch: c.BlockTest()}, c.Matches)
	return b.count, next, err
}

func (b *groupPage) Sign(r group.Receipt) (err error) {
	b.cursor, err = b.seal(r)
	return err
}

func (b *groupPage) Clear() { b.buf.Bytes, b.count, b.cursor = b.buf.Bytes[:b.empty], 0, "" }

// groupCursor is sealed as these fields, in this order.
type groupCursor struct {
	group.Receipt
	Issued int64 // Unix seconds
}

// receiptPurpose binds a cursor to one member of one group of one stream.
func receiptPurpose(v *stream.View, c group.Caller) string {
	return fmt.Sprintf("group cursor %d %q %q", v.Number, c.Group, c.Member)
}

func (s *server) sealReceipt(r group.Receipt, v *stream.View, c group.Caller, now time.Time) (string, error) {
	payload, err := binary.Append(nil, binary.BigEndian, groupCursor{r, now.Unix()})
	if err != nil {
		return "", err
	}
	return s.Sealer.Seal(receiptPurpose(v, c), payload)
}

// openReceipt returns nil if there is no cursor.
func (s *server) openReceipt(token string, v *stream.View, c group.Caller, now time.Time) (*group.Receipt, error) {
	switch token {
	case "":
		return nil, nil
	case noBatch:
		return &group.Receipt{}, nil
	}
	payload, err := s.Sealer.Open(receiptPurpose(v, c), token)
	if errors.Is(err, seal.ErrForged) {
		return nil, badGroupCursor("was not given to this consumer_id in this group and stream")
	} else if err != nil {
		return nil, err
	}
	var opened groupCursor
	if _, err := binary.Decode(payload, binary.BigEndian, &opened); err != nil {
		return nil, err
	}
	if now.Sub(time.Unix(opened.Issued, 0)) > cursorLife {
		return nil, badGroupCursor("has expired; a cursor is valid for 7 days")
	}
	return &opened.Receipt, nil
}

func badGroupCursor(issue string) error {
	var p handlers.Problems
	p.Add("cursor", issue, "Send this consumer's last next_cursor unchanged, or "+noBatch+" to acknowledge nothing.")
	return p.Err()
}
