package index

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	//go:embed fence.lua
	fenceSource string
	//go:embed history.lua
	historySource string

	historyScript = redis.NewScript(fenceSource + historySource)
)

// ErrStale refuses a call whose Fence does not hold, or whose Recovery has lost its lease.
// The call changed nothing.
var ErrStale = errors.New("the index may have gone back, and must be compared with the bucket")

// Fence is what a caller knows of a namespace. A call is refused unless Redis is in that history, has not restarted
// or failed over since it entered it, has reached the commit Seen, knows that Shipped is journaled, and has lost no key.
//
// Under a Fence the change log is kept until it is in the journal. The zero Fence always holds.
type Fence struct {
	History, Seen, Shipped uint64
	// Token tells the history from one with the same number in another deployment. It starts with no digit.
	Token string
	// lease is set in place of all that for the calls of a Recovery.
	lease string
}

func (f Fence) name() string { return strconv.FormatUint(f.History, 10) + f.Token }

func (f Fence) proof() []byte {
	if f.History == 0 {
		return []byte(f.lease)
	}
	return appendUints(nil, f.Seen, f.Shipped)
}

func classify(err error) error {
	if _, refused := errors.AsType[redis.Error](err); !refused {
		return err
	}
	if redis.HasErrorPrefix(err, "STALE") {
		return ErrStale
	}
	if _, cause, damaged := strings.Cut(err.Error(), "DAMAGED "); damaged {
		return fmt.Errorf("%w: %s", ErrDamaged, cause)
	}
	return err
}

// step runs a step of history.lua that can be repeated.
func (r *Redis) step(ctx context.Context, namespace string, f Fence, args ...any) (cmd *redis.Cmd, err error) {
	if err := checkNamespace(namespace); err != nil {
		return nil, err
	}
	args = append([]any{f.name(), f.proof()}, args...)
	err = persist(ctx, func() error {
		cmd = historyScript.Run(ctx, r.client, r.keys(namespace).withStamps(), args...)
		return cmd.Err()
	})
	return cmd, classify(err)
}

// Standing is where Redis has a namespace.
type Standing struct {
	// History is zero if Redis has nothing of the namespace, or a recovery is loading it.
	History uint64
	Token   string
	// Open is false if Redis has restarted or failed over since it entered the history, or a recovery has begun.
	Open                     bool
	Commit, Shipped, Lamport uint64
	// Stamp is that of the last commit.
	Stamp uint64
	// Done is the slot that ends with Shipped, and Assigned are those after it.
	Done     SlotEnd
	Assigned []SlotEnd
	// Entries counts the keys and extents.
	Entries uint64
	// Version is that of the namespace's layout.
	Version int
	// Flaw says how the namespace differs from what the last script left, if it does. Version 1 cannot tell.
	Flaw string
	// Server changes when Redis restarts or fails over. Time is its clock's.
	Server string
	Time   time.Time
}

// Fence is that of a caller who has seen this standing.
func (s Standing) Fence() Fence {
	return Fence{History: s.History, Seen: s.Commit, Shipped: s.Shipped, Token: s.Token}
}

// Identified reports whether Server is sure to change. It is only very likely to where scripts may not call INFO.
func (s Standing) Identified() bool { return !strings.HasPrefix(s.Server, "?") }

// Has reports whether Redis has the very commits that the journal has up to the end of a slot.
func (s Standing) Has(end SlotEnd) bool {
	return end.Number <= s.Done.Number || slices.Contains(s.Assigned, end)
}

// Standing needs no fence.
func (r *Redis) Standing(ctx context.Context, namespace string) (Standing, error) {
	return r.StandingIn(ctx, namespace, Fence{})
}

// StandingIn is Standing under a fence.
func (r *Redis) StandingIn(ctx context.Context, namespace string, f Fence) (Standing, error) {
	cmd, err := r.step(ctx, namespace, f, "standing")
	if err != nil {
		return Standing{}, err
	}
	reply := cmd.Val().([]any)
	number := func(i int) uint64 { return uint64(reply[i].(int64)) }
	s := Standing{
		History: number(0), Open: number(1) == 1, Commit: number(2), Shipped: number(3), Lamport: number(4), Entries: number(5),
		Version: Version, Time: time.UnixMilli(int64(number(7))), Token: reply[8].(string), Server: reply[9].(string), Stamp: number(12),
	}
	s.Done, s.Assigned = decodeSlots([]byte(reply[13].(string)), s.Shipped)
	switch left, found := reply[10].(string), reply[11].(string); {
	case number(6) == 1:
		s.Version = 1
	case left == "" && found != emptyTally:
		s.Flaw = "it has no record of what it should hold, and has " + found
	case left != "" && left != found:
		s.Flaw = "it should have " + left + ", and has " + found
	}
	// Counters that are damaged themselves say nothing.
	if counters, _, _ := strings.Cut(reply[11].(string), ";"); s.Flaw != "" && !strings.HasPrefix(reply[10].(string), counters+";") {
		s.History, s.Token, s.Commit, s.Shipped, s.Lamport, s.Open = 0, "", 0, 0, 0, false
		s.Stamp, s.Done, s.Assigned = 0, SlotEnd{}, nil
	}
	return s, nil
}

