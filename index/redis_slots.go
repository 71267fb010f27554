package index

import (
	"context"
	_ "embed"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// Redis divides a history's commits into numbered slots, and gives each to one frontend to write to the bucket.
// It paces them for the whole namespace, gives a late one to whoever asks, and counts a commit as shipped once its
// slot and all before it are reported written.

//go:embed slots.lua
var slotsSource string

var slotsScript = redis.NewScript(fenceSource + slotsSource)

// Head is where Redis stood at a commit or read.
type Head struct {
	// Awaited is the last commit that was not Express, or a later one.
	Last, Awaited Point
	Shipped       uint64
	// Settled is as in Waits.
	Settled uint64
}

func decodeHead(history uint64, reply any) Head {
	var altered, lamport uint64
	h := Head{Last: Point{History: history}, Awaited: Point{History: history}}
	readReply(reply.([]any), &h.Last.Commit, &h.Last.Stamp, &h.Shipped, &h.Awaited.Commit, &h.Awaited.Stamp, &altered, &lamport)
	if altered <= h.Shipped {
		h.Settled = lamport
	}
	return h
}

func readReply(reply []any, into ...*uint64) {
	for i, number := range into {
		*number = uint64(reply[i].(int64))
	}
}

// SlotEnd is a slot's number, and its last commit with that one's stamp. Slots are numbered from 1 in each history.
type SlotEnd struct{ Number, Last, Stamp uint64 }

// decodeSlots reads the field that slots.lua describes.
func decodeSlots(stored []byte, shipped uint64) (done SlotEnd, assigned []SlotEnd) {
	const headSize, openSize = 32, 49
	if done.Last = shipped; len(stored) < headSize {
		return done, nil
	}
	readUints(stored, &done.Number, &done.Stamp)
	for stored = stored[headSize:]; len(stored) >= openSize; stored = stored[openSize:] {
		end := SlotEnd{Number: done.Number + uint64(len(assigned)) + 1}
		readUints(stored, &end.Last, &end.Stamp)
		assigned = append(assigned, end)
	}
	return done, assigned
}

// Slot is some commits to write. Whoever is given it gets the same.
type Slot struct {
	SlotEnd
	First uint64
	// After is the stamp of the commit before First, or zero in a history's first slot.
	After uint64
	// Done was the last slot that Redis knew to be written, with all before it, when it assigned this one. Shipped was its end.
	Done, Shipped uint64
	Changes       [][]byte
}

// Report says how the writing of a slot has ended. One that failed may be given out again at once.
type Report struct {
	SlotEnd
	Written bool
}

// Turn is what a frontend tells Redis and asks of it.
type Turn struct {
	Reports []Report
	// Oldest, if set, is the first commit that the frontend waits for.
	Oldest uint64
	// Wanted, if set, asks for a slot: one that is late, or a new one if that commit is in none.
	Wanted uint64
	// A new slot comes at least Interval after the last, and about Spacing if another is still open.
	Interval, Spacing time.Duration
	// Patience is how long others should wait for this frontend to write a small slot.
	Patience time.Duration
}

// Progress answers a Turn.
type Progress struct {
	// Assigned is the last commit that is in a slot.
	Shipped, Assigned uint64
	// Due is how long until a new slot may be had, and Late until an open one may. Each is negative if there is no telling.
	Due, Late time.Duration
	// Slot is the caller's to write, if there is one.
	Slot *Slot
	// Refusal is set if Redis would not let the script drop what is no longer needed.
	Refusal string

	stamps []stampRun
}

// stampRun has the stamps of a slot's commits, 8 bytes each.
type stampRun struct {
	last   uint64
	stamps string
}

// Stamp returns that of a commit from Oldest to Shipped. Redis keeps them for a minute, or for a thousand slots.
func (p *Progress) Stamp(commit uint64) (stamp uint64, known bool) {
	for _, run := range p.stamps {
		if size := uint64(len(run.stamps)); commit <= run.last && run.last-commit < size/8 {
			return binary.BigEndian.Uint64([]byte(run.stamps[size-8*(run.last-commit+1):][:8])), true
		}
	}
	return 0, false
}

// TakeTurn fails with ErrDamaged if the change log lacks what a slot should have.
func (r *Redis) TakeTurn(ctx context.Context, namespace string, f Fence, t Turn) (p Progress, err error) {
	args := []any{
		f.name(), f.proof(), r.channel, noticeBody(namespace, nil),
		t.Oldest, t.Wanted, t.Spacing.Microseconds(), t.Interval.Microseconds(), t.Patience.Microseconds(),
	}
	for _, report := range t.Reports {
		written := byte(0)
		if report.Written {
			written = 1
		}
		args = append(args, append(appendUints(nil, report.Number, report.Last, report.Stamp), written))
	}
	var reply []any
	err = persist(ctx, func() (err error) {
		reply, err = slotsScript.Run(ctx, r.client, r.keys(namespace).withStamps(), args...).Slice()
		return err
	})
	if err != nil {
		return p, classify(err)
	}
	readReply(reply, &p.Shipped, &p.Assigned)
	due, late := reply[2].(int64), reply[3].(int64)
	p.Due, p.Late, p.Refusal = time.Duration(due)*time.Microsecond, time.Duration(late)*time.Microsecond, reply[4].(string)
	for _, run := range reply[5].([]any) {
		p.stamps = append(p.stamps, stampRun{uint64(run.([]any)[0].(int64)), run.([]any)[1].(string)})
	}
	if given := reply[6].([]any); len(given) > 0 {
		p.Slot, err = decodeSlot(given)
	}
	return p, err
}

func decodeSlot(reply []any) (*Slot, error) {
	s := new(Slot)
	readReply(reply, &s.Number, &s.First, &s.Last, &s.After, &s.Stamp, &s.Done, &s.Shipped)
	for _, stored := range reply[7].([]any) {
		change, err := checksummed.change([]byte(stored.(string)))
		if err != nil {
			return nil, err
		} else if change.Commit != s.First+uint64(len(s.Changes)) {
			break
		}
		s.Changes = append(s.Changes, change.Encode())
	}
	if next := s.First + uint64(len(s.Changes)); next <= s.Last {
		return nil, fmt.Errorf("%w: its change log lacks commit %d", ErrDamaged, next)
	}
	return s, nil
}
