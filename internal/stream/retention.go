package stream

import (
	"context"
	"errors"
	"iter"
	"math"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// surveyPage is how many streams Survey yields at a time.
const surveyPage = 256

// Survey yields all of a namespace's streams, also those that have expired or are kept only for their forks.
func (l *Log) Survey(ctx context.Context, namespace string) iter.Seq2[[]*View, error] {
	return func(yield func([]*View, error) bool) {
		var page []Listed
		for entry, err := range l.state.Scan(ctx, namespace, state.StreamPrefix, "", "") {
			var s *Stream
			if err == nil {
				s, err = state.Decode[Stream](entry.Value)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if page = append(page, Listed{Name: entry.Name, Stream: s}); len(page) == surveyPage {
				if views, err := l.Views(ctx, namespace, page); !yield(views, err) || err != nil {
					return
				}
				page = page[:0]
			}
		}
		yield(l.Views(ctx, namespace, page))
	}
}

// NeedsRetiring is false if Retire would have nothing to do, now or later, until the stream changes.
func (v *View) NeedsRetiring() bool {
	limited := v.RetentionAge > 0 || v.RetentionBytes > 0
	return v.Freed < v.unneeded() || !v.Deleted && (v.deadline() < math.MaxInt64 || v.DeleteOnEmpty > 0 || limited && v.Start < v.Next)
}

// unneeded is how many of the stream's records it will never serve again.
func (v *View) unneeded() uint64 {
	if v.Deleted {
		return v.Next
	}
	return v.Start
}

// Retire takes the step that is due of expiry, delete-on-empty, retention and freeing.
// It returns when the next is due if the stream does not change, in Unix milliseconds.
// A rule that trims or raises Freed is run by update.
func (v *View) Retire(ctx context.Context, update func(state.Rule) error) (due int64, err error) {
	now, due := v.log.now().Earliest, int64(math.MaxInt64)
	start := v.Start
	if !v.Deleted {
		if due = v.deadline(); due <= now {
			return now, v.log.expire(v.Ref)
		}
		if v.DeleteOnEmpty > 0 && v.Start == v.Next {
			emptyUntil := max(v.Created, int64(v.Arrived)) + v.DeleteOnEmpty*1000
			if due = min(due, emptyUntil); emptyUntil <= now {
				return now, v.deleteEmpty()
			}
		}
		var nextTrim int64
		if start, nextTrim, err = v.retainedFrom(ctx, now); err != nil {
			return now, err
		}
		due = min(due, nextTrim)
	}
	if start == v.Start && v.Freed >= v.unneeded() {
		return due, nil
	}
	return now, update(func(tx *state.Tx) error {
		s, err := getStream(tx, v.Name)
		if err != nil || s == nil || s.Number != v.Number || s.Revision != v.Revision {
			return err // the next pass looks again
		}
		tx.Do(index.Trim(s.Number, start), index.Wake(s.Number))
		if s.Freed >= v.unneeded() {
			return nil
		}
		freed := *s
		freed.Freed = v.unneeded()
		return putStream(tx, v.Name, &freed)
	})
}

func (v *View) deleteEmpty() error {
	err := v.log.updateUsable(v.Ref, func(tx *state.Tx, s *Stream, _ clock.Reading) error {
		if s.Revision != v.Revision {
			return nil
		}
		tx.RequireTail(s.Number, v.Next)
		return remove(tx, v.Name, s)
	})
	if _, appended := errors.AsType[*state.TailMismatch](err); appended || fault.Is(err, fault.NotFound) || fault.Is(err, fault.Gone) {
		return nil
	}
	return err
}

// retainedFrom passes over whole extents that are too old, or that the size limit is met without.
func (v *View) retainedFrom(ctx context.Context, now int64) (start uint64, due int64, err error) {
	// Most passes find nothing to trim, so the first look is at one extent.
	for start, limit := v.Start, 1; ; limit = extentPage {
		if start >= v.Next || v.RetentionAge == 0 && v.RetentionBytes == 0 {
			return start, math.MaxInt64, nil
		}
		log, _, to := v.holder(start)
		snapshot, err := v.log.state.Read(ctx, v.Namespace, index.Query{Extents: []index.ExtentRange{{Log: log, Seq: start, Limit: limit}}})
		if err != nil || len(snapshot.Extents[0]) == 0 {
			return start, math.MaxInt64, err
		}
		for _, e := range snapshot.Extents[0] {
			if due = math.MaxInt64; v.RetentionAge > 0 {
				due = int64(e.Arrived) + v.RetentionAge*1000
			}
			// A fork counts only its own bytes, so what it inherits goes once those meet the limit.
			behind := v.Bytes
			if log == v.Number {
				behind -= min(behind, e.Before+e.Bytes)
			}
			if due > now && (v.RetentionBytes == 0 || behind < uint64(v.RetentionBytes)) {
				return start, due, nil
			}
			if start = min(e.End(), to, v.Next); start == min(to, v.Next) {
				break
			}
		}
	}
}

// Inherited yields each log that the stream still needs records of, with their range.
func (s *Stream) Inherited(yield func(log, from, to uint64)) {
	for seq := s.Freed; ; {
		log, _, to := s.holder(seq)
		if log == s.Number {
			return
		}
		yield(log, seq, to)
		seq = to
	}
}

// FirstLiveReceipt sorts after every key of a stream's receipts that no append will look for again.
func (l *Log) FirstLiveReceipt(stream uint64) string {
	const slowClock = 60 * 60 * 1000
	return state.ReceiptKey(stream, (l.now().Earliest-slowClock)/receiptLife-1, nil)
}