const emptyTally = "history 0, commit 0, Lamport 0, shipped 0, stamp 0, slots da39a3ee; 0 values, 0 listed, 0 extents, last checksum 0, newest 0 and 0"

// These bound one reply of Redis.
const (
	maxUnshippedCount = 512
	maxUnshippedSize  = 8 << 20
	dumpPage          = 1000
)

// Unshipped returns the encoded changes that follow shipped, which is after or the last that was marked.
// It fails with ErrDamaged if one is missing before f.Seen.
func (r *Redis) Unshipped(ctx context.Context, namespace string, f Fence, after uint64) (shipped uint64, changes [][]byte, err error) {
	cmd, err := r.step(ctx, namespace, f, "unshipped", after, maxUnshippedCount, maxUnshippedSize)
	if err != nil {
		return 0, nil, err
	}
	form, reply := splitLayout(cmd)
	shipped = uint64(reply[0].(int64))
	for i, stored := range reply[1:] {
		change, err := form.change([]byte(stored.(string)))
		if err != nil {
			return 0, nil, err
		} else if change.Commit != shipped+1+uint64(i) {
			break
		}
		changes = append(changes, change.Encode())
	}
	if len(changes) == 0 && shipped < f.Seen {
		return 0, nil, fmt.Errorf("%w: its change log lacks commit %d", ErrDamaged, shipped+1)
	}
	return shipped, changes, nil
}

// splitLayout takes from the front of a step's reply how the rest is stored.
func splitLayout(cmd *redis.Cmd) (layout, []any) {
	reply := cmd.Val().([]any)
	return layout(reply[0] == int64(1)), reply[1:]
}

// Dump yields all that a namespace holds, a page at a time, each within timeout. It is no snapshot: replaying over it
// the changes made since before it began gives a true state. If seen is set, it is told where Redis stood at each page.
func (r *Redis) Dump(ctx context.Context, namespace string, f Fence, timeout time.Duration, seen func(Head)) iter.Seq2[[]Write, error] {
	page := func(step, from string) (layout, []any, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		cmd, err := r.step(ctx, namespace, f, step, from, dumpPage)
		if err != nil {
			return checksummed, nil, err
		}
		form, reply := splitLayout(cmd)
		if seen != nil {
			seen(decodeHead(f.History, reply[0]))
		}
		return form, reply[1:], nil
	}
	return func(yield func([]Write, error) bool) {
		for cursor, more := "0", true; more; more = cursor != "0" {
			var writes []Write
			form, reply, err := page("values", cursor)
			if err == nil {
				cursor = reply[0].(string)
				writes, err = dumpedValues(form, reply[1].([]any))
			}
			if !yield(writes, err) || err != nil {
				return
			}
		}
		for after := "-"; ; {
			var writes []Write
			form, reply, err := page("extents", after)
			if err == nil {
				writes, err = dumpedExtents(form, reply[0].([]any))
			}
			if !yield(writes, err) || len(writes) < dumpPage {
				return
			}
			after = "(" + reply[0].([]any)[dumpPage-1].(string)
		}
	}
}

func dumpedValues(form layout, pairs []any) (page []Write, err error) {
	for ; len(pairs) > 0; pairs = pairs[2:] {
		w, err := form.write(Write{WritePut, []byte(pairs[0].(string)), []byte(pairs[1].(string))})
		if err != nil {
			return nil, err
		}
		page = append(page, w)
	}
	return page, nil
}

func dumpedExtents(form layout, members []any) (page []Write, err error) {
	for _, member := range members {
		w, err := form.write(Write{Kind: WriteAddExtent, Key: []byte(member.(string))})
		if err != nil {
			return nil, err
		}
		page = append(page, w)
	}
	return page, nil
}
