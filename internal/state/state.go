// Package state is the way to the index. It runs rules, which are pure functions from what is
// stored to what should be written, and lets concurrent callers share commits and reads.
//
// A rule runs on this frontend's last knowledge, and takes a key that it does not know to be absent.
// All that it read becomes the guards of its transaction. If they fail, the index reports what is
// really there and the rule runs again. A refusal is checked in the same way, so no answer rests
// on a guess, and a right guess costs no extra round trip.
package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
)

// Store is one frontend's access to the index.
type Store struct {
	// Clock may be set before the first use.
	Clock *clock.Clock

	index   index.Index
	timeout time.Duration
	known   *cache.Cache[knownKey, *Value]
	commits *queues[*Request]
	reads   *queues[*read]
}

type knownKey struct{ namespace, key string }

// New returns a Store that remembers up to cacheSize bytes of values.
// A request that has waited for timeout is refused, and one that was sent gets at most as long again.
func New(ix index.Index, cacheSize int64, timeout time.Duration) *Store {
	s := &Store{index: ix, timeout: timeout, known: cache.New[knownKey, *Value](cacheSize)}
	s.commits = newQueues(maxCommitRequests, s.commit)
	s.reads = newQueues(maxSharedReads, s.read)
	return s
}

// Timeout is how long one step against the index or the object store may take.
func (s *Store) Timeout() time.Duration { return s.timeout }

// Notices are those of the index.
func (s *Store) Notices() <-chan index.Notice { return s.index.Notices() }

// CacheStats are those of the values that it remembers.
func (s *Store) CacheStats() cache.Stats { return s.known.Stats() }

// Known returns what a key held when this frontend last saw it. It may be out of date.
func (s *Store) Known(namespace, key string) *Value {
	v, _ := s.known.Get(knownKey{namespace, key})
	return v
}

// Learn notes what the index was seen to hold.
func (s *Store) Learn(namespace, key string, stored []byte) *Value {
	if stored == nil {
		s.known.Remove(knownKey{namespace, key})
		return nil
	}
	v := s.Known(namespace, key)
	if v == nil || !bytes.Equal(v.stored, stored) {
		v = &Value{stored: stored}
		s.known.Put(knownKey{namespace, key}, v)
	}
	return v
}

// ErrFull is wrapped by the refusal of what needs more room than storage has.
var ErrFull = errors.New("storage is full")

// NoRoom is that refusal.
func NoRoom() error {
	return fault.Wrap(fault.Unavailable, ErrFull, "storage is full: Redis is out of memory (maxmemory), or the disk has no space left; "+
		"nothing was written, and reads, deletes and trims still work")
}

func unavailable(cause error) error {
	if classed, ok := errors.AsType[*fault.Error](cause); ok {
		return classed
	}
	if errors.Is(cause, index.ErrDamaged) {
		return fault.Wrap(fault.Internal, index.ErrDamaged, "%v; millrace repair returns the rest to service", cause)
	}
	return fault.Wrap(fault.Unavailable, cause, "the index is unavailable")
}

func unjournaled(cause error) error {
	return fault.Wrap(fault.Unavailable, cause, "the object store or the index is too slow or unavailable")
}

// Value is what a key holds. A nil Value is an absent key.
type Value struct {
	stored  []byte
	decoded atomic.Value
}

// Bytes is the stored form, which must not be changed.
func (v *Value) Bytes() []byte {
	if v == nil {
		return nil
	}
	return v.stored
}

// Footprint counts the decoded form too.
func (v *Value) Footprint() int { return 2*len(v.stored) + 128 }

// Decode reads a JSON value, once for all who share it, so the result must not be changed.
// It returns nil for an absent key.
func Decode[T any](v *Value) (*T, error) {
	if v == nil {
		return nil, nil
	}
	if decoded, ok := v.decoded.Load().(*T); ok {
		return decoded, nil
	}
	decoded := new(T)
	if err := json.Unmarshal(v.stored, decoded); err != nil {
		return nil, fmt.Errorf("malformed %T in the index: %w", *decoded, err)
	}
	v.decoded.Store(decoded)
	return decoded, nil
}
