package stream

import (
	"context"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

const (
	// maxAbandoned bounds the segments that a frontend remembers while the index is away. Any more become orphans.
	maxAbandoned = 1 << 16
	abandonPause = time.Second
)

// abandoned are the segments that this frontend has uploaded, or tried to, for appends that all failed.
// It accounts for them, so that an outage or a client that keeps retrying does not raise the alarm on orphans.
type abandoned struct {
	mu    sync.Mutex
	ids   map[string][]segment.ID // by namespace
	count int
}

// settle follows the upload of a batch, which may have failed and still been stored.
func (b *batcher) settle(namespace string, id segment.ID, batch []*write, uploaded bool) {
	inDoubt := !uploaded
	for _, w := range batch {
		<-w.request.Done()
		if named, sure := w.request.Named(); named && sure {
			return
		} else if named {
			inDoubt = true
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), b.state.Timeout())
	defer cancel()
	// The index has refused them all, and nobody else knows of the segment, so it can never be named.
	if inDoubt || b.store.Delete(ctx, id.Object(namespace)) != nil {
		b.abandoned.add(namespace, id)
	}
}

func (a *abandoned) add(namespace string, ids ...segment.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ids == nil {
		a.ids = map[string][]segment.ID{}
	}
	if a.count < maxAbandoned {
		a.ids[namespace], a.count = append(a.ids[namespace], ids...), a.count+len(ids)
	}
}

func (a *abandoned) take() map[string][]segment.ID {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken := a.ids
	a.ids, a.count = nil, 0
	return taken
}

// releaseAbandoned hands them to the sweep, which keeps any that a commit did come to name.
func (b *batcher) releaseAbandoned(ctx context.Context) {
	for {
		select {
		case <-time.After(abandonPause):
		case <-ctx.Done():
			return
		}
		for namespace, ids := range b.abandoned.take() {
			if fault.Is(b.state.Release(namespace, ids...), fault.Unavailable) {
				b.abandoned.add(namespace, ids...)
			}
		}
	}
}
