// Package schema keeps a JSON Schema for each event type of a stream, and checks records against them.
package schema

import (
	"context"
	"errors"
	"maps"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Sizes are in bytes, without white space. The total bounds the one commit that copies them to a fork.
const (
	maxSize      = 64 << 10
	maxTotalSize = 1 << 20
	maxPerStream = 256
)

var (
	// ErrNotFound is wrapped by the error for a type that has no schema.
	ErrNotFound = errors.New("no such schema")
	// ErrUnusable is wrapped by the refusal of a document that cannot serve as a schema.
	ErrUnusable = errors.New("unusable schema")
)

// Registry stores schemas. Each change moves the stream's Revision, so it holds for the next
// append through every frontend.
type Registry struct {
	log     *stream.Log
	checker *Checker
}

// NewRegistry returns the registry whose schemas checker enforces.
func NewRegistry(log *stream.Log, checker *Checker) *Registry { return &Registry{log, checker} }

// Put sets a type's schema. It returns the document as stored, and whether the type had none before.
func (r *Registry) Put(ctx context.Context, ref stream.Ref, eventType string, doc []byte) (stored []byte, isNew bool, err error) {
	if stored, err = compact(doc); err != nil {
		return nil, false, err
	}
	err = r.checker.inSlot(ctx, func() error {
		_, err := compile(stored)
		return err
	})
	if err != nil {
		return nil, false, err
	}
	err = r.change(ref, func(tx *state.Tx, number uint64, sizes stream.SchemaSizes) error {
		isNew, sizes[eventType] = sizes[eventType] == 0, len(stored)
		total := 0
		for _, size := range sizes {
			total += size
		}
		if len(sizes) > maxPerStream || total > maxTotalSize {
			return fault.New(fault.Invalid, "a stream holds at most %d schemas, of %d bytes in all; delete one first", maxPerStream, maxTotalSize)
		}
		tx.Grow()
		tx.Put(state.SchemaKey(number, eventType), stored)
		return nil
	})
	return stored, isNew, err
}

func compact(doc []byte) ([]byte, error) {
	doc = jsonscan.TrimBOM(doc)
	if err := jsonscan.Check(doc); err != nil {
		return nil, err
	}
	value := jsontext.Value(doc)
	if err := value.Compact(); err != nil {
		return nil, err
	}
	if len(value) > maxSize {
		return nil, fault.New(fault.TooLarge, "the schema is %d bytes without white space, and the limit is %d", len(value), maxSize)
	}
	return value.Clone(), nil // the index's cache keeps it, and must not keep the whole body
}

// Delete removes a type's schema.
func (r *Registry) Delete(ref stream.Ref, eventType string) error {
	return r.change(ref, func(tx *state.Tx, number uint64, sizes stream.SchemaSizes) error {
		if sizes[eventType] == 0 {
			return notFound(eventType)
		}
		delete(sizes, eventType)
		tx.Delete(state.SchemaKey(number, eventType))
		return nil
	})
}

// change runs a rule that may alter its copy of the stream's list of schemas.
func (r *Registry) change(ref stream.Ref, rule func(tx *state.Tx, number uint64, sizes stream.SchemaSizes) error) error {
	_, err := r.log.Reconfigure(ref, func(tx *state.Tx, s *stream.Stream) error {
		key, sizes := state.SchemaSizesKey(s.Number), stream.SchemaSizes{}
		had, err := state.Get[stream.SchemaSizes](tx, key)
		if err != nil {
			return err
		} else if had != nil {
			maps.Copy(sizes, *had)
		}
		if err := rule(tx, s.Number, sizes); err != nil {
			return err
		}
		return state.Put(tx, key, sizes)
	})
	return err
}

// Get returns a type's schema.
func (r *Registry) Get(ctx context.Context, ref stream.Ref, eventType string) ([]byte, error) {
	v, err := r.log.Stat(ctx, ref)
	if err != nil {
		return nil, err
	}
	doc, err := read(ctx, r.checker.state, ref.Namespace, v.Number, eventType)
	if err == nil && doc == nil {
		err = notFound(eventType)
	}
	return doc, err
}

// List returns the types that have a schema.
func (r *Registry) List(ctx context.Context, ref stream.Ref) (stream.SchemaSizes, error) {
	v, err := r.log.Stat(ctx, ref)
	if err != nil {
		return nil, err
	}
	sizes, err := state.Fetch[stream.SchemaSizes](ctx, r.checker.state, ref.Namespace, state.SchemaSizesKey(v.Number))
	if sizes == nil {
		return nil, err
	}
	return *sizes, nil
}

// read returns nil for a type that has no schema.
func read(ctx context.Context, st *state.Store, namespace string, number uint64, eventType string) ([]byte, error) {
	snapshot, err := st.Read(ctx, namespace, index.Query{Keys: []string{state.SchemaKey(number, eventType)}})
	if err != nil {
		return nil, err
	}
	return snapshot.Values[0], nil
}

func notFound(eventType string) error {
	return fault.Wrap(fault.NotFound, ErrNotFound, "the stream has no schema for the type %q", eventType)
}
