package schema

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxSteps bounds the work for one append. A step is about one subschema applied to one value.
	maxSteps = 5_000_000
	// maxViolations ends the check of an append that is refused anyway.
	maxViolations = 1000
)

// Checker enforces schemas.
type Checker struct {
	state    *state.Store
	compiled *cache.Cache[cacheKey, *compiled]
	// slots bounds how many documents are decoded at once, since that takes many times their size.
	slots chan struct{}
}

// An entry may hold a schema newer than its revision, which is harmless: no append that was
// prepared for that revision can commit any more.
type cacheKey struct {
	namespace, eventType string
	stream, revision     uint64
}

// NewChecker returns a Checker that keeps up to cacheSize bytes of compiled schemas.
func NewChecker(st *state.Store, cacheSize int64) *Checker {
	return &Checker{state: st, compiled: cache.New[cacheKey, *compiled](cacheSize), slots: make(chan struct{}, 2*runtime.GOMAXPROCS(0))}
}

// Enforce is a stream.Options.Enforce. Its refusal wraps Violations.
func (c *Checker) Enforce(ctx context.Context, ref stream.Ref, s *stream.Stream, records []segment.Record) error {
	var (
		all    Violations
		schema *compiled
		key    = cacheKey{namespace: ref.Namespace, stream: s.Number, revision: s.Revision}
		steps  = maxSteps
	)
	for i := 0; i < len(records) && len(all) < maxViolations && (steps > 0 || all == nil); i++ {
		var err error
		if name := event.Read(records[i].Headers).Type; i == 0 || key.eventType != string(name) {
			key.eventType = string(name)
			if schema, err = c.load(ctx, key); err != nil {
				return err
			}
		}
		var found Violations
		if schema == nil {
			found = Violations{unregistered(key.eventType)}
		} else if err := c.inSlot(ctx, func() error { found = schema.check(records[i].Body, &steps); return nil }); err != nil {
			return err
		}
		for _, v := range found {
			v.Record = i
			all = append(all, v)
		}
	}
	if len(all) == 0 {
		return nil
	}
	return fault.Wrap(fault.Invalid, all, "the stream enforces schemas, and %v", all)
}

// load returns nil for a type that has no schema.
func (c *Checker) load(ctx context.Context, key cacheKey) (*compiled, error) {
	if !event.ValidType([]byte(key.eventType)) {
		return nil, nil
	}
	schema, err := c.compiled.Load(ctx, key, func() (schema *compiled, err error) {
		ctx := context.WithoutCancel(ctx)
		doc, err := read(ctx, c.state, key.namespace, key.stream, key.eventType)
		if err != nil || doc == nil {
			return nil, err
		}
		err = c.inSlot(ctx, func() (err error) {
			schema, err = compile(doc)
			return err
		})
		return schema, err
	})
	if errors.Is(err, ErrUnusable) {
		return nil, fault.Wrap(fault.Internal, err, "the stored schema of the type %q cannot be compiled; register it again", key.eventType)
	}
	return schema, err
}

func (c *Checker) inSlot(ctx context.Context, work func() error) error {
	select {
	case c.slots <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { <-c.slots }()
	return work()
}

func unregistered(eventType string) Violation {
	return Violation{
		Field: "type", Issue: fmt.Sprintf("'%.140s' has no registered schema", eventType),
		Suggestion: "Use a registered type, or register a schema for this one first.",
	}
}
