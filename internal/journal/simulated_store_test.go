package journal

import (
	"bytes"
	"context"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/segment"
)

// memoryBucket is the simulation's bucket.
type memoryBucket struct {
	mu      sync.Mutex
	objects map[string]memoryObject
	deleted map[string]bool
}

type memoryObject struct {
	data     []byte
	modified time.Time
}

// storeLink is one frontend's way to it. Like a request that has been sent, a call takes effect even if its context has ended.
type storeLink struct{ *simulatedFrontend }

func (l storeLink) request(do func(*memoryBucket) error) error {
	if !l.travel(storeTrip) || l.strikes(l.lossRate) {
		return errInjected
	}
	l.bucket.mu.Lock()
	err := do(&l.bucket)
	l.bucket.mu.Unlock()
	if l.travel(storeTrip); l.strikes(l.lossRate) {
		l.count(lostReplies)
		return errInjected
	}
	return err
}

func (l storeLink) Put(_ context.Context, name string, data []byte) error {
	return l.write(name, data, false)
}

func (l storeLink) Create(_ context.Context, name string, data []byte) error {
	return l.write(name, data, l.conditional)
}

func (l storeLink) write(name string, data []byte, conditional bool) error {
	return l.request(func(b *memoryBucket) error {
		if old, exists := b.objects[name]; strings.Contains(name, "-slot-") {
			switch {
			case exists && bytes.Equal(old.data, data):
				l.count(takeovers)
			case exists:
				l.count(collisions)
			case b.deleted[name]:
				l.count(rewrittenAfterPruning)
			}
		}
		if _, exists := b.objects[name]; exists && conditional {
			return segment.ErrExists
		}
		b.objects[name] = memoryObject{data, time.Now()}
		return nil
	})
}

func (l storeLink) Get(_ context.Context, name string, _ int64, _ int) (data []byte, err error) {
	err = l.request(func(b *memoryBucket) error {
		object, exists := b.objects[name]
		if data = object.data; !exists {
			return segment.ErrMissing
		}
		return nil
	})
	return data, err
}

// List gives a few objects for each request, so that it is no snapshot.
func (l storeLink) List(_ context.Context, prefix string) iter.Seq2[segment.Object, error] {
	const pageSize = 6
	return func(yield func(segment.Object, error) bool) {
		for after, more := "", true; more; {
			var page []segment.Object
			if err := l.request(func(b *memoryBucket) error {
				for _, name := range slices.Sorted(maps.Keys(b.objects)) {
					if strings.HasPrefix(name, prefix) && name > after && len(page) < pageSize {
						page = append(page, segment.Object{Name: name, Size: int64(len(b.objects[name].data)), Modified: b.objects[name].modified})
					}
				}
				return nil
			}); err != nil {
				yield(segment.Object{}, err)
				return
			}
			for _, object := range page {
				if after = object.Name; !yield(object, nil) {
					return
				}
			}
			more = len(page) == pageSize
		}
	}
}

func (l storeLink) Delete(_ context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	return l.request(func(b *memoryBucket) error {
		for _, name := range names {
			if delete(b.objects, name); strings.Contains(name, "-slot-") {
				b.deleted[name] = true
				l.count(prunedSlots)
			}
		}
		return nil
	})
}

func (storeLink) Ping(context.Context) error { return nil }
