// Package index keeps order and metadata: small values under keys, and logs of extents.
//
// It knows no rules. A caller states what must hold (guards) and what to do (operations), and the
// index does all or none of it. Namespaces are independent of each other.
package index

import (
	"context"
	"errors"
	"fmt"
)

// Version is the newest index format that this release opens, and the one it writes.
const Version = 2

// ErrNewerFormat marks an index written by a later release.
var ErrNewerFormat = errors.New("written in a newer format")

// Index is implemented on Redis and on a local file.
type Index interface {
	// Commit tries each transaction in order, as one atomic step. After an error it
	// is unknown whether the commit happened, but it happened at most once, and it cannot happen
	// after the next commit that this Index makes in the namespace.
	Commit(ctx context.Context, namespace string, txns []Txn) (Result, error)
	// Read answers all parts of a query from one state.
	Read(ctx context.Context, namespace string, q Query) (Snapshot, error)
	// Await returns once an answer that waits for a point may be given. It fails with ErrStale if that commit may be lost.
	Await(ctx context.Context, namespace string, p Point) error
	// Changes returns the recent commits numbered above after, oldest first.
	Changes(ctx context.Context, namespace string, after uint64, limit int) ([]Change, error)
	// Notices delivers hints of commits by any frontend to one receiver. Some may be lost.
	Notices() <-chan Notice
	Ping(ctx context.Context) error
	Close() error
}

// Query asks for several things at once. An empty query gives just the commit number.
type Query struct {
	Keys    []string
	Logs    []uint64
	Extents []ExtentRange
	Scans   []Scan
	// Verified has an index that can be replaced show first that it has not been, which is slow.
	Verified bool
}

// Nothing is the answer of a namespace that is empty.
func (q Query) Nothing() Snapshot {
	return Snapshot{
		Values: make([][]byte, len(q.Keys)), Logs: make([]Log, len(q.Logs)),
		Extents: make([][]Extent, len(q.Extents)), Scans: make([][]string, len(q.Scans)),
	}
}

// ExtentRange selects the extents of a log that end after Seq, in order. With Reverse it selects
// the others, last first. Limit must be positive.
type ExtentRange struct {
	Log, Seq uint64
	Limit    int
	Reverse  bool
	// Onward goes on into all later logs, and sets each extent's Log.
	Onward bool
}

// Scan lists keys with a prefix that sort after After, in byte order. Limit must be positive.
//
// Only keys that start with a capital letter can be listed: keeping a key in order doubles its
// cost in Redis, and most are only ever looked up.
type Scan struct {
	Prefix, After string
	Limit         int
}

func listed(key string) bool { return key != "" && 'A' <= key[0] && key[0] <= 'Z' }

// Snapshot answers a Query, part for part. An absent key is nil, and an absent log is zero.
type Snapshot struct {
	// History changes if commits may have been lost. Commit numbers rise all the same.
	History uint64
	Commit  uint64
	Waits   Waits
	Values  [][]byte
	Logs    []Log
	Extents [][]Extent
	Scans   [][]string
}

// Point is one commit. Two copies of Redis that have gone apart give one number to different commits, so each
// has a random stamp, which also stands for all the commits before it. The zero Point needs no waiting for.
type Point struct{ History, Commit, Stamp uint64 }

// Waits says what to Await before anything of a Result or Snapshot is told to a client.
// They are zero where the index is durable by itself.
type Waits struct {
	// Express is for an answer about express streams alone, and Standard for any other.
	Standard, Express Point
	// Settled, if set, is a Lamport number. A log whose last extent begins before it needs no wait, and nor does its entry.
	Settled uint64
}

// For returns one of the two points.
func (w Waits) For(express bool) Point {
	if express {
		return w.Express
	}
	return w.Standard
}

// EntryPrefix starts the keys that say what the logs are.
const EntryPrefix = "S"

// Notice says that a commit may have changed some logs. With no commit, it says that the namespace's journal has grown.
// The zero Notice says that notices may have been lost.
type Notice struct {
	Namespace string
	Commit    uint64
	Logs      []uint64
}

// noticeBacklog is how many notices wait for the receiver before more are dropped.
const noticeBacklog = 1024

func offer(notices chan<- Notice, n Notice) {
	select {
	case notices <- n:
	default: // the receiver sees the gap in commit numbers
	}
}

func checkVersion(version uint64) error {
	if version > Version {
		return fmt.Errorf("%w: index version %d, and this release opens up to %d", ErrNewerFormat, version, Version)
	}
	return nil
}
