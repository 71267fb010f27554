package stream

import (
	"encoding/binary"
	"slices"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// A command record has one header, with no name and one of these as its value.
// It takes a sequence number like any other, and acts in the same commit.
const (
	FenceCommand = "fence" // the body is the stream's new fencing token, or empty for none
	TrimCommand  = "trim"  // the body is the first sequence number to keep, as 8 bytes big-endian
)

// MaxFenceSize is in bytes.
const MaxFenceSize = 36

// IsCommand reports whether a record's first header has no name.
func IsCommand(h segment.Headers) bool { return len(h) > 0 && h[0] == 0 }

// Fencing is a writer's part in the fencing of a stream. It also lets the writer send commands.
type Fencing struct {
	// Token, if set, must be the stream's. Fencing is cooperative: without one the append passes.
	Token *string
}

// FenceMismatch is wrapped by the refusal of a writer who does not hold the stream's token.
type FenceMismatch struct{ Current string }

func (e *FenceMismatch) Error() string { return "fenced" }

// admit takes nil for a writer that cannot send a token, and so cannot know that it was fenced off.
func (f *Fencing) admit(s *Stream) error {
	switch {
	case f == nil && s.Fence != "":
		return fault.Wrap(fault.Conflict, &FenceMismatch{s.Fence}, "the stream is fenced, so it takes appends only through S2 until its fencing token is cleared")
	case f != nil && f.Token != nil && *f.Token != s.Fence:
		return fault.Wrap(fault.Conflict, &FenceMismatch{s.Fence}, "the fencing token is not the stream's")
	}
	return nil
}

// commands is what an append's command records do.
type commands struct {
	fence *string
	trims []trim
}

func (c *commands) none() bool { return c.fence == nil && c.trims == nil }

// trim reaches no further than its own record, so it spares those behind it in the append.
type trim struct{ seq, behind uint64 }

// extractCommands also returns the records that are not commands.
func extractCommands(records []segment.Record) (c commands, content []segment.Record, err error) {
	for i := range records {
		if err := c.read(&records[i], len(records)-i-1); err != nil {
			return c, nil, err
		}
	}
	if c.none() {
		return c, records, nil
	}
	return c, slices.DeleteFunc(slices.Clone(records), func(r segment.Record) bool { return IsCommand(r.Headers) }), nil
}

func (c *commands) read(r *segment.Record, behind int) error {
	name, ok := r.Headers.Get("")
	switch {
	case !ok:
	case len(r.Headers) != len(segment.AddHeader(nil, "", name)):
		return fault.New(fault.Invalid, "a header name may be empty only in a command record, which has no other header")
	case string(name) == FenceCommand && len(r.Body) <= MaxFenceSize && utf8.Valid(r.Body):
		c.fence = new(string(r.Body))
	case string(name) == FenceCommand:
		return fault.New(fault.Invalid, "a fencing token must be at most %d bytes of UTF-8", MaxFenceSize)
	case string(name) == TrimCommand && len(r.Body) == 8:
		c.trims = append(c.trims, trim{binary.BigEndian.Uint64(r.Body), uint64(behind)})
	case string(name) == TrimCommand:
		return fault.New(fault.Invalid, "the body of a trim command must be a sequence number, as 8 bytes big-endian")
	default:
		return fault.New(fault.Invalid, "%.40q is not a command; the commands are %s and %s", name, FenceCommand, TrimCommand)
	}
	return nil
}

// apply follows the append's own operation, and returns s as it is afterwards.
func (c *commands) apply(tx *state.Tx, s *Stream) *Stream {
	for _, t := range c.trims {
		tx.Do(index.TrimSparing(s.Number, t.seq, t.behind))
	}
	if c.fence == nil || *c.fence == s.Fence {
		return s
	}
	fenced := *s
	fenced.Fence = *c.fence
	return &fenced
}
