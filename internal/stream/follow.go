package stream

import (
	"context"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// keptExtents is how far behind a follower may be and still need no index read of its own.
	keptExtents = 32
	// maxSharedSize bounds the records in a shared frame, which no one follower's budget covers.
	maxSharedSize = 256 << 10
)

// tailState is what all followers of a stream, or of a catalog, share.
type tailState struct {
	view    *View
	catalog *Catalog
	err     error // the stream is gone, or the catalog cannot be read
}

// Follower waits for a stream to grow. It must be closed.
type Follower struct {
	view  *View
	tail  *cache.Tail[tailState]
	leave func()
}

// Follow joins the stream's followers. While it has any, a stream's TTL does not run out.
func (v *View) Follow() *Follower {
	origin := *v
	origin.extents = nil
	tail, leave := v.log.tails.Join(v.Namespace, v.Number, origin.refreshTail)
	return &Follower{view: v, tail: tail, leave: leave}
}

// Close leaves.
func (f *Follower) Close() { f.leave() }

// Latest returns the newest view, and a channel that is closed after the next commit that wakes the stream.
func (f *Follower) Latest() (*View, <-chan struct{}, error) {
	latest, changed := f.tail.Latest()
	if latest.view != nil && !latest.view.before(f.view.moment) {
		f.view = latest.view
	}
	return f.view, changed, latest.err
}

// Wait returns a view that has records from seq on, or is closed. When ctx ends or timeout fires
// first, it returns the latest view all the same. A nil timeout never fires.
func (f *Follower) Wait(ctx context.Context, seq uint64, timeout <-chan time.Time) (*View, error) {
	for {
		_, changed, err := f.Latest()
		switch {
		case err != nil:
			return nil, err
		case f.view.Next > seq || f.view.Closed:
			return f.view, nil
		}
		select {
		case <-changed:
		case <-timeout:
			return f.view, nil
		case <-ctx.Done():
			return f.view, nil
		}
	}
}

// refreshTail is a cache.Refresh for the stream of v.
func (v *View) refreshTail(shown tailState) (update cache.Update[tailState], err error) {
	before := v
	if shown.view != nil {
		before = shown.view
	}
	now, point, err := v.log.peek(context.Background(), before.Ref, before.Next, extentPage)
	if err == nil {
		err = v.log.touch(v.Ref, now.Stream)
	}
	if point != (index.Point{}) {
		update.Wait = func() error { return v.log.state.Await(context.Background(), v.Namespace, point) }
	}
	if fault.Is(err, fault.Unavailable) {
		return update, err
	} else if update.Value.err = err; err != nil {
		return update, nil //nolint:nilerr // that the stream is gone is what its followers are told
	}
	// Extents that were merged meanwhile would overlap, and a scan takes only those that fit.
	if now.history == before.history {
		now.extents = slices.Concat(before.extents[max(0, len(before.extents)-keptExtents):], now.extents)
	}
	at := v.log.now()
	update.Value.view, update.Again = now, now.touched(at).recheckIn(at)
	return update, nil
}

// Frame is records encoded for one protocol.
type Frame struct {
	Bytes []byte
	// Next is the sequence number after the last record that the frame covers.
	Next uint64
	// Count and Size are for the protocol's own accounting.
	Count, Size uint64
	// Held is the end of the records' bytes, if the protocol has kept that for its next frame.
	Held string
}

// Footprint implements cache.Sized.
func (f Frame) Footprint() int { return cap(f.Bytes) }

type frameKey struct {
	namespace, format         string
	history, stream, from, to uint64
}

// Recent reports whether the records from seq on are few and new, as they are for a follower who keeps up.
func (v *View) Recent(seq uint64) bool {
	const encodingAllowance = 64 // for each record
	size, end := uint64(0), v.Next
	for _, e := range slices.Backward(v.extents) {
		if end <= seq || e.End() != end {
			break
		}
		size, end = size+e.Bytes+e.Count*encodingAllowance, e.First
	}
	return v.Start <= seq && end <= seq && size <= maxSharedSize
}

// SharedFrame encodes the Recent records from seq on once, for all followers that ask in the same format.
func (v *View) SharedFrame(ctx context.Context, seq uint64, format string, encode func(context.Context) (Frame, error)) (Frame, error) {
	key := frameKey{v.Namespace, format, v.history, v.Number, seq, v.Next}
	return v.log.frames.Load(ctx, key, func() (Frame, error) { return encode(context.WithoutCancel(ctx)) })
}
