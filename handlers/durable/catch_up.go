package durable

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// One response ends near whichever of these it reaches first. JavaScript cannot parse twice as much.
	maxCatchUpSize    = 256 << 20
	maxCatchUpRecords = 1 << 24

	// damageMemory is how long a frontend ends its responses before damage that it has met.
	damageMemory    = 5 * time.Minute
	damageCacheSize = 256 << 10
)

// catchUp answers with all that the stream has, because many clients make one request and take it for the whole.
// The headers say where it ends, so a failure after the first page can only break the response off.
func (r *reading) catchUp(known *damages) error {
	end := known.stopBefore(r.view, r.Seq, min(r.view.Next, r.Seq+uint64(min(maxCatchUpRecords, r.EventsLeft()))))
	b := newBody(r.view, r.Seq, end, r.held, r.NewBody())
	if err := b.fill(r.Context()); err != nil && (b.next == r.Seq || !isDamage(err)) {
		return err
	}
	if b.ended {
		r.CountEvents(int(b.count))
		r.sendPage(stream.Frame{Bytes: b.finish(), Next: b.next})
		return nil
	}
	reach, err := r.view.Reach(r.Context(), r.Seq, maxCatchUpSize)
	if err != nil {
		return err
	}
	end = min(end, max(reach, b.next))
	if !r.R.ProtoAtLeast(1, 1) {
		if end, err = r.declareLength(end); err != nil {
			return err
		}
	}
	if r.unmodified(end) {
		return nil
	}
	b.goOnTo(r.view, end)
	r.W.Header().Set("Content-Type", r.view.ContentType)
	r.SendStatus(http.StatusOK)
	if err := r.sendPages(b); err != nil {
		if isDamage(err) {
			known.note(r.view, b.next)
		}
		r.Abort(err)
	}
	return nil
}

// sendPages sends the page that the body has, and all that follow. It sends the records before a failure too.
func (r *reading) sendPages(b *body) error {
	var counted uint64
	for failure := error(nil); ; failure = b.fill(r.Context()) {
		r.CountEvents(int(b.count - counted))
		if counted = b.count; b.ended && failure == nil {
			return r.SendPart(b.finish())
		}
		if err := r.SendPart(b.take()); err != nil {
			return err
		} else if failure != nil {
			return failure
		}
	}
}

// declareLength reads ahead to learn the body's length, which is how HTTP/1.0 tells a whole response from
// a broken one. nginx speaks that to its backends unless told otherwise. It returns where the records end.
func (r *reading) declareLength(end uint64) (uint64, error) {
	b, length := newBody(r.view, r.Seq, end, r.held, r.NewBody()), 0
	for !b.ended {
		if err := b.fill(r.Context()); err != nil && !isDamage(err) {
			return 0, err
		}
		length += len(b.take())
	}
	r.W.Header().Set("Content-Length", strconv.Itoa(length+len(b.finish())))
	return b.next, nil
}

// isDamage tells a failure that will come again at the same record from one that a retry may get past.
func isDamage(err error) bool {
	e, classed := errors.AsType[*fault.Error](err)
	return classed && e.Kind == fault.Internal
}

// damages remembers where responses broke off. The client's next try then ends there, with an offset,
// and the one after that gets an error that names the damage.
type damages struct {
	byStream *cache.Cache[damagedStream, damage]
}

type damagedStream struct {
	namespace string
	number    uint64
}

type damage struct {
	seq   uint64
	found time.Time
}

// Footprint implements cache.Sized.
func (damage) Footprint() int { return 0 }

func newDamages() *damages { return &damages{cache.New[damagedStream, damage](damageCacheSize)} }

func (d *damages) note(v *stream.View, seq uint64) {
	d.byStream.Put(damagedStream{v.Namespace, v.Number}, damage{seq, time.Now()})
}

func (d *damages) stopBefore(v *stream.View, from, end uint64) uint64 {
	if known, ok := d.byStream.Get(damagedStream{v.Namespace, v.Number}); ok && from < known.seq && time.Since(known.found) < damageMemory {
		return min(end, known.seq)
	}
	return end
}
