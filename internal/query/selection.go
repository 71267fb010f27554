package query

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/internal/aql"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// selection is a tag expression, with what it tells about where its events cannot be.
type selection struct {
	*aql.Where
	// blocks is nil if any block may hold a match.
	blocks         blockTest
	times, lamport interval
}

func newSelection(w *aql.Where) *selection {
	return &selection{Where: w, blocks: compile(w), times: hull(w, timesOf), lamport: hull(w, lamportOf)}
}

// blockTest is false only if no event of the named stream in a block can match.
type blockTest func(summary segment.Summary, name string) bool

func compile(w *aql.Where) blockTest {
	switch w.Op {
	case aql.Tag:
		return compileTag(w.Text)
	case aql.AppID:
		if term := event.AppTerm([]byte(w.Text)); w.Text != foreignApp {
			return func(s segment.Summary, _ string) bool { return s.MayHold(term) }
		}
	case aql.And, aql.Or:
		var tests []blockTest
		for _, arg := range w.Args {
			if test := compile(arg); test != nil {
				tests = append(tests, test)
			} else if w.Op == aql.Or {
				return nil
			}
		}
		if decisive := w.Op == aql.Or; tests != nil {
			return func(s segment.Summary, name string) bool {
				return decisive == slices.ContainsFunc(tests, func(test blockTest) bool { return test(s, name) == decisive })
			}
		}
	default: // summaries hold no times or keys
	}
	return nil
}

// compileTag allows for each way in which the decoder comes by a tag.
func compileTag(tag string) blockTest {
	terms := []segment.Term{event.TagTerm([]byte(tag)), event.TypeTerm([]byte(tag))}
	if key, ok := strings.CutPrefix(tag, keyPrefix); ok {
		terms = append(terms, event.KeyTerm([]byte(key)))
	}
	wanted, namesStream := strings.CutPrefix(tag, streamPrefix)
	return func(s segment.Summary, name string) bool {
		return namesStream && name == wanted || slices.ContainsFunc(terms, s.MayHold)
	}
}

func (s *selection) mayMatch(name string) func(segment.Summary) bool {
	if s.blocks == nil {
		return nil
	}
	return func(summary segment.Summary) bool { return s.blocks(summary, name) }
}

// interval is the numbers from from up to, but not, to.
type interval struct{ from, to uint64 }

const unbounded = math.MaxUint64

var everything = interval{0, unbounded}

func (i interval) empty() bool { return i.from >= i.to }

// hull is the least interval outside which an expression selects nothing.
func hull(w *aql.Where, of func(*aql.Where) interval) interval {
	if w.Op != aql.And && w.Op != aql.Or {
		return of(w)
	}
	all := hull(w.Args[0], of)
	for _, arg := range w.Args[1:] {
		if i := hull(arg, of); w.Op == aql.And {
			all = interval{max(all.from, i.from), min(all.to, i.to)}
		} else {
			all = interval{min(all.from, i.from), max(all.to, i.to)}
		}
	}
	return all
}

// timesOf is in milliseconds, as the times of records are.
func timesOf(w *aql.Where) interval {
	switch millis := (uint64(max(w.Time, 0)) + 999) / 1000; w.Op {
	case aql.TimeFrom:
		return interval{millis, unbounded}
	case aql.TimeBefore:
		return interval{0, millis}
	default:
		return everything
	}
}

// lamportOf includes the key's own Lamport number, at which stream and offset decide.
func lamportOf(w *aql.Where) interval {
	switch w.Op {
	case aql.KeyFrom:
		return interval{w.Key.Lamport, unbounded}
	case aql.KeyBefore:
		return interval{0, min(w.Key.Lamport, unbounded-1) + 1}
	default:
		return everything
	}
}

// narrow cuts sequence numbers down to those whose times and keys may match. It keeps a start that
// was trimmed, unless the first retained record shows that nothing before it matched.
func (s *selection) narrow(ctx context.Context, v *stream.View, seqs interval) (interval, error) {
	if v.Recent(seqs.from) {
		return seqs, nil // reading them costs less than a search
	}
	for _, by := range [...]struct {
		interval
		search func(context.Context, uint64) (uint64, error)
	}{{s.times, v.Search}, {s.lamport, v.SearchLamport}} {
		if by.from > 0 && !seqs.empty() {
			if first, err := by.search(ctx, by.from); err != nil {
				return seqs, err
			} else if first > v.Start {
				seqs.from = max(seqs.from, first)
			}
		}
		if by.to != unbounded && !seqs.empty() {
			end, err := by.search(ctx, by.to)
			if err != nil {
				return seqs, err
			}
			seqs.to = min(seqs.to, end)
		}
	}
	return seqs, nil
}
