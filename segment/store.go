package segment

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"
)

// ErrMissing marks an object that the store does not have.
var ErrMissing = errors.New("missing")

// ErrExists refuses to create an object that is there already, perhaps from an earlier attempt of the same call.
var ErrExists = errors.New("exists already")

// ErrFull marks a store that has no room for an object.
var ErrFull = errors.New("no room")

// Store holds objects under slash-separated names that the server makes, never a user.
type Store interface {
	// Put stores an object whole or not at all, and returns once it is durable.
	Put(ctx context.Context, name string, data []byte) error
	// Create is Put that fails with ErrExists if the name is taken. Some stores replace the object
	// all the same, or refuse every Create: see HasConditionalWrites.
	Create(ctx context.Context, name string, data []byte) error
	// Get reads size bytes at an offset, or the whole object if at is 0 and size is Whole.
	// An object that ends early gives fewer bytes and no error.
	Get(ctx context.Context, name string, at int64, size int) ([]byte, error)
	// List yields, in no set order, the objects under a prefix that ends in a slash, or is empty.
	List(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Delete removes objects. One that is already gone is no error.
	Delete(ctx context.Context, names ...string) error
	// Ping reports whether the store can be reached.
	Ping(ctx context.Context) error
}

// Whole is the size to give Get to read all of an object.
const Whole = -1

// checkRange matters most for S3, which answers a malformed range with the whole object.
func checkRange(at int64, size int) error {
	if at < 0 || size < Whole || size == Whole && at != 0 || size > 0 && at > math.MaxInt64-int64(size) {
		return fmt.Errorf("no object has a range of %d bytes at %d", size, at)
	}
	return nil
}

// Object is one line of a listing.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
}

// ListWithin is List that fails if the store stalls for timeout, however long the whole listing takes.
func ListWithin(ctx context.Context, s Store, prefix string, timeout time.Duration) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stalled := time.AfterFunc(timeout, cancel)
		defer stalled.Stop()
		for object, err := range s.List(ctx, prefix) {
			if err != nil {
				err = fmt.Errorf("list %s: %w", prefix, err)
			}
			if !yield(object, err) {
				return
			}
			stalled.Reset(timeout)
		}
	}
}

// ListIDs returns the size of each of a namespace's segments.
func ListIDs(ctx context.Context, s Store, namespace string, timeout time.Duration) (map[ID]int64, error) {
	sizes := map[ID]int64{}
	return sizes, EachID(ctx, s, namespace, timeout, func(id ID, size int64) { sizes[id] = size })
}

// EachID is ListIDs for a caller who need not hold them all.
func EachID(ctx context.Context, s Store, namespace string, timeout time.Duration, each func(id ID, size int64)) error {
	prefix := ObjectPrefix(namespace)
	for object, err := range ListWithin(ctx, s, prefix, timeout) {
		if err != nil {
			return err
		}
		if id, err := ParseID(strings.TrimPrefix(object.Name, prefix)); err == nil {
			each(id, object.Size)
		}
	}
	return nil
}

// DeleteWithin is Delete that allows a timeout for each request, however many it takes.
func DeleteWithin(ctx context.Context, s Store, names []string, timeout time.Duration) error {
	for page := range slices.Chunk(names, maxDeleteKeys) {
		step, cancel := context.WithTimeout(ctx, timeout)
		err := s.Delete(step, page...)
		if cancel(); err != nil {
			return err
		}
	}
	return nil
}
