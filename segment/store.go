package segment

import (
	"context"
	"errors"
	"iter"
	"time"
)

// ErrMissing marks an object that the store does not have.
var ErrMissing = errors.New("missing")

// Store holds objects under slash-separated names that the server makes, never a user.
type Store interface {
	// Put stores an object whole or not at all, and returns once it is durable.
	Put(ctx context.Context, name string, data []byte) error
	// Get reads size bytes at an offset, or the whole object if size is Whole.
	// An object that ends early gives fewer bytes and no error.
	Get(ctx context.Context, name string, at int64, size int) ([]byte, error)
	// List yields, in no set order, the objects under a prefix that ends in a slash.
	List(ctx context.Context, prefix string) iter.Seq2[Object, error]
	// Delete removes objects. One that is already gone is no error.
	Delete(ctx context.Context, names ...string) error
	// Ping reports whether the store can be reached.
	Ping(ctx context.Context) error
}

// Whole, as the size given to Get, reads all of an object.
const Whole = -1

// Object is one line of a listing.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
}
