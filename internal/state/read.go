package state

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/index"
)

const (
	// maxSharedReads bounds how long one round trip holds Redis.
	maxSharedReads = 256
	// maxReadTries bounds how often a read starts over for a recovery.
	maxReadTries = 4
)

type read struct {
	query     index.Query
	done      chan struct{}
	snapshot  index.Snapshot
	err       error
	abandoned atomic.Bool
}

// Read answers a query from a state that is no older than the call, once that may be shown to a client.
func (s *Store) Read(ctx context.Context, namespace string, q index.Query) (snapshot index.Snapshot, err error) {
	for tries := 1; ; tries++ {
		if snapshot, err = s.Peek(ctx, namespace, q); err != nil {
			return snapshot, err
		}
		if err = s.Await(ctx, namespace, snapshot.Waits.Standard); err == nil {
			return snapshot, nil
		} else if !Undone(err) || tries == maxReadTries {
			return index.Snapshot{}, err
		}
	}
}

// Await returns once an answer that waits for a point may be given.
func (s *Store) Await(ctx context.Context, namespace string, p index.Point) error {
	if p == (index.Point{}) {
		return nil
	}
	step, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	if err := s.index.Await(step, namespace, p); err != nil {
		return cmp.Or(context.Cause(ctx), unjournaled(err))
	}
	return nil
}

// Undone reports whether Await has failed because what was read may be lost, so that it is worth reading again.
func Undone(err error) bool { return errors.Is(err, index.ErrStale) }

// Peek is Read that does not wait for the journal. Nothing of what it gives may reach a client before an Await.
// Concurrent calls share a round trip, but never join one that has begun.
func (s *Store) Peek(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	r := &read{query: q, done: make(chan struct{})}
	s.reads.add(namespace, r)
	defer r.abandoned.Store(true)
	timer := time.NewTimer(2 * s.timeout)
	defer timer.Stop()
	select {
	case <-r.done:
		return r.snapshot, r.err
	case <-timer.C:
		return index.Snapshot{}, unavailable(context.DeadlineExceeded)
	case <-ctx.Done():
		return index.Snapshot{}, context.Cause(ctx)
	}
}

// Latest returns a namespace's commit number, which may not be journaled yet.
func (s *Store) Latest(ctx context.Context, namespace string) (uint64, error) {
	snapshot, err := s.Peek(ctx, namespace, index.Query{})
	return snapshot.Commit, err
}

// Fresh reads what a key holds now, and remembers it.
func (s *Store) Fresh(ctx context.Context, namespace, key string) (*Value, error) {
	snapshot, err := s.Read(ctx, namespace, index.Query{Keys: []string{key}})
	if err != nil {
		return nil, err
	}
	return s.Learn(namespace, key, snapshot.Values[0]), nil
}

// Fetch reads and decodes the JSON that a key holds, or returns nil. The result must not be changed.
func Fetch[T any](ctx context.Context, s *Store, namespace, key string) (*T, error) {
	v, err := s.Fresh(ctx, namespace, key)
	if err != nil {
		return nil, err
	}
	return Decode[T](v)
}

func (s *Store) read(namespace string, batch []*read) []*read {
	// While the index hangs, callers give up faster than batches fail, and the queue would only grow.
	if batch = slices.DeleteFunc(batch, func(r *read) bool { return r.abandoned.Load() }); len(batch) == 0 {
		return nil
	}
	var q index.Query
	for _, r := range batch {
		q.Keys = append(q.Keys, r.query.Keys...)
		q.Logs = append(q.Logs, r.query.Logs...)
		q.Extents = append(q.Extents, r.query.Extents...)
		q.Scans = append(q.Scans, r.query.Scans...)
		q.Verified = q.Verified || r.query.Verified
	}
	ctx, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	all, err := s.index.Read(ctx, namespace, q)
	if errors.Is(err, index.ErrDamaged) && len(batch) > 1 {
		// The damage may be in what only one of them asked for.
		s.read(namespace, batch[:len(batch)/2])
		return s.read(namespace, batch[len(batch)/2:])
	}
	for _, r := range batch {
		if err != nil {
			r.err = unavailable(err)
		} else {
			r.snapshot = index.Snapshot{
				History: all.History,
				Commit:  all.Commit,
				Waits:   all.Waits,
				Values:  take(&all.Values, len(r.query.Keys)),
				Logs:    take(&all.Logs, len(r.query.Logs)),
				Extents: take(&all.Extents, len(r.query.Extents)),
				Scans:   take(&all.Scans, len(r.query.Scans)),
			}
		}
		close(r.done)
	}
	return nil
}

func take[T any](from *[]T, n int) []T {
	part := (*from)[:n:n]
	*from = (*from)[n:]
	return part
}
